"""From the bytes of a file to rows of cells, however it was saved."""

import codecs
import csv
import io
import os
import re
import sys
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._errors import DataError

MAX_BYTES = 256 * 2**20
_MAX_CELLS = 50_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNCALCULATED = re.compile(rb'<c r="(\w+)"[^>]*><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def option(name: str, value: str = "") -> str:
    """An option as it is written in Python and on the command line."""
    flag = f"--{name.replace('_', '-')}"
    return f"{name}={value!r} ({flag} {value})" if value else f"{name}= ({flag})"


class Sheet(NamedTuple):
    """The rows that are not empty, with their line numbers. A cell is stripped text or a number."""

    rows: list[list[Any]]
    lines: list[int]
    separator: str = ""


def _too_large(what: str) -> DataError:
    return DataError(
        f"{what} is over the limit of {MAX_BYTES >> 20} MiB. Load it yourself, and pass its "
        "columns to jh.Lifetimes."
    )


def contents(source: Any) -> bytes | str:
    """Of a path, an open file, or "-" for standard input."""
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        found = source.read(MAX_BYTES + 1)
    elif os.path.getsize(source) > MAX_BYTES:
        raise _too_large("The file")
    else:
        with open(source, "rb") as file:
            found = file.read(MAX_BYTES + 1)
    if len(found) > MAX_BYTES:
        raise _too_large("The input")
    return found


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise DataError(
                f"The file is not {encoding} text ({error}). Set {option('encoding')}."
            ) from None
        # Numbers read alike in every code page; only names could come out wrong.
        notes.append(
            f"not UTF-8, so read as Windows-1252: set {option('encoding')} if names look wrong"
        )
        text = raw.decode("cp1252", "backslashreplace")
    if "\0" in text.rstrip("\0"):
        raise DataError("This is not a table in text or xlsx form. Save it as CSV or xlsx.")
    return text


def _sheet(numbered: Iterable[tuple[int, list[Any]]], separator: str = "") -> Sheet:
    rows, lines, cells = [], [], 0
    for line, row in numbered:
        if (cells := cells + len(row)) > _MAX_CELLS:
            raise DataError(f"The table has over {_MAX_CELLS:,} cells. Keep the columns needed.")
        while row and row[-1] == "":
            row.pop()
        if row:
            rows.append(row)
            lines.append(line)
    return Sheet(rows, lines, separator)


def _separator(text: str, decimal: str | None) -> str:
    """The first that splits most lines. A comma must split a line of words too, if there is one,
    or it is only part of the numbers."""
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in text[:50_000].split("\n")]
    lines = [line for line in lines if line.strip()][:200]
    for mark in "\t;|":
        if 2 * sum(mark in line.strip("\t") for line in lines) > len(lines) or any(
            mark in x.strip() for x in lines[-1:]
        ):
            return mark
    words = [
        line
        for line in lines
        if re.search(r"[^\W\d_]{2}|^[^\W\d_]", line) and not re.match(r"[-+.]?\d", line)
    ]
    if words:
        return "," if "," in words[-1] else "\t"
    return "\t" if decimal == "," else ","


def from_text(text: str, separator: str | None, decimal: str | None) -> Sheet:
    text = re.sub("\r+\n?|[\x85\u2028]", lambda m: "\n" * (1 if "\n" in m[0] else len(m[0])), text)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator) or _separator(
        text, decimal
    )
    if len(separator) != 1:
        raise DataError(f'{option("separator")} must be one character, or "tab".')
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)

    def numbered() -> Iterable[tuple[int, list[Any]]]:
        line = 0
        for row in reader:
            # A quote that is never closed would swallow the rest of the file into one cell.
            if reader.line_num > line + 1 and any(
                c.count("\n") > 1 and c.count(separator) > 1 for c in row
            ):
                raise DataError(
                    f"A quotation mark in line {line + 1} is not closed. Close or remove it."
                )
            yield line + 1, [cell.strip() for cell in row]
            line = reader.line_num

    try:
        return _sheet(numbered(), separator)
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read ({error}). Is a quote open?"
        ) from None


def cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()


def from_workbook(raw: bytes, name: str | None) -> dict[str, Sheet]:
    """The named sheet, or all those that are shown and not empty."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise _too_large("Unpacked, the workbook")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            if name is not None and name not in book.sheetnames:
                raise DataError(f"There is no sheet {name!r} among: {', '.join(book.sheetnames)}.")
            sheets = {}
            for page in book.worksheets:
                if page.title == name or (name is None and page.sheet_state == "visible"):
                    if (
                        blank := _UNCALCULATED.search(archive.read(page._worksheet_path))
                    ) and b't="str"' not in blank[0]:
                        raise DataError(
                            f"The formula in {page.title}!{blank[1].decode()} has no stored value. "
                            "Open the workbook in a spreadsheet program, and save it again."
                        )
                    page.reset_dimensions()  # Some programs state too few rows.
                    sheets[page.title] = _sheet(
                        enumerate(([*map(cell, row)] for row in page.values), 1)
                    )
    except DataError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged file.
        raise DataError(f"This is not a whole xlsx workbook ({error}). Save it again.") from None
    return {title: sheet for title, sheet in sheets.items() if sheet.rows}
