"""Life data as people lay them out. Each expected row is (lower, upper, count)."""

import datetime as dt
import io
import os

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal
from test_reading import read, workbook

import jaxhaz as jh
from jaxhaz._files import sheets, tables

inf = np.inf
ONE_EACH = [(5, 5, 1), (9, inf, 1)]
COUNTED = [(5, 5, 2), (9, inf, 30)]
BOUNDED = [(0, 2, 1), (2, 4, 1), (6, inf, 1)]
DAYS = [(45, 45, 1), (60, inf, 1)]


def rows(data):
    return sorted(zip(data.lower, data.upper, data.weight, strict=True))


READ = [
    ("hours,Result\n5,F\n9,P", {}, ONE_EACH),
    ("hours,Mode\n5,B\n9,C", {}, [(5, 5, 1), (9, 9, 1)]),
    ("hours,status,Policies\n5,F,2\n9,S,30", {}, COUNTED),
    ("Sold,Failed\n2021-01-01,2021-02-15\n2021-01-01,9999-12-31", {"until": "2021-03-02"}, DAYS),
    ("hours,Suspended flag\n5,no\n9,yes", {}, ONE_EACH),
    ("hours,Status (1 = censored)\n5,0\n9,1", {}, ONE_EACH),
    ("hours,Verdict\n5,FAILED\n9,Passed", {}, ONE_EACH),
    ("hours,Cause\n5,Seal\n9,Still running", {}, ONE_EACH),
    ("hours,Date failed\n5,2020-01-03\n9,", {}, ONE_EACH),
    ("hours,Failed\n5,X\n9,", {}, ONE_EACH),
    ("hours,Suspended\n5,\n9,✓", {}, ONE_EACH),
    ("hours,Broke\n5,y\n9,", {"event": "Broke", "failed": "y"}, ONE_EACH),
    ("hours,status,No. of units\n5,F,2\n9,S,30", {}, COUNTED),
    ("hours,status,Weight (kg),Frequency [kHz]\n5,F,2,4\n9,S,30,4", {}, ONE_EACH),
    ("week,status,age\n5,1,61\n9,0,48", {}, ONE_EACH),
    ("T (K),Life,Down time,status\n300,5,1,1\n320,9,2,0", {}, ONE_EACH),
    ("t,Failures,Withdrawn\n5,2,\n9,0,30", {}, COUNTED),
    ("Failure times,Suspension times\n5,9\n,9", {}, [*ONE_EACH, (9, inf, 1)]),
    ("Failures,Qty,Suspensions,Qty\n5,2,9,30", {}, COUNTED),
    ("Last inspected,Time,State\n0,2,F\n2,4,F\n4,6,S", {}, BOUNDED),
    ("lower,upper,type\n,2,Left\n2,4,Interval\n6,,Right", {}, BOUNDED),
    ("Hours from,Hours to\nNA,2\n2,4\n6,*", {}, BOUNDED),
    ("cycles\n<2\n5\n>1e6\n12+", {}, [(0, 2, 1), (5, 5, 1), (12, inf, 1), (1e6, inf, 1)]),
    ("life;status\n300 min;F\n9,0 h;S", {"unit": "h"}, ONE_EACH),
    ("life\n5 hrs\n9 hrs+", {}, ONE_EACH),
    ("  time   status\n     5        F\n     9        S", {}, ONE_EACH),
    ('"time" "status"\n"1" 5 TRUE\n"2" 9 FALSE', {}, ONE_EACH),
    ("Failure times\n1 200\n3 400", {}, [(1200, 1200, 1), (3400, 3400, 1)]),
    ("duration,status\n5:00:00,F\n0 days 09:00:00,S", {}, ONE_EACH),
    ("Start date,End date\n01/01/2021,15/02/2021\n01/01/2021,", {"until": "2021-03-02"}, DAYS),
    ("Sold,Claimed\n1/1/21,2/15/21\n1/1/21,", {"until": dt.date(2021, 3, 2)}, DAYS),
    ("Installed,Failed\n1 Jan 2021,15-Feb-21\n1 Jan 2021,", {"until": "2021-03-02"}, DAYS),
    ("Start date,End date,status\n44197,44242,F\n44197,44257,S", {}, DAYS),
    ("a,b,c\n2021-01-01,2021-02-15,\n2021-01-01,,2021-03-02",
     {"start": "a", "end": "b", "until": "c"}, DAYS),
    ("start,end\n2021-01-01T00:00+01:00,2021-01-01T04:00Z", {"unit": "hours"}, [(5, 5, 1)]),
    ("start,end\n01.02.2021,01.03.2021", {"dayfirst": False}, [(1, 1, 1)]),
    (workbook(A=[["t", "status"], [dt.time(5), "F"], [dt.timedelta(hours=9), "S"]]), {}, ONE_EACH),
]  # fmt: skip


@pytest.mark.parametrize(("text", "options", "expected"), READ, ids=range(len(READ)))
def test_what_can_mean_one_thing_is_read_in_silence(text, options, expected):
    assert_allclose(rows(read(text, **options)), expected, 1e-13)


DOUBTED = {
    "'Defekt' is not used": "hours,Defekt\n5,ja\n9,nein",
    "'Note' is not used": "hours,Note\n5,cracked\n9,was still running in May",
    "'Ende' is not used": "hours,Ende\n5,Bruch\n9,Abbruch\n7,Bruch\n9,Abbruch",
    "'Number of pumps'.*count": "hours,status,Number of pumps\n5,F,2\n9,S,30",
    "'At risk'": "hours,status,At risk\n5,F,20\n9,S,19",
    "'Age at install'.*entry": "hours,status,Age at install\n5,F,2\n9,S,3",
    "'Engine'.*several rows": "Engine,hours\nA,5\nA,9\nB,3",
    "'Unit'.*unit of each time": "life,Unit\n5,h\n9,days",
    "'weight' is read as the count": "hours,status,weight\n5,F,72.5\n9,S,81",
    "'surv' could hold": "surv,status,age\n5,1,61\n9,0,48\n4,1,70",
    "'Mean', is read as a unit": "Name,hours\nA,5\nB,9\nMean,100",
    "sum of the others": "hours\n1\n2\n4\n8\n15",
}


@pytest.mark.parametrize("message", DOUBTED)
def test_what_is_left_aside_but_could_matter_is_named(message):
    with pytest.warns(UserWarning, match=message):
        read(DOUBTED[message])


def test_totals_are_left_out_but_a_grade_called_average_is_not():
    with pytest.warns(UserWarning, match="sums up") as caught:
        data = read("Unit,hours,status\nA,5,F\nB,9,S\nTotal,14,\nAverage:,7,")
    assert rows(data) == ONE_EACH and len(caught) == 2
    assert len(read("Grade,hours\nAverage,5\nGood,9\nAverage,7\nPoor,5")) == 4


REFUSED = [
    ("hours,Censor code\n5,0\n9,1", {}, "failed or censored"),
    ("hours,at risk,failures\n5,20,2\n9,18,3", {}, "'at risk'"),
    ("hours,status\n5+,F\n9,S", {}, "contradicts the mark on the time in line 2"),
    ("life\n5 h\n9 km", {}, "one unit"),
    ("hours\n5\n9", {"unit": "days"}, "no unit of time"),
    ("start,end\n01/02/2021,03/04/2021", {}, "day or the month first.*dayfirst"),
    ("start,end\n13/02/2021,03/14/2021", {}, "one way"),
    ("start,end\n2021-01-01,2021-02-30", {}, "not a date"),
    ("start,end\n2021-03-01,2021-02-01", {}, "before the start"),
    ("start,end\n2021-01-01,2021-02-01\n2021-01-01,", {}, "Line 3.*until"),
    ("start,end\n1,5\n2,7", {"start": "start", "end": "end"}, "holds none.*entry"),
    ("hours,status\n5,2\n9,NA\n7,1", {"failed": 2}, "Line 3.*NA"),
    ("hours,status\n5,1\n,0\n,0", {"skip_incomplete": True}, "still running"),
    (workbook(A=[["lower", "upper"], [1, 2], [2, "#N/A"]]), {}, "Line 3.*#N/A"),
    (workbook(A=[["g", "time"], ["a", 2], ["#REF!", 3]]), {"by": "g"}, "#REF!"),
]


@pytest.mark.parametrize(("text", "options", "message"), REFUSED, ids=[x[2] for x in REFUSED])
def test_what_could_mean_two_things_is_refused(text, options, message):
    with pytest.raises(jh.DataError, match=message):
        read(text, **options)


def test_a_failed_value_that_occurs_nowhere():
    with pytest.warns(UserWarning, match="never holds 'Sael'"):
        read("hours,status\n5,Wear\n9,Seal", failed=["Wear", "Sael"])


def edited(change):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["g", "lower", "upper"], ["a", 1, 2], ["a", 2, 3], ["b", 3, 4]]:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return file.getvalue()


def test_merged_hidden_and_far_cells():
    assert read(edited(lambda x: x.merge_cells("A2:A3")), by="g").groups == ("a", "b")
    for cells in ("C2:C3", "B3:C3"):
        with pytest.raises(jh.DataError, match=r"Line 3.*merged"):
            read(edited(lambda x, cells=cells: x.merge_cells(cells)))
    with pytest.warns(UserWarning, match="1 hidden rows, from row 3"):
        read(edited(lambda x: setattr(x.row_dimensions[3], "hidden", True)))
    assert len(read(edited(lambda x: setattr(x["XFD900000"], "number_format", "0.0")))) == 3
    with pytest.raises(jh.DataError, match="spans over"):
        read(edited(lambda x: x.cell(900_000, 16_000, 1)))


def test_a_formula_that_was_never_calculated_matters_only_where_it_is_used():
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        page = book.add_worksheet()
        for i, row in enumerate([["time", "a", "b"], [5, 1, "=A2<7"], [9, 0, "=A3<7"]]):
            page.write_row(i, 0, row)
    assert rows(read(file.getvalue(), event="a")) == ONE_EACH
    with pytest.raises(jh.DataError, match="formula"):
        read(file.getvalue(), event="b")


def test_frames_and_parquet_with_dates():
    start = pd.to_datetime(["2021-01-01"] * 2)
    frame = pd.DataFrame({"installed": start, "failed": pd.to_datetime(["2021-02-15", None])})
    for source in (frame, pl.from_pandas(frame), io.BytesIO(frame.to_parquet())):
        data = jh.read(source, until=np.datetime64("2021-03-02"))
        assert rows(data) == DAYS and "in days" in data.origin


def test_timedeltas():
    hours = [dt.timedelta(hours=36), dt.timedelta(hours=6)]
    for column in (hours, np.array(hours, "m8[ns]"), pd.Series(hours), pl.Series(hours)):
        assert_array_equal(jh.Lifetimes(column, unit="days").time, [1.5, 0.25])
        with pytest.raises(jh.DataError, match="unit="):
            jh.Lifetimes(column)


def test_a_table_of_timedeltas():
    frame = pd.DataFrame({"time": pd.to_timedelta([36, 6], unit="h"), "status": [1, 0]})
    for table in (frame, pl.from_pandas(frame), io.BytesIO(frame.to_parquet())):
        assert rows(jh.read(table, unit="days")) == [(0.25, inf, 1), (1.5, 1.5, 1)]


def test_an_index_is_a_column_when_it_is_named():
    frame = pd.DataFrame({"t": [5, 9], "status": [1, 0]}).set_index("t")
    assert rows(jh.read(frame, time="t")) == ONE_EACH


@pytest.mark.parametrize("cells", [("2024-01-05", "2024-02-05"), ("1:30:00", "26:00:00")])
def test_dates_as_a_covariate_are_categories_with_a_warning(cells):
    text = "time,status,x\n5,1,{}\n9,0,{}".format(*cells)
    with pytest.warns(UserWarning, match="category of its own"):
        read(text, covariates="x")
    assert rows(read(text, covariates="C(x)")) == ONE_EACH


@pytest.mark.parametrize(
    ("line", "options"),
    [("{t!r},1,00{g}", {"by": "g"}), ("{c};{b};x", {}), ("{t!r}+,S,", {}), ("{t!r},{b},a\n", {})],
)
def test_a_long_file_reads_as_a_short_one_does(line, options, monkeypatch):
    times = np.random.default_rng(0).exponential(size=9000).tolist()
    lines = (
        line.format(t=t, c=str(t).replace(".", ","), g=i % 3, b=i % 2) for i, t in enumerate(times)
    )
    text = (
        "Trial\n\n"
        + "time,status,g\n".replace(",", line[3] if ";" in line else ",")
        + "\n".join(lines)
    )
    with monkeypatch.context() as patch:
        patch.delattr(tables.header, "columns_of")
        fast = read(text, **options)
    monkeypatch.setattr(tables, "_LONG", 10**9)
    slow = read(text, **options)
    assert_allclose([fast.lower, fast.upper], [slow.lower, slow.upper], 1e-15)
    assert fast.groups == slow.groups


def test_the_limit_on_cells_comes_before_any_parsing(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_CELLS", 1000)
    monkeypatch.delattr(sheets, "from_text")
    with pytest.raises(jh.DataError, match="spans over 1,000 cells"):
        read("time,n\n" + "," * 2000)


def test_writing_keeps_permissions_and_goes_through_a_pipe(tmp_path):
    (path := tmp_path / "model.json").touch(0o640)
    jh.save(jh.Exponential(2.0), path)
    assert path.stat().st_mode & 0o777 == 0o640
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        jh.save(jh.Exponential(2.0), pipe)
        assert pipe.is_fifo() and reader.read() == path.read_bytes()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("hours,Cumulative failures\n1,2\n2,5", {}, "running total"),
        ("hours,status,Widgets\n1,F,1\n2,F,1\n3,S,30", {}, "count of units"),
        ("hours,status\n1,F\n2,S\n3,Failed", {"failed": "F"}, "'failed' is read as still"),
        ("hours,status\n1,1\n2,0\n3,2", {"cause": "status"}, "0 is read as a unit still"),
        ("Born,Entry date,Died\n1950-01-01,2000-01-01,2010-01-01", {}, "Entry date"),
        (
            "Installed,Failed,Scrapped\n2020-01-01,2021-01-01,\n2020-01-01,,2020-06-01",
            {"until": "2024-01-01"},
            "Scrapped",
        ),
    ],
)
def test_what_could_change_the_answer_is_named(text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(text, **options)


def test_failures_among_those_in_service_are_not_the_whole_fleet():
    with pytest.raises(jh.DataError, match="In service"):
        read("Month,Failures,In service\n1,2,100\n2,5,98")


FAILURES = [(5, 5, 1), (9, 9, 1)]
PLAIN = [
    ("hours,status\n5,F\n9,F", FAILURES),
    ("hours,censored\n5,F\n9,F", FAILURES),
    ("time,quantity,category\n5,2,F\n9,30,C", COUNTED),
    ("time,Type\n5,F\n9,S", ONE_EACH),
    ("Installed,Removed,Type\n2021-01-01,2021-02-15,F\n2021-01-01,2021-03-02,C", DAYS),
    ("specimen,smax,Ncycles,E\n1,310,5,38.4\n2,290,9,37.9", FAILURES),
    ("hours,E,status\n5,210,F\n9,205,S", ONE_EACH),
    ("hours,delta\n5,0.25\n9,1", FAILURES),
    ("Lebensdauer,Notes\n5,\n9,", FAILURES),
    ("Haltbarkeit,,Notes\n5,,\n9,,", FAILURES),
    ("hours,status,count,entry,censored,cycles,upper\n5,F\n9,S", ONE_EACH),
    ("hours,Result,status\n5,Fail,\n9,Pass,", ONE_EACH),
    ("hours,Suspended\n5,\n9,", FAILURES),
    ("Life,Stress,Status\nh,MPa,\n5,300,F\n9,280,S", ONE_EACH),
    ("Life,Status\n[h],[-]\n5,F\n9,S", ONE_EACH),
    ("Specimen,N,Result\n-,cycles,F/S\nA,5,F\nB,9,P", ONE_EACH),
    ("Life,Weight,Status\nhours,kg,\n5,3,F\n9,2,S", ONE_EACH),
    ("Trial,Rig A\nhours,cycles\n5,\n9,", FAILURES),
    (workbook(A=[["Life", "Status"], ["(h)"], [5, "F"], [9, "S"]]), ONE_EACH),
    ("installed,failed\n44197,44202\n44197,44206", FAILURES),
    ("Sold,Returned\n20210101,20210106\n20210101,20210110", FAILURES),
    ("Component,hours\nBearing,5\nBearing,9", FAILURES),
]


@pytest.mark.parametrize(("text", "expected"), PLAIN, ids=range(len(PLAIN)))
def test_a_table_with_one_plain_meaning_draws_no_question(text, expected):
    assert rows(read(text)) == expected


@pytest.mark.parametrize("names", [("Age", "totalmiles"), ("odometer", "ncycles"), ("t", "ndays")])
def test_a_count_of_use_does_not_displace_a_usual_name_for_the_times(names):
    with pytest.warns(UserWarning, match=f"read from '{names[0]}', but '{names[1]}'"):
        assert rows(read(",".join(names) + "\n5,12.5\n9,50")) == FAILURES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hours,status\n5,\n9,", "empty in every row"),
        ("hours,Temp unit\n5,F\n9,C", "looks like a status"),
        ("Hours,Result\n,Fail\n5,Fail\n9,Pass", "Line 2.*empty"),
        ("Hours,Result\nabout 7,Fail\n5,Pass\n9,Pass", "Line 2.*'about 7'"),
        ("Std,Erg\n,Fail\n,Pass\n5,Fail\n9,Pass", "among: Std, Erg"),
        ("hours,status\n,F\n5,F\n9,S", "Line 2.*empty"),
        ("hours,age,status\n,61,F\n,48,S", "Line 2.*empty"),
    ],
)
def test_tables_that_only_look_plain(text, message):
    with pytest.raises(jh.DataError, match=message):
        read(text)


def test_a_row_of_units_is_used():
    data = read("Life,Entry,Stress\nh,min,MPa\n2,30,300\n3,0,280", covariates="Stress", unit="h")
    assert_array_equal([data.time, data.entry], [[2, 3], [0.5, 0]])
    assert_array_equal(data.covariates["Stress"], [300, 280])


@pytest.mark.parametrize("text", ["1 2\n3 4", "1;2\n3;4", "1\t2\n3\t4", "time;n\n1;2;3"])
def test_no_hint_about_commas_where_there_are_none(text):
    with pytest.raises(jh.DataError) as caught:
        read(text)
    assert "comma" not in str(caught.value)


@pytest.mark.parametrize(
    ("start", "hours"),
    [
        ("2024-03-01 12:00 UTC+01:00", 13),
        ("2024-03-01 12:00 GMT+0100", 13),
        ("2024-03-01 12:00 UTC-5", 7),
        ("01/03/2024 12:00 UTC+5:30", 17.5),
        ("Fri Mar 01 2024 12:00:00 GMT+0100 (Central European Standard Time)", 13),
        ("1 Mar 2024 12:00 +0100", 13),
        ("2024-03-01 12:00 CET", 13),
        ("2024-03-01 12:00:00 +0100 CET", 13),
        ("2024-03-01 12:00 UTC", 12),
    ],
)
def test_time_zones(start, hours):
    data = read(f"start,end\n{start},2024-03-02T00:00Z", unit="hours", dayfirst=True)
    assert data.time == hours


def test_a_zone_that_is_not_known_matters_only_beside_another():
    assert read("start,end\n2024-03-01 12:00 IST,2024-03-02 12:00 IST").time == 1
    with pytest.raises(jh.DataError, match="IST is not known"):
        read("start,end\n2024-03-01 12:00 IST,2024-03-02 12:00 UTC")


def test_a_date_with_no_zone_is_local_time():
    text = "start,end\n2024-03-01T00:00+09:00,\n2024-03-01T00:00+09:00,2024-03-01 06:00"
    assert_array_equal(read(text, until="2024-03-02", unit="hours").time, [24, 6])
    text = "start,end\n2024-03-31T00:00+01:00,\n2024-03-31T00:00+01:00,2024-03-31T12:00+02:00"
    with pytest.warns(UserWarning, match="no zone"):
        assert_array_equal(read(text, until="2024-04-01", unit="hours").time, [23, 11])
    start = pd.to_datetime(["2024-03-31"] * 2).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"installed": start, "failed": start + pd.to_timedelta(["1h", None])})
    for source in (frame, pl.from_pandas(frame)):
        assert_array_equal(jh.read(source, until="2024-04-01", unit="hours").time, [1, 23])


@pytest.mark.parametrize("start", ["15-Mar-70", "15/03/70", "15 March 70", '"Mar 15, 70"'])
def test_a_year_of_two_digits_has_one_century(start):
    assert read(f"start,end\n{start},1970-03-20").time == 5


@pytest.mark.parametrize("repeats", [1, 8000])
@pytest.mark.parametrize(
    ("name", "asked", "labels"),
    [
        ("part", "part", ("007", "7")),
        ("part", "part", ("1.1", "1.10")),
        ("part", "part", ("9100000000000000", "9100000000000001")),
        ("part", "part", ("1001", "1004A")),
        ("lot", "C(lot)", ("007", "7")),
        ("lot", "C(lot)", ("9100000000000000", "9100000000000001")),
        ("lot", "C(lot)", ("1001", "1004A")),
    ],
)
def test_labels_that_look_like_numbers_stay_apart(labels, name, asked, repeats):
    body = "{0},5.25\n{0},6.25\n{1},7.25\n".format(*labels) * repeats
    found = read(f"{name},hours\n{body}", covariates=asked).covariates[name]
    assert list(found[1:3]) == list(labels)


def test_numbers_that_may_be_labels_draw_a_warning():
    with pytest.warns(UserWarning, match=r"007 and 7 are read as one number.*C\(lot\)"):
        read("lot,hours\n007,5\n7,6", covariates="lot")
    volts = "volts,hours\n1.5,5\n1.50,6"
    assert list(read(volts, covariates="volts").covariates["volts"]) == [1.5, 1.5]
    with pytest.warns(UserWarning, match=r"1\.5 and 1\.50 are read as one level"):
        assert list(read(volts, covariates="C(volts)").covariates["volts"]) == [1.5, 1.5]
    lettered = read("lot,hours\nv1.1,5\nv1.10,6", covariates="C(lot)")
    assert list(lettered.covariates["lot"]) == ["v1.1", "v1.10"]


def test_a_census_of_passes_is_not_added_up():
    with pytest.raises(jh.DataError, match="falls as the deaths are counted"):
        read("cycles,pass,fail\n100,18,2\n200,15,3\n300,9,6")
