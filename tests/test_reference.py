"""Every public name is in the reference, says what it is, and has examples that run."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh
import jaxhaz.numpyro

PAGES = Path(__file__).parent.parent / "docs" / "reference"
LISTED = {
    name
    for page in PAGES.glob("*.md")
    for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)
}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jh, jh.plots, jh.datasets, jaxhaz.numpyro)
    for name in module.__all__
}
EXAMPLES = [
    test
    for name, thing in PUBLIC.items()
    for test in doctest.DocTestFinder().find(thing, name, globs={})
    if test.examples
]


def arguments(thing):
    """Those that a user passes. The library alone makes errors, codes and results."""
    if isinstance(thing, type) and issubclass(thing, BaseException | int | tuple | jh.Fit):
        return []
    return list(inspect.signature(thing).parameters)


def test_every_public_name_is_in_the_reference():
    assert [x for x in PUBLIC if not {x, x.rpartition(".")[0]} & LISTED - {"jaxhaz"}] == []


def test_every_public_name_is_explained_with_its_arguments():
    missing = [
        name for name, thing in PUBLIC.items() if not vars(thing).get("__doc__", thing.__doc__)
    ]
    missing += [
        f"{name}({argument})"
        for name, thing in PUBLIC.items()
        for argument in arguments(thing)
        if not re.search(rf"^ *\**{argument}: \S", thing.__doc__ or "", re.MULTILINE)
    ]
    assert missing == []


def test_every_public_method_is_explained():
    missing = [
        f"{name}.{method}"
        for name, kind in PUBLIC.items()
        if isinstance(kind, type) and kind is not jaxhaz.numpyro.Lifetime
        for method, member in inspect.getmembers_static(kind)
        if isinstance(member, property | classmethod) or callable(member)
        if not method.startswith(("_", "tree_")) and not inspect.getdoc(getattr(kind, method))
    ]
    assert missing == []


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_examples_print_what_they_say(example):
    example.globs = {"jax": jax, "jh": jh, "jnp": jnp, "np": np}
    assert doctest.DocTestRunner().run(example).failed == 0
