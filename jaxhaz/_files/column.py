"""One column of a table, and what its values look like."""

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .._numerics.types import T
from . import vocabulary

SPACES = " \u00a0\u202f\u2009'\u2019"
_FEW, _SAMPLE = 200, 1000


def option(name: str, value: object = "") -> str:
    """An option as it is written in Python and on the command line."""
    flag = f"--{name.replace('_', '-')}"
    return f"{name}={value!r} ({flag} {value})" if value else f"{name}= ({flag})"


class Faulty(NamedTuple):
    """A workbook's cell that is not what it shows. It is refused only if it is used."""

    problem: str
    label: "Cell | None" = None  # What a merged cell shows, which will do as a name.


# Dates and durations are held as text, in their standard forms.
Cell = str | float | Faulty


def _pattern(point: str, group: str) -> re.Pattern[str]:
    marks = f"[{re.escape(group + SPACES)}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{marks}\d{{3}})+|[1-9]\d?(?:{marks}\d\d)+{marks}\d{{3}})"
    point = re.escape(point)
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?")


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANERS = {
    point: str.maketrans({point: ".", "\u2212": "-"} | dict.fromkeys(group + SPACES))
    for point, group in (".,", ",.")
}
# A number with a mark of censoring, or with its unit.
_DRESSED = re.compile(r"([<>≤≥]=?)?\s*(.*?[\d.])\s*(\+?)\s*([^\W\d_]+\.?)?\s*(\+?)")


def undressed(text: str) -> tuple[str, str, str]:
    """The number, its mark ("<", ">" or none) and its unit."""
    found = _DRESSED.fullmatch(text) if len(text) < 60 else None
    if not found or not any(p.fullmatch(found[2]) for p in PATTERNS.values()):
        return text, "", ""
    before, after = (found[1] or " ")[0], found[3] or found[5]
    if before in "<≤" and after:
        return text, "", ""
    return found[2], "<" if before in "<≤" else ">" * bool(before in ">≥" or after), found[4] or ""


def to_number(text: str, mark: str) -> float | None:
    return float(text.translate(_CLEANERS[mark])) if PATTERNS[mark].fullmatch(text) else None


def marks_of(text: str) -> list[str]:
    """The decimal marks under which this is a number."""
    return [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]


def as_label(cell: str | float) -> str:
    """A cell as the name of a group. A whole number keeps all its digits."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell)
    if isinstance(cell, int | np.integer):
        return str(cell)
    short = f"{cell:.15g}"
    if float(cell).is_integer() and (abs(cell) < 2**53 or float(short) != cell):
        return str(int(cell))
    return short


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return any(p.fullmatch(cell) for p in PATTERNS.values())
    return not isinstance(cell, Faulty)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in vocabulary.MISSING


def code(cell: object) -> str:
    """A status without its letter case and spacing."""
    text = re.sub(r"[\s_]+|(?<=\w)-(?=\w)(?!\d)", " ", str(cell).strip().lower())
    return re.sub(r"^(-?\d+)[.,]0*(e[-+]?0+)?$", r"\1", text)


def _rough(cell: Cell) -> float:
    if not isinstance(cell, str):
        return np.nan if isinstance(cell, Faulty) else cell
    numbers = (to_number(undressed(cell)[0], mark) for mark in ".,")
    return next((x for x in numbers if x is not None), np.nan)


class Example(NamedTuple):
    """A number as it was written, which shows the decimal mark of its column."""

    text: str
    mark: str
    line: int


@dataclasses.dataclass(eq=False)
class Column:
    name: str
    cells: np.ndarray  # Of numbers, with NaN for a blank; or of `Cell`s.
    lines: np.ndarray
    unit: str = "line"
    categories: tuple[str, ...] | None = None  # If declared: their order, or () for no order.
    zone: datetime.tzinfo | None = None
    is_sorted: bool = False  # Whether pandas merely sorted the categories, and nobody ordered them.
    example: Example | None = None
    heading: str | None = None  # Its name before a row of units added to it.

    @classmethod
    def of(
        cls, name: str, cells: Sequence[Cell], lines: np.ndarray, unit: str = "line"
    ) -> "Column":
        return cls(name, np.fromiter(cells, object, len(cells)), lines, unit)

    def refuse(self, row: int, problem: str) -> DataError:
        place = f"{self.unit.capitalize()} {self.lines[row]}, column {self.name!r}"
        return DataError(f"{place}: {problem}")

    def rows(self, kept: np.ndarray) -> "Column":
        return dataclasses.replace(self, cells=self.cells[kept], lines=self.lines[kept])

    @property
    def is_parsed(self) -> bool:
        return self.cells.dtype != object

    @cached_property
    def _coded(self) -> tuple[list[Cell], np.ndarray]:
        if self.is_parsed or len(self.cells) > 20_000:
            import pandas as pd

            places, found = pd.factorize(self.cells, use_na_sentinel=False)
            return ["" if x != x else x for x in found.tolist()], places
        seen: dict[Cell, int] = {}
        places = np.array([seen.setdefault(x, len(seen)) for x in self.cells], int)
        return list(seen), places

    @property
    def distinct(self) -> list[Cell]:
        return self._coded[0]

    @property
    def places(self) -> np.ndarray:
        """The place of each cell among the distinct ones."""
        return self._coded[1]

    def each(self, f: Callable[[Cell], T], dtype: type = object) -> np.ndarray:
        """f of every cell, computed once for each distinct one. A ValueError names the first."""
        distinct, places = self._coded
        found: np.ndarray = np.empty(len(distinct), dtype)
        for i, cell in enumerate(distinct):
            try:
                found[i] = f(cell)
            except ValueError as error:
                raise self.refuse(int(np.argmax(places == i)), str(error)) from None
        return found[places]

    def check(self) -> None:
        """Refuse a cell that is not what it shows."""
        for cell in [] if self.is_parsed else self.distinct:
            if isinstance(cell, Faulty):
                raise self.refuse([x is cell for x in self.cells].index(True), cell.problem)

    @cached_property
    def kind(self) -> str | None:
        return vocabulary.kind_of(self.name)

    @cached_property
    def sample(self) -> list[Cell]:
        """Some of the cells that are filled in, from all along the column."""
        cells = self.cells[:: 1 + len(self.cells) // _SAMPLE].tolist()
        return [x for x in cells if x == x and not is_missing(x) and not isinstance(x, Faulty)]

    def mostly(self, test: Callable[[Cell], object]) -> bool:
        return 2 * sum(bool(test(x)) for x in self.sample) > len(self.sample)

    @cached_property
    def is_numeric(self) -> bool:
        """Mostly numbers: a slip among them is then an error, not a category."""
        return self.mostly(lambda x: not np.isnan(_rough(x)))

    @cached_property
    def rough(self) -> np.ndarray:
        """Its numbers, near enough to judge it by, and NaN for the rest."""
        if self.is_parsed:
            return self.cells.astype(float, copy=False)
        return self.each(_rough, float) if self.is_numeric else np.full(len(self.cells), np.nan)

    @cached_property
    def missing(self) -> np.ndarray:
        return np.isnan(self.cells) if self.is_parsed else self.each(is_missing, bool)

    @property
    def is_blank(self) -> bool:
        return not self.sample and bool(self.missing.all())

    @cached_property
    def codes(self) -> set[str]:
        """Its values that are filled in, if they are few."""
        if len(set(self.sample)) > _FEW or len(self.distinct) > 5 * _FEW:
            return set()
        return {code(x) for x in self.distinct if not isinstance(x, Faulty)} - vocabulary.MISSING

    @property
    def is_flag(self) -> bool:
        return bool(self.codes) and self.codes <= {"0", "1"}

    @property
    def could_count(self) -> bool:
        known = self.rough[~np.isnan(self.rough)]
        return bool(len(known) and (known >= 0).all() and (known == np.round(known)).all())

    @property
    def numbers_the_rows(self) -> bool:
        return len(self.cells) > 2 and self.rough[0] <= 1 and bool((np.diff(self.rough) == 1).all())
