import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jaxhaz as jh
from jaxhaz._files import sheets

inf = np.inf


def read(content, **options):
    return jh.read(
        io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options
    )


def workbook(**pages):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


CLEAN = "time,event\n1234.5,1\n20,0\n3.25,1\n"
ROWS = [["Time", "Failed"], [1234.5, True], [], [20, False], ["3.25", True]]
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": "time (µs);event;Prüfer\n1.234,5;1;Jö\n20;0;\n3,25;1;\n".encode("cp1252"),
    "thousands": 'Hours,Status\n"1,234.5",F\n20,S\n3.25,f\n',
    "spaces": " TIME ; Failed \r\n1\u00a0234,5 ; Yes\r\n ; \r\n\r\n20;no\r\n3,25;YES;;",
    "title": "Life test, 2024\nRig,7\n\nid,time to failure,state\r"
    "a,1234.5,failed\rb,20,suspended\rc,3.25,Failed",
    "censored": "time,censored\n1234.5,false\n20,TRUE\n3.25,false\n",
    "declared separator": "sep=|\nt|e\n1234.5|1.0\n20|0.000e+00\n3.25|1.0\n",
    "intervals": "lower,upper\n1234.5,1234.5\n20,\n3.25,3.25\n",
    "workbook": workbook(Notes=[["Read me"]], Data=[["A title"], [], *ROWS]),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(name):
    data = read(SAME[name])
    assert_array_equal([data.lower, data.upper], [[1234.5, 20, 3.25], [1234.5, inf, 3.25]])


@pytest.mark.parametrize(
    "text", ["1.5\n2\n", "Lebensdauer\n1,5\n2\n", "Failure times\n\nhours\n1.5\n\n2"]
)
def test_one_bare_column(text):
    assert_array_equal(read(text).upper, [1.5, 2])


def test_paths_standard_input_and_frames(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text(CLEAN)
    monkeypatch.setattr(sys, "stdin", io.StringIO(CLEAN))
    for source in (path, str(path), "-", pd.read_csv(path), pl.read_csv(path)):
        assert_array_equal(jh.read(source).upper, [1234.5, inf, 3.25])


def test_layouts():
    assert_array_equal(read("hours,count\n5,2\n7,3").weight, [2, 3])
    assert_array_equal(read("time,failures\n5,1\n7,0").event, [True, False])
    table = read("age,survivors,deaths\n1,90,20\n0,100,10\n")
    assert_array_equal([table.upper, table.weight], [[1, 2, inf], [10, 20, 70]])
    data = read(
        "site,time,entry,age,sex,note\nb,5,1,60,m,x\na,7,0,50,f,y\nb,9,2,40,f,z",
        by="Site",
        covariates=["age", "sex"],
    )
    assert data.groups == ("b", "a") and "not used: note" in data.origin
    assert_array_equal(
        [data[0].time, data[0].entry, data[0].covariates["age"]], [[5, 9], [1, 2], [60, 40]]
    )
    assert list(data[0].covariates["sex"]) == ["m", "f"]


AMBIGUOUS = [
    ("time,status\n5,1\n7,2", r"Line 3.*1 and 2.*--failed", {"failed": 2}, [inf, 7]),
    ('time,n\n"1,234",1\n7,1', r"Line 2.*'1,234'.*--decimal", {"decimal": "."}, [1234, 7]),
    ("time;n\n1.234;1\n7;1", r"Line 2.*--decimal", {"decimal": ","}, [1234, 7]),
    ("hours,cycles\n5,50\n7,70", r"'hours' and 'cycles'.*--time", {"time": "cycles"}, [50, 70]),
    (
        "time,event\n5,1\n,1\n7,1",
        r"Line 3.*empty.*--skip-incomplete",
        {"skip_incomplete": True},
        [5, 7],
    ),
    ("time,event\n5,\n7,1", r"Line 2.*empty", {"skip_incomplete": True}, [7]),
    ("time,cens\n5,1\n7,0", r"failed or censored", {"censored": "cens"}, [inf, 7]),
    ("time,kaputt\n5,1\n7,0", r"'kaputt' looks like a status", {"event": "none"}, [5, 7]),
    (
        "time,Result\n5,Fail\n7,Pass\n8,Hold",
        r"Line 4.*'Hold' is not a status.*--failed",
        {"failed": "Fail"},
        [5, inf, inf],
    ),
    ("time,event\n5,F\n7,F", r"false or failed", {"failed": "F"}, [5, 7]),
    ("time,event,censored\n5,1,0\n7,0,1", r"--event", {"event": "event"}, [5, inf]),
    ("start,stop\n1,5\n2,7", r"--entry", {"entry": "start", "time": "stop"}, [5, 7]),
    ("1,5\n2,5", r"decimal commas", {"decimal": ","}, [1.5, 2.5]),
    (workbook(A=[["time"], [5]], B=[["time"], [7]]), r"A, B.*--sheet", {"sheet": "B"}, [7]),
]


@pytest.mark.parametrize(
    ("text", "message", "options", "upper"), AMBIGUOUS, ids=[x[1] for x in AMBIGUOUS]
)
def test_what_is_ambiguous_names_the_option_that_settles_it(text, message, options, upper):
    with pytest.raises(jh.DataError, match=message):
        read(text)
    assert_array_equal(read(text, **options).upper, upper)


BAD = {
    "negative in line 4": "Title\ntime\n5\n-7",
    "Line 3.*'7x' is not a number": "time\n5\n7x",
    "Line 2.*neither a heading": "Zeit\n7x\n5",
    "Line 2 has more cells": "time,event\n1,234,1\n5,1",
    "'maybe' is not a status": "time,event\n5,yes\n7,maybe",
    "one way": "time;n\n1.5;1\n2,5;1",
    "line 2 is not closed": 'time,note\n5,"a\n6,b\n7,c\n',
    "no data": "\n\n",
    "no rows of data": "time,event\n",
    "Line 2.*next survivors": "age,survivors,deaths\n0,100,10\n1,80,5",
    "not a table": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
    "not a whole xlsx": workbook(A=ROWS)[:500],
    "A!A3 has no stored value": workbook(A=[["time"], [5], ["=A2*2"]]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files(message):
    with pytest.raises(jh.DataError, match=message):
        read(BAD[message])


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 10_000)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 20_000)
    for content in ("1\n" * 6000, packed.getvalue()):
        with pytest.raises(jh.DataError, match="over the limit"):
            read(content)
