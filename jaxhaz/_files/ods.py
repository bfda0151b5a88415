"""What Calamine passes over in an OpenDocument sheet: errors, merged cells and hidden rows."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_NOTABLE = re.compile(rb"-spanned=|:formula=|[\"']error[\"']|:visibility=")
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")

Place = tuple[int, int]


class Oddities(NamedTuple):
    """Places count from 0. A formula with no stored value is among `errors`, with no text."""

    errors: list[tuple[Place, str]]
    merged: list[tuple[Place, Place]]
    hidden: list[range]


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _error(cell: ElementTree.Element) -> str | None:
    shown = "".join(text for line in cell.iterfind("{*}p") for text in line.itertext())
    kinds = [value for key, value in cell.items() if key.endswith("}value-type")]
    if "error" in kinds:
        return shown or cell.get(f"{_OFFICE}string-value") or "#N/A"
    if f"{_TABLE}formula" not in cell.attrib:
        return None
    if _ERROR.fullmatch(shown):
        return shown
    # A formula whose result is the empty text has no type, but it has an empty paragraph.
    return None if kinds or cell.find("{*}p") is not None else ""


def _cells(row: ElementTree.Element) -> Iterator[tuple[range, ElementTree.Element]]:
    left = 0
    for cell in row:
        width = _count(cell, "columns-repeated")
        if cell.tag == f"{_TABLE}table-cell":
            yield range(left, left + width), cell
        left += width


def oddities(xml: bytes, most_cells: int) -> dict[str, Oddities]:
    """Of each sheet that has any."""
    found: dict[str, Oddities] = {}
    if not _NOTABLE.search(xml):
        return found
    sheet, top = Oddities([], [], []), 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag == f"{_TABLE}table":
            found[element.get(f"{_TABLE}name", "")] = sheet
            sheet, top = Oddities([], [], []), 0
        if element.tag != f"{_TABLE}table-row":
            continue
        rows = range(top, top + _count(element, "rows-repeated"))
        if element.get(f"{_TABLE}visibility", "visible") != "visible":
            sheet.hidden.append(rows)
        for columns, cell in _cells(element):
            height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            error = _error(cell)
            if error is None and height == width == 1:
                continue
            if rows.stop * columns.stop > most_cells:
                raise ValueError("its cells reach too far")
            for i, j in ((i, j) for i in rows for j in columns):
                if error is not None:
                    sheet.errors.append(((i, j), error))
                if height > 1 or width > 1:
                    sheet.merged.append(((i, j), (i + height - 1, j + width - 1)))
        top = rows.stop
        element.clear()
    return found
