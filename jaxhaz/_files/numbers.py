"""From cells to numbers, refusing what could mean two things."""

import contextlib
from collections.abc import Sequence

import numpy as np

from .column import Cell, Column, is_missing, marks_of, option, to_number, undressed

_INFINITE = {"inf", "+inf", "infinity", "∞"}
EMPTY = f"the cell is empty, or marked as missing. Fill it in, or set {option('skip_incomplete')}."


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """The one under which every number reads, if the numbers show it."""
    shown: dict[str, tuple[Column, str]] = {}
    unsure: list[tuple[Column, str]] = []
    texts = [(c, x) for c in columns if not c.is_parsed for x in c.distinct if isinstance(x, str)]
    texts += [(c, c.example.text) for c in columns if c.is_parsed and c.example]
    if separator != ";" and not any("," in x for _, x in texts):
        return "."
    for column, cell in texts:
        if "," in cell or "." in cell:
            marks = marks_of(undressed(cell)[0])
            if len(marks) == 1:
                shown.setdefault(marks[0], (column, cell))
            elif marks:
                unsure.append((column, cell))

    def row(column: Column, cell: str) -> int:
        if column.is_parsed and column.example:
            return int(np.argmax(column.lines >= column.example.line))
        return column.cells.tolist().index(cell)

    if len(shown) == 2:
        (first, point), (column, cell) = shown["."], shown[","]
        raise column.refuse(
            row(column, cell),
            f"{cell!r} has a decimal comma, but {point!r} in {first.unit} "
            f"{first.lines[row(first, point)]} has a point. Write all the numbers one way.",
        )
    if unsure and not shown:
        column, cell = unsure[0]
        remedy = f"Set {option('decimal', '.')} or {option('decimal', ',')}."
        raise column.refuse(
            row(column, cell), f"{cell!r} could hold a decimal mark or thousands. {remedy}"
        )
    return next(iter(shown), ".")


def number(cell: Cell, mark: str, empty: float | None) -> float:
    """`empty` is what an empty cell means, if it means anything."""
    if not isinstance(cell, str):
        return float(cell)  # type: ignore[arg-type]
    if (found := to_number(cell, mark)) is not None:
        return found
    if cell.lower() in _INFINITE:
        return np.inf
    if not (is_missing(cell) or (empty is not None and cell.lower() in ("*", "-inf"))):
        raise ValueError(f"{cell!r:.60} is not a number. Correct it, or remove the line.")
    if empty is None:
        raise ValueError(EMPTY)
    return empty


def plain_numbers(column: Column, mark: str, empty: float | None) -> np.ndarray | None:
    """The whole column at once, if it needs no second look."""
    if column.is_parsed:
        if column.missing.any() and empty is None:
            raise column.refuse(int(column.missing.argmax()), EMPTY)
        return column.rough if empty is None else np.where(column.missing, empty, column.rough)
    with contextlib.suppress(ValueError, TypeError):
        found = column.cells.astype(float)
        texts = "".join(x for x in column.cells if isinstance(x, str))
        if mark == "." and not np.isnan(found).any() and "_" not in texts:
            return found
    return None


def numbers(column: Column, mark: str, empty: float | None = None) -> np.ndarray:
    column.check()
    found = plain_numbers(column, mark, empty)
    return column.each(lambda x: number(x, mark, empty), float) if found is None else found
