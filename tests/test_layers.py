import ast
import graphlib
import re
from pathlib import Path

import jaxhaz as jh
from jaxhaz._families.catalogue import BUILT_IN

PACKAGE = Path(jh.__file__).parent
ORDER = [
    "_errors", "_garbage", "_atomic", "_progress", "_numerics", "_formula", "_data", "_model",
    "_families", "_likelihood", "_search", "_results", "_estimators", "_nonparametric",
    "_simulation", "_inference", "numpyro", "datasets", "_files", "plots", "_public", "_cli",
    "__init__", "__main__",
]  # fmt: skip


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert ORDER.index(node.module.split(".")[0]) < ORDER.index(parts[0]), path


def test_no_modules_import_each_other_in_a_circle():
    """Imports that only name a type, under TYPE_CHECKING, are not counted."""
    graph = {}
    for path in PACKAGE.glob("*/*.py"):
        nodes = ast.parse(path.read_text("utf-8")).body
        imports = [x for x in nodes if isinstance(x, ast.ImportFrom) and x.level == 1]
        names = [x.module or alias.name for x in imports for alias in x.names]
        graph[path] = [path.with_stem(name) for name in names]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_every_public_family_is_in_the_catalogue_and_the_shared_tests():
    from family_table import CASES

    kinds = [x for x in map(jh.__getattr__, jh.__all__) if isinstance(x, type)]
    families = {x.__name__ for x in kinds if issubclass(x, jh.Model)} - {
        "Model",
        "AcarConstruction",
        "CompetingRisks",  # These two are in test_field.py.
        "Repaired",
    }
    assert families <= BUILT_IN.keys() & set(map(str, CASES))


def test_private_members_are_used_only_where_they_are_defined():
    """Or else by the contract between families and the rest."""
    strangers = []
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        own = {"_asdict", "_fields", "_make", "_replace", "_exit"}
        own |= {getattr(x, "name", None) or getattr(x, "id", None) for x in nodes}
        strangers += [
            f"{path.name}: {ast.unparse(x)}"
            for x in nodes
            if isinstance(x, ast.Attribute) and re.match("_[a-z]", x.attr) and x.attr not in own
            if ast.unparse(x.value) not in ("self", "cls", "super()")
            if path.name not in ("contract.py", "numpyro.py")
        ]
    assert strangers == []
