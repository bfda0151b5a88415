"""Workbooks. Calamine reads the values; what it passes over in silence is sought in the XML."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree

from .._errors import DataError
from . import charts, header, ods, sheets
from .column import Cell, Faulty, option
from .report import Report
from .sheets import Sheet

MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_PLACE = rb'<c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_ERROR = re.compile(_PLACE + rb'[^>]*?\bt="e"[^>]*>(?:<f[^>]*?(?:/>|>[^<]*</f>))?(?:<v>([^<]*))?')
_FORMULA = re.compile(_PLACE + rb"([^>]*)>\s*<f[^>]*?(?:/>|>[^<]*</f>)\s*(?:<v>([^<]*)</v>)?")
_FILLED = re.compile(rb'<c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>(?!</c>)')
_HOLDS_ERROR = "the cell holds the error {}. Correct it."
_UNCALCULATED = (
    "the formula in {} has no stored value. Open the workbook in a spreadsheet program, "
    "and save it again."
)


def _index(letters: bytes) -> int:
    return sum((x - 64) * 26**i for i, x in enumerate(reversed(letters))) - 1


def _pages(archive: zipfile.ZipFile) -> dict[str, str]:
    """The file of each sheet of an xlsx workbook."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {x.get("Id"): posixpath.join("/xl", x.get("Target", "")) for x in links}
    return {
        x.get("name", ""): posixpath.normpath(targets[link])[1:]
        for x in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, link in x.items()
        if key.endswith("}id")
    }


def _check_extent(xml: bytes) -> None:
    """Calamine makes room for every cell up to the farthest that is filled."""
    rows = re.search(rb'r="(\d+)"', xml[xml.rfind(b"<row ") :][:200])
    height = int(rows[1]) if rows else xml.count(b"<row")
    sheets.check_cells(xml.count(b"<v>"))
    if 26 * height > sheets.MAX_CELLS or re.search(rb' r="[A-Z]{2}', xml):
        width = height = 0
        for found in _FILLED.finditer(xml):
            width, height = max(width, _index(found[1]) + 1), max(height, int(found[2]))
            sheets.check_cells(width * height)


def _check_repeats(xml: bytes) -> None:
    """The same for an ods file, which states a run of like rows or cells once."""

    def repeats(tag: bytes) -> int:
        return int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', tag)) else 1

    height = width = place = 0
    for found in re.finditer(rb"<table:(?:covered-)?table(?:-row|-cell)?[ >][^>]*", xml):
        if found[0].startswith(b"<table:table-row"):
            height, place = height + repeats(found[0]), 0
        elif b"table-cell" in found[0]:
            place += repeats(found[0])
            if b"value-type" in found[0]:
                sheets.check_cells((width := max(width, place)) * height)
        else:
            height = width = 0


def _faults(xml: bytes, title: str, stale: bool) -> Iterator[tuple[int, int, Faulty]]:
    for letters, row, shown in _ERROR.findall(xml) if b't="e"' in xml else ():
        problem = _HOLDS_ERROR.format(shown.decode(errors="replace"))
        yield int(row) - 1, _index(letters), Faulty(problem)
    formulas = _FORMULA.findall(xml) if b"<f" in xml else []
    # A program that cannot calculate stores 0 for every formula, and asks for a calculation.
    calculated = {letters for letters, _, _, value in formulas if value not in (b"", b"0")}
    for letters, row, attributes, value in formulas:
        blank = not value and b't="str"' not in attributes
        if blank or (stale and letters not in calculated):
            place = f"{title}!{letters.decode()}{int(row)}"
            yield int(row) - 1, _index(letters), Faulty(_UNCALCULATED.format(place))


def _put(rows: list[list[Cell]], i: int, j: int, cell: Cell) -> None:
    rows.extend([] for _ in range(i + 1 - len(rows)))
    rows[i].extend([""] * (j + 1 - len(rows[i])))
    rows[i][j] = cell


def _read(raw: bytes, name: str | None) -> Iterator[tuple[str, Sheet, list[int]]]:
    """The named sheet, or all that are shown, each with its hidden rows."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(MARKS[0]) else None
    pages, stale, oddities = {}, False, {}
    if archive and sum(member.file_size for member in archive.infolist()) > sheets.MAX_BYTES:
        raise sheets.too_large("Unpacked, the workbook")
    is_ods = archive is not None and "content.xml" in archive.namelist()
    if archive and is_ods:
        _check_repeats(content := archive.read("content.xml"))
        oddities = ods.oddities(content, sheets.MAX_CELLS)
    elif archive:
        pages = _pages(archive)
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if name is not None and name not in book.sheet_names:
        raise DataError(f"There is no sheet {name!r} among: {', '.join(book.sheet_names)}.")
    for about in book.sheets_metadata:
        shown = about.visible == SheetVisibleEnum.Visible and about.typ == SheetTypeEnum.WorkSheet
        if about.name != name and not (name is None and shown):
            continue
        xml = archive.read(pages[about.name]) if archive and pages else b""
        if prefix := re.search(rb"<(\w+:)sheetData", xml[:100_000]):
            xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
        _check_extent(xml)
        page = book.get_sheet_by_name(about.name, load_merged_cells=not is_ods)
        rows: list[list[Cell]] = [
            [x if type(x) is float else sheets.cell(x) for x in row]
            for row in page.to_python(skip_empty_area=False)
        ]
        odd = oddities.get(about.name, ods.Oddities([], [], []))
        for (i, j), shown_error in odd.errors:
            problem = _HOLDS_ERROR.format(shown_error)
            _put(rows, i, j, Faulty(problem if shown_error else _UNCALCULATED.format("this cell")))
        for (top, left), (bottom, right) in odd.merged if is_ods else page.merged_cell_ranges:
            if bottom > top < len(rows) and left < len(rows[top]) and rows[top][left] != "":
                merged = Faulty("the cell is merged. Unmerge it, and fill it in.", rows[top][left])
                for i in range(top + 1, min(bottom + 1, len(rows))):
                    if any(x != "" for x in rows[i]):
                        _put(rows, i, left, merged)
            if right > left and top < len(rows) and any(map(header.is_value, rows[top])):
                for j in range(left + 1, min(right + 1, len(rows[top]))):
                    rows[top][j] = Faulty("the cell is merged. Unmerge it, and fill it in.")
        for i, j, fault in _faults(xml, about.name, stale):
            _put(rows, i, j, fault)
        hidden = (
            re.findall(rb'<row (?=[^>]*hidden="(?:1|true)")[^>]*?\br="(\d+)"', xml)
            if b"hidden=" in xml
            else []
        )
        hidden += [i + 1 for run in odd.hidden for i in range(run.start, min(run.stop, len(rows)))]
        yield about.name, sheets.of_rows(enumerate(rows, 1)), list(map(int, hidden))


def _looks_like_data(sheet: Sheet, named: Sequence[str]) -> bool:
    try:
        return bool(header.find_header(sheet, named)[1] or charts.of_sheet(sheet))
    except DataError:  # A faulty chart is refused only if its sheet is the one that is read.
        return True


def sheet_of(raw: bytes, name: str | None, named: Sequence[str], report: Report) -> Sheet:
    try:
        book = {title: (page, hidden) for title, page, hidden in _read(raw, name) if page.rows}
    except DataError:
        raise
    except Exception as error:  # A damaged file raises many kinds.
        raise DataError(
            f"This is not a whole xlsx, xls or ods workbook ({error}). Save it again."
        ) from None
    tables = [
        x for x in book if any(header.is_value(y) for row in book[x][0].rows[:50] for y in row)
    ]
    likely = [x for x in tables if _looks_like_data(book[x][0], named)] or tables or list(book)
    if len(likely) > 1:
        raise DataError(
            f"The sheets {', '.join(likely)} could each hold the data. Set {option('sheet')}."
        )
    if not likely:
        return Sheet([], [])
    sheet, hidden = book[likely[0]]
    report.notes.append(f"sheet {likely[0]!r}")
    if hidden := sorted(set(hidden) & set(sheet.lines)):
        report.warn(
            f"{len(hidden)} hidden rows, from row {hidden[0]}, are read with the rest. Delete any "
            "that do not belong."
        )
    return sheet._replace(errors_are_blank=raw.startswith(MARKS[1]))
