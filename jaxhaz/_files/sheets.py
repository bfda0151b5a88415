"""From the bytes of a text file to rows of cells, however it was saved."""

import codecs
import csv
import datetime
import io
import itertools
import os
import re
import sys
from collections.abc import Iterable
from typing import IO, NamedTuple

import numpy as np

from .._errors import DataError
from .column import PATTERNS, Cell, option, undressed

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000
_MAX_COLUMNS = 2**14
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
Source = str | os.PathLike[str] | IO[bytes] | IO[str]


class Sheet(NamedTuple):
    """The rows that are not empty, with their line numbers."""

    rows: list[list[Cell]]
    lines: list[int]
    separator: str = ""
    quotes_rows: bool = False  # Whether the last row begins with a quoted or bare name, as R's do.
    errors_are_blank: bool = False


def too_large(what: str) -> DataError:
    return DataError(
        f"{what} is over the limit of {MAX_BYTES >> 20} MiB. Load it yourself, and pass its "
        "columns to jh.Lifetimes."
    )


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise DataError(f"The table spans over {MAX_CELLS:,} cells. Keep only those needed.")


def contents(source: Source) -> bytes | str:
    """Of a path, an open file, or "-" for standard input."""
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        found = source.read(MAX_BYTES + 1)
    elif os.path.getsize(source) > MAX_BYTES:
        raise too_large("The file")
    else:
        with open(source, "rb") as file:
            found = file.read(MAX_BYTES + 1)
    if len(found) > MAX_BYTES:
        raise too_large("The input")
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
        raise DataError("This is not a table in a form that is known here. Save it as CSV or xlsx.")
    return text


def of_rows(numbered: Iterable[tuple[int, list[Cell]]]) -> Sheet:
    rows, lines = [], []
    for line, row in numbered:
        while row and row[-1] == "":
            row.pop()
        if len(row) > _MAX_COLUMNS:
            raise DataError(f"Line {line} has over {_MAX_COLUMNS:,} cells. Keep only those needed.")
        if row:
            rows.append(row)
            lines.append(line)
    return Sheet(rows, lines)


def _is_spaced(lines: list[str], heading: str) -> bool:
    """Whether spaces part the columns, and not the thousands or the unit of one number."""
    rows = [line.split() for line in lines[lines.index(heading) + 1 :][:50]]
    whole = [
        any(p.fullmatch(undressed(" ".join(row))[0]) for p in PATTERNS.values()) for row in rows
    ]
    status = all(len(row) == 2 and row[1].lower() in ("f", "s") for row in rows)
    single = all(whole) and not (status and len({row[1] for row in rows}) > 1)
    widths = {len(row) - len(heading.split()) for row in rows}
    return len(heading.split()) > 1 and widths in ({0}, {1}) and not single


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
        line for line in lines if re.search(r"[^\W\d_]", line) and not re.match(r"[-+.<>]?\d", line)
    ]
    headings = [line for line in words if not re.search(r"(^|[ ,])[-+]?\d[\d.]*($|[ ,])", line)]
    if headings and "," not in headings[-1] and _is_spaced(lines, headings[-1]):
        return " "
    # Notes below a table say nothing about its separator.
    notes = list(itertools.takewhile(lambda x: "," not in x and x in words, reversed(lines)))
    if 0 < len(notes) < len(words) and re.search(r",.*\d|\d.*,", lines[-len(notes) - 1]):
        words, headings = words[: -len(notes)], [x for x in headings if x not in notes]
    if words:
        return "," if any("," in line for line in words[-1:] + headings[-1:]) else "\t"
    return "\t" if decimal == "," else ","


def tidy(text: str) -> str:
    """With plain line ends, and none of the marks that editors leave."""
    text = text.replace("\r\n", "\n") if "\r" in text and "\r\r" not in text else text
    if "\r" in text or not text.isascii():
        ends = "\r+\n?|[\x85\u2028]"
        text = re.sub(ends, lambda m: "\n" * (1 if "\n" in m[0] else len(m[0])), text)
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")


def _chosen(text: str, separator: str | None, decimal: str | None) -> str:
    if declared := _DECLARED.match(text):
        separator = separator or declared[1]
    names = {"tab": "\t", "\\t": "\t", "space": " "}
    separator = names.get(separator or "", separator) or _separator(text, decimal)
    if len(separator) != 1:
        raise DataError(f'{option("separator")} must be one character, "tab" or "space".')
    return separator


def check_text(text: str, separator: str | None, decimal: str | None) -> None:
    """Before any of it is parsed."""
    if len(text) > MAX_CELLS:
        separator = _chosen(text, separator, decimal)
        check_cells(
            text.count(separator) - text.count("  ") * (separator == " ") + text.count("\n")
        )


def from_text(text: str, separator: str | None, decimal: str | None) -> Sheet:
    separator = _chosen(text, separator, decimal)
    if declared := _DECLARED.match(text):
        text = text[declared.end() - 1 :]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)

    def numbered() -> Iterable[tuple[int, list[Cell]]]:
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
        quoted = text[text.rfind("\n", 0, -2) + 1 :].startswith('"') or separator == " "
        return of_rows(numbered())._replace(separator=separator, quotes_rows=quoted)
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read ({error}). Is a quote open?"
        ) from None


def cell(value: object) -> str | float:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool | np.timedelta64):
        return value  # type: ignore[return-value]
    if isinstance(value, np.timedelta64):
        value = value.astype("m8[us]").item()
    if isinstance(value, datetime.timedelta):
        sign, value = "-" * (value.days < 0), abs(value)
        # The subclass that pandas has would print its days again.
        within_day = datetime.timedelta(0, value.seconds, value.microseconds)
        return f"{sign}{value.days} days {within_day}"
    return "" if value is None else str(value).strip()
