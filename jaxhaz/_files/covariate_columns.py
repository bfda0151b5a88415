"""Which columns of a table are covariates, and which of those hold labels."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from .._families import design
from .column import Column, Faulty, as_label, is_missing, is_number
from .dates import clock, is_date
from .report import Report
from .roles import pick
from .vocabulary import bracketed, normal


def columns_for(columns: Sequence[Column], name: str) -> list[Column]:
    """The column of this name, or else those of this formula."""
    name, known = str(name), [c.name for c in columns]
    if not design.is_formula(name, known) or (
        bracketed(name) and " (" in name and normal(name) in map(normal, known)
    ):
        return [pick(columns, name)]
    used = (
        x for product in design.products(name) for part in product for x in design.columns_in(part)
    )
    return [
        pick(columns, x) if x in known else dataclasses.replace(pick(columns, x), name=x, heading=x)
        for x in used
    ]


def named_categories(wanted: Sequence[str]) -> list[str]:
    """The columns that formulas put inside C()."""
    return [x.strip("` ") for name in wanted for x in re.findall(r"\bC\(([^,()]+)", str(name))]


def with_labels_kept(column: Column, categories: Sequence[str], report: Report) -> Column:
    """Part numbers are read as text, if as numbers they would merge or be refused."""
    if column.categories is not None or (column.is_parsed and column.cells.dtype.kind == "f"):
        return column
    is_named = normal(column.name) in map(normal, categories)
    if not column.is_numeric:
        if not is_named and column.mostly(lambda x: is_date(x) or clock(x) is not None):
            report.warn(
                f"In column {column.name!r}, each date or duration is a category of its own. For a "
                f"trend, give it as numbers; for categories, name it as C({column.name})."
            )
        return column
    spellings: dict[float, set[str]] = {}
    for cell, value in dict(zip(column.cells.tolist(), column.rough.tolist(), strict=True)).items():
        if not (is_missing(cell) or isinstance(cell, Faulty)):
            spellings.setdefault(value if is_number(cell) else np.inf, set()).add(as_label(cell))
    merged = [sorted(x) for x in spellings.values() if len(x) > 1]
    twins = next((x for x in merged if x[0].isdigit() and x[1].isdigit()), None)
    # 1.1 and 1.10 are two parts, but one voltage.
    is_identity = column.kind == "identity"
    if (twins or np.inf in spellings or (merged and is_identity)) and (is_named or is_identity):
        report.notes.append(f"{column.name!r} as labels")
        return dataclasses.replace(column, categories=())
    if twins:
        report.warn(
            f"In column {column.name!r}, {twins[0]} and {twins[1]} are read as one number. If they "
            f"are labels, name the covariate as C({column.name})."
        )
    elif merged and is_named:
        first, second = merged[0][:2]
        report.warn(
            f"In column {column.name!r}, {first} and {second} are read as one level. If they are "
            "one, write them alike; if they are two, put a letter before each."
        )
    return column
