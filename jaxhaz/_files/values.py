"""From cells to numbers and to failures, refusing what could mean two things."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError
from .._numerics.precision import Array
from .sheets import option

_SPACES = " \u00a0\u202f\u2009'\u2019"


def _pattern(point: str, group: str) -> re.Pattern[str]:
    marks = f"[{re.escape(group + _SPACES)}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{marks}\d{{3}})+|[1-9]\d?(?:{marks}\d\d)+{marks}\d{{3}})"
    point = re.escape(point)
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANERS = {
    point: str.maketrans({point: ".", "\u2212": "-"} | dict.fromkeys(group + _SPACES))
    for point, group in (".,", ",.")
}
_INFINITE = {"inf", "+inf", "infinity", "∞"}
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}

_YES = {"1", "true", "t", "yes", "y"}
_NO = {"0", "false", "f", "no", "n"}
_FAILED = {"f", "failed", "failure", "fail", "dead", "died", "death", "event", "exact", "observed"}
_RUNNING = {
    "s", "c", "suspended", "suspension", "censored", "right censored", "running", "alive",
    "survived", "working",
}  # fmt: skip


class Column(NamedTuple):
    name: str
    cells: Sequence[Any]
    lines: Array
    unit: str = "line"

    def refuse(self, row: int, problem: str) -> DataError:
        place = f"{self.unit.capitalize()} {self.lines[row]}, column {self.name!r}"
        return DataError(f"{place}: {problem}")


def is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or any(p.fullmatch(cell) for p in _PATTERNS.values())


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """The one under which every number reads, if the numbers show it."""
    shown: dict[str, tuple[Column, int]] = {}
    unsure: dict[str, tuple[Column, int]] = {}
    if separator != ";" and not any("," in str(c) for column in columns for c in column.cells):
        return "."
    for column in columns:
        for row, cell in enumerate(column.cells):
            if isinstance(cell, str) and ("," in cell or "." in cell):
                marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    shown.setdefault(marks[0], (column, row))
                elif marks:
                    unsure.setdefault(cell, (column, row))
    if len(shown) == 2:
        (first, at), (column, row) = shown["."], shown[","]
        raise column.refuse(
            row,
            f"{column.cells[row]!r} has a decimal comma, but {first.cells[at]!r} in {first.unit} "
            f"{first.lines[at]} has a point. Write all the numbers one way.",
        )
    if unsure and not shown:
        cell, (column, row) = next(iter(unsure.items()))
        remedy = f"Set {option('decimal', '.')} or {option('decimal', ',')}."
        raise column.refuse(row, f"{cell!r} could hold a decimal mark or thousands. {remedy}")
    return next(iter(shown), ".")


def numbers(column: Column, mark: str, empty: float | None = None) -> Array:
    """`empty` is what an empty cell means, if it means anything."""
    if mark == ".":
        try:
            found = np.array(column.cells, float)
            if not np.isnan(found).any() and not any(
                "_" in c for c in column.cells if isinstance(c, str)
            ):
                return found
        except ValueError:
            pass

    def one(row: int, cell: Any) -> float:
        if not isinstance(cell, str):
            return float(cell)
        if _PATTERNS[mark].fullmatch(cell):
            return float(cell.translate(_CLEANERS[mark]))
        if cell.lower() in _INFINITE:
            return np.inf
        if not is_missing(cell):
            raise column.refuse(
                row, f"{cell!r:.60} is not a number. Correct it, or remove the line."
            )
        if empty is None:
            raise column.refuse(
                row, f"the cell is empty. Fill it in, or set {option('skip_incomplete')}."
            )
        return empty

    return np.array([one(row, cell) for row, cell in enumerate(column.cells)], float)


def _code(cell: Any) -> str:
    text = re.sub(r"[\s_]+", " ", str(cell).strip().lower())
    return re.sub(r"^(-?\d+)[.,]0*(e[-+]?0+)?$", r"\1", text)


def codes(column: Column) -> set[str]:
    return set(map(_code, set(column.cells)))


def looks_like_status(column: Column) -> bool:
    found = codes(column) - MISSING
    return len(found) > 1 and (found <= _YES | _NO or found <= _FAILED | _RUNNING)


def failures(column: Column, inverted: bool | None, failed: Any) -> Array:
    """Which rows failed. `inverted` says whether yes means censored; None if the name does not."""
    coded = {cell: _code(cell) for cell in set(column.cells)}
    found = set(coded.values())
    remedy = f"Say which value means a failure with {option('failed')}."

    def refuse(wrong: set[str], problem: str) -> DataError:
        row = next(i for i, cell in enumerate(column.cells) if coded[cell] in wrong)
        return column.refuse(row, problem.format(repr(column.cells[row])))

    if "" in found or (failed is None and found & MISSING):
        raise refuse(
            MISSING, f"the status is empty. Fill it in, or set {option('skip_incomplete')}."
        )
    if failed is not None:
        meaning = set(map(_code, np.ravel(np.asarray(failed, object))))
        if not meaning & found:
            raise DataError(
                f"Column {column.name!r} never holds {failed!r}, only: "
                f"{', '.join(sorted(found)[:8])}."
            )
    elif found == {"f"}:
        raise refuse(found, "{} could mean false or failed. " + remedy)
    elif found <= _FAILED | _RUNNING:
        meaning = _FAILED
    elif found <= _YES | _NO and inverted is not None:
        meaning = _NO if inverted else _YES
    elif found <= _YES | _NO:
        raise refuse(found, "under this name, {} could mean failed or censored. " + remedy)
    elif found <= {"1", "2"}:
        raise refuse({"2"}, "codes 1 and 2 could run either way (in R, 2 is a failure). " + remedy)
    else:
        known = max(_YES | _NO, _FAILED | _RUNNING, key=lambda words: len(words & found))
        raise refuse(found - known, "{} is not a status that is known here. " + remedy)
    return np.array([coded[cell] in meaning for cell in column.cells], bool)
