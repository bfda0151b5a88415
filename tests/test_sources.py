"""A table means the same in an ods file, a DataFrame, a Parquet file, and text of any length."""

import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from test_layouts import rows
from test_reading import read

import jaxhaz as jh
from jaxhaz._data.lifetimes import records

inf = np.inf
SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text")
)
CALC = 'xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
COVERED, BLANK = "<table:covered-table-cell/>", "<table:table-cell/>"


def cell(value, more=""):
    if str(value).startswith("<"):
        return value
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    return marked(f"office:value-type={kind} {more}", value)


def marked(attributes, shown):
    return f"<table:table-cell {attributes}><text:p>{shown}</text:p></table:table-cell>"


def ods(*table, last=""):
    """The rows come below two empty ones. `last` holds the attributes of the last."""
    body = f'<table:table-row table:number-rows-repeated="2">{BLANK}</table:table-row>'
    for row in table:
        cells = "".join(map(cell, row))
        body += f"<table:table-row {last if row is table[-1] else ''}>{cells}</table:table-row>"
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {SPACES} {CALC}><office:body><office:spreadsheet>"
            f'<table:table table:name="A">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return file.getvalue()


FORMULA = 'table:formula="of:=NA()"'
EMPTY_TEXT = 'office:value-type="string" office:string-value=""'
ODD_CELLS = {
    "#N/A": marked(f'{FORMULA} {EMPTY_TEXT} calcext:value-type="error"', "#N/A"),
    "#DIV/0!": marked(f'{FORMULA} office:value-type="float" office:value="0"', "#DIV/0!"),
    "#REF!": marked('office:value-type="error" office:string-value="#REF!"', "#REF!"),
    "Err:502": marked(FORMULA, "Err:502"),
    "no stored value": f"<table:table-cell {FORMULA}/>",
}


@pytest.mark.parametrize("message", ODD_CELLS)
def test_an_error_in_an_ods_file_matters_where_it_is_used(message):
    with pytest.raises(jh.DataError, match=f"Line 5, column 'upper'.*{message}"):
        read(ods(["lower", "upper"], [1, 2], [2, ODD_CELLS[message]]))
    assert len(read(ods(["time", "note"], [1, "a"], [2, ODD_CELLS[message]]))) == 2


def test_merged_hidden_and_blank_cells_in_an_ods_file():
    down, across = 'table:number-rows-spanned="2"', 'table:number-columns-spanned="2"'
    for table in ([[1, cell(5, down)], [2, COVERED]], [[1, 2], [cell(5, across), COVERED]]):
        with pytest.raises(jh.DataError, match=r"Line 5.*merged"):
            read(ods(["lower", "upper"], *table))
    grouped = ods(["g", "time"], [cell("a", down), 1], [COVERED, 2], ["b", 3])
    assert read(grouped, by="g").groups == ("a", "b")
    with pytest.warns(UserWarning, match="1 hidden rows, from row 5"):
        read(ods(["time"], [1], [2], last='table:visibility="collapse"'))
    blanks = ods(["lower", "upper"], [1, 2], [3, BLANK], [4, marked(FORMULA, "")])
    assert rows(read(blanks)) == [(1, 2, 1), (3, inf, 1), (4, inf, 1)]


def levels(data):
    return records(data).schema[0][1]


def forms(frame):
    if isinstance(frame, pd.DataFrame):
        return frame, pa.table(frame), io.BytesIO(frame.to_parquet())
    frame.write_parquet(file := io.BytesIO())
    return frame, frame.to_arrow(), io.BytesIO(file.getvalue())


def test_declared_categories_keep_their_order():
    order, grades = ["low", "unused", "mid", "high"], ["high", "low", "mid"]
    for frame in (
        pd.DataFrame({"time": [1, 2, 3], "g": pd.Categorical(grades, order)}),
        pl.DataFrame({"time": [1, 2, 3], "g": pl.Series(grades, dtype=pl.Enum(order))}),
    ):
        for source in forms(frame):
            data = jh.read(source, covariates="g")
            assert levels(data) == ("low", "mid", "high") and list(data.covariates["g"]) == grades
        assert jh.read(frame, by="g").groups == ("low", "mid", "high")


def test_groups_that_nobody_ordered_come_as_the_rows_do():
    frame = pd.DataFrame({"time": [1, 2, 3], "g": pd.Categorical(["north", "east", "west"])})
    for source in forms(frame):
        assert jh.read(source, by="g").groups == ("north", "east", "west")
    assert levels(jh.read(frame, covariates="g")) == ("east", "north", "west")
    frame["g"] = frame["g"].cat.as_ordered()
    assert jh.read(frame, by="g").groups == ("east", "north", "west")


@pytest.mark.parametrize("values", [[10, 2, 3], ["10", "2", "3"]])
def test_declared_categories_do_not_become_numbers(values):
    frame = pd.DataFrame({"time": [1, 2, 3], "g": pd.Categorical(values, values[::-1])})
    assert levels(jh.read(frame, covariates="g")) == ("3", "2", "10")
    for source in forms(frame):
        assert list(jh.read(source, covariates="g").covariates["g"]) == ["10", "2", "3"]


def test_the_reference_of_a_polars_category_does_not_depend_on_other_columns():
    earlier = pl.Series(["zinc", "iron"], dtype=pl.Categorical)
    frame = pl.DataFrame({"time": [1, 2], "g": earlier.reverse()})
    for table in (frame, frame.reverse()):
        assert levels(jh.Lifetimes([1, 2], covariates=table[["g"]])) == ("iron", "zinc")
        for source in forms(table):
            assert levels(jh.read(source, covariates="g")) == ("iron", "zinc")


@pytest.mark.parametrize("first", [1234567890123456, 1234567890123456789])
def test_long_labels_stay_apart(first):
    columns = {"time": [1, 2, 3], "lot": [first, first + 1, None]}
    for frame in (pl.DataFrame(columns), pd.DataFrame(columns, dtype="Int64")):
        for source in (*forms(frame), frame[:2]):
            data = jh.read(source, by="lot", skip_incomplete=True)
            assert data.groups == (str(first), str(first + 1))


@pytest.mark.parametrize("count", [4, 30_000])
def test_missing_text_and_nested_cells(count):
    notes = pd.array(["worn", pd.NA] * (count // 2), "string")
    frame = pd.DataFrame({"time": np.arange(count) % 7 + 1.5, "g": notes, "tags": [[1, 2]] * count})
    for source in forms(frame):
        assert jh.read(source, by="g", skip_incomplete=True).shape == (1, count // 2)


def test_an_arrow_table_of_covariates():
    data = jh.Lifetimes([1, 2], covariates=pa.table({"g": ["b", "a"]}))
    assert list(data.covariates["g"]) == ["b", "a"]


@pytest.mark.parametrize("source", [[1, 2], {"time": [1]}, pl.LazyFrame({"time": [1]}), None])
def test_what_is_no_table(source):
    with pytest.raises(jh.DataError, match=r"jh.Lifetimes|collect"):
        jh.read(source)


@pytest.mark.parametrize("repeats", [2, 20_000])
def test_length_does_not_change_the_meaning(repeats):
    for body in ("1.000;1;a\n2.000;0;b\n", "1.250;1;1.5\n7;0;2.5\n", "1,250;1;1,5\n7;0;2,5\n"):
        with pytest.raises(jh.DataError, match=r"Line 2.*decimal mark or thousands"):
            read("time;status;version\n" + body * repeats)
    thousands = "time;status\n" + "1.000;1\n2.000;0\n" * repeats
    assert_array_equal(read(thousands, decimal=",").time[:2], [1000, 2000])
    assert_array_equal(read(thousands + "2,5;1").time[:2], [1000, 2000])
    assert_array_equal(read(thousands + "2.5;1").time[:2], [1, 2])
    with pytest.raises(jh.DataError, match="one way"):
        read("time;entry\n" + "10.5;1,5\n" * repeats)
    data = read("time,wet\nh,-\n" + "1.5,TRUE\n2,FALSE\n" * repeats, covariates="wet")
    assert list(data.covariates["wet"][:2]) == ["TRUE", "FALSE"] and "in hours" in data.origin
