"""Nevada charts. Each expected row is (lower, upper, count), worked out by hand."""

import datetime as dt
import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from test_layouts import rows
from test_reading import read, workbook

import jaxhaz as jh
from jaxhaz._files import tables

inf = np.inf
PATH = Path(__file__).parent / "data" / "nevada_chart.csv"
CHART = PATH.read_text()
EXPECTED = [(0, 1, 7), (1, 2, 11), (1, inf, 218), (2, 3, 7), (2, inf, 241), (3, inf, 186)]


def cells(a, b, c, d):
    return [["Period", "Shipped", b, c, d], [a, 200, 2, 5, 7], [b, 250, None, 3, 6],
            [c, 220, None, None, 2]]  # fmt: skip


def text(table, separator=","):
    return "\n".join(separator.join("" if x is None else str(x) for x in row) for row in table)


def test_the_sample_and_how_it_was_read():
    data = jh.read(PATH)
    assert rows(data) == EXPECTED
    assert "Nevada chart" in data.origin
    assert "age in months, where age 1 is the period after shipment" in data.origin


PERIODS = [
    ("November", "December", "January", "February"),
    ("Okt", "Nov", "Dez", "Jan"),
    ("Nov-23", "Dec-23", "Jan-24", "Feb-24"),
    ("Dec 2023", "Jan 2024", "Feb 2024", "Mar 2024"),
    ("2023-11", "2023-12", "2024-01", "2024-02"),
    ("11/2023", "12/2023", "1/2024", "2/2024"),
    (202311, 202312, 202401, 202402),
    ("Q3 2023", "Q4 2023", "Q1 2024", "Q2 2024"),
    ("Q4", "Q1", "Q2", "Q3"),
    ("2020-W52", "2020-W53", "2021-W01", "2021-W02"),
    ("Week 51", "Week 52", "Week 1", "Week 2"),
    ("01/01/2024", "01/02/2024", "01/03/2024", "01/04/2024"),
    ("12/1/2023", "1/1/2024", "2/1/2024", "3/1/2024"),
    ("31.01.2024", "29.02.2024", "31.03.2024", "30.04.2024"),
    (dt.date(2024, 1, 1), dt.date(2024, 2, 1), dt.date(2024, 3, 1), dt.date(2024, 4, 1)),
    (dt.date(2024, 1, 1), dt.date(2024, 1, 8), dt.date(2024, 1, 15), dt.date(2024, 1, 22)),
    (dt.date(2024, 1, 1), dt.date(2024, 1, 29), dt.date(2024, 2, 26), dt.date(2024, 3, 25)),
    (45292, 45323, 45352, 45383),
    (1, 2, 3, 4),
    (0, 1, 2, 3),
    (11, 12, 1, 2),
    (12, 1, 2, 3),
    (2020, 2021, 2022, 2023),
]


@pytest.mark.parametrize("names", PERIODS, ids=[str(x[:2]) for x in PERIODS])
def test_periods_by_month_date_or_number(names):
    table = cells(*names)
    for content in (text(table), text(table, ";"), workbook(Notes=[["Read me"]], Chart=table)):
        assert rows(read(content)) == EXPECTED


LAYOUTS = {
    "own period": "Month,Sold,Jan,Feb,Mar\nJan,200,2,5,7\nFeb,250,,3,6\nMar,220,,,2",
    "own period, blank": "Month,Sold,Jan,Feb,Mar,Apr\nJan,200,,2,5,7\nFeb,250,,,3,6\nMar,220,,,,2",
    "own period, numbered": "Period,Sold,1,2,3\n1,200,2,5,7\n2,250,,3,6\n3,220,,,2",
    "zeros": "Month,Sold,Feb,Mar,Apr\nJan,200,2,5,7\nFeb,250,0,3,6\nMar,220,0,0,2",
    "dashes": "Month,Sold,Feb,Mar,Apr\nJan,200,2,5,7\nFeb,250,-,3,6\nMar,220,\u2013,-,2",
    "totals": "Month,Sold,Feb,Mar,Apr,Total,Surviving\nJan,200,2,5,7,14,186\nFeb,250,,3,6,9,241\n"
    "Mar,220,,,2,2,218\nTotal,670,2,8,15,25,645",
    "bare total": CHART + ",670,2,8,15",
    "title and note": "Warranty returns\nPump,7\n\n" + CHART + "\nSource: the service desk",
    "two rows of heading": CHART.replace("Month,Shipments,", "Month,Shipments,Returns\n,,"),
    "count first": "Quantity in service,Date in service,Feb,Mar,Apr\n200,Jan,2,5,7\n250,Feb,,3,6\n"
    "220,Mar,,,2",
    "newest first": "Month,Sold,Feb,Mar,Apr\nMar,220,,,2\nFeb,250,,3,6\nJan,200,2,5,7",
    "unknown names": CHART.replace("Month,Shipments", "Monat,Menge"),
    "no corner": CHART.replace("Month,", ","),
    "worded": CHART.replace("Feb,Mar,Apr", "Feb returns,Mar returns,Apr returns"),
    "just shipped": CHART + "Apr,300,,,",
    "not yet shipped": CHART + "Apr,,,,",
    "sums of returns": CHART + "Returns,,2,8,15",
    "numbered, zeros": "Month,Units,2,3,4\n1,200,2,5,7\n2,250,0,3,6\n3,220,0,0,2",
    "any weekday": "Date,Sold,2024-01-07,2024-01-14,2024-01-21\n2024-01-02,200,2,5,7\n"
    "2024-01-10,250,,3,6\n2024-01-19,220,,,2",
    "reversed": "Apr,Mar,Feb,Shipments,Month\n7,5,2,200,Jan\n6,3,,250,Feb\n2,,,220,Mar",
    "reversed, numbered": "4,3,2,Shipments,Month\n7,5,2,200,1\n6,3,,250,2\n2,,,220,3",
    "two lots": CHART.replace("Jan,200,2,5,7", "Jan,150,2,1,3\nJan,50,0,4,4"),
    "ages": "Month,Sold,1,2,3\nJan,200,2,5,7\nFeb,250,3,6,\nMar,220,2,,",
    "ages, numbered": "Period,Sold,1,2,3\n1,200,2,5,7\n2,250,3,6,\n3,220,2,,",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_one_chart(name):
    assert rows(read(LAYOUTS[name])) == EXPECTED


def test_frames():
    frame = pd.read_csv(PATH)
    for source in (frame, frame.set_index("Month"), pl.read_csv(PATH)):
        assert rows(jh.read(source)) == EXPECTED
    assert rows(read(frame.to_parquet())) == EXPECTED


def test_thousands_blanks_and_a_month_with_no_shipment():
    data = read('Month,Sold,Feb,Mar,Apr\nJan,"1,200",2,,7\nMar,"2,000",,,1')
    assert rows(data) == [(0, 1, 3), (1, inf, 1999), (2, 3, 7), (3, inf, 1191)]


@pytest.mark.parametrize("yearless", [True, False])
def test_a_chart_of_several_years(yearless, monkeypatch):
    form = "%b" if yearless else "%Y-%m-%d"
    months = pd.period_range("2020-01", periods=31, freq="M").strftime(form)
    table = [["Month", "Sold", *months[1:]]]
    table += [[months[i], 100, *[None] * i, *[1] * (30 - i)] for i in range(30)]
    monkeypatch.setattr(tables, "_LONG", 10**9 if yearless else 1500)
    failed = [(k - 1, k, 31 - k) for k in range(1, 31)]
    assert rows(read(text(table))) == sorted(failed + [(k, inf, 100 - k) for k in range(1, 31)])


def test_a_chart_for_each_product():
    chart = "Model,Month,Sold,Feb,Mar\nA,Jan,10,1,2\nA,Feb,20,,3\nB,Jan,30,4,0\nB,Feb,40,,0"
    data = read(chart, by="Model")
    assert data.groups == ("A", "B")
    assert rows(data[1]) == [(0, 1, 4), (1, inf, 40), (2, inf, 26)]


REFUSED = {
    "Line 4, column 'Feb'.*before they were shipped": CHART.replace("220,,", "220,1,"),
    "Line 3.*period in which they were shipped": CHART.replace("250,,", "250,1,"),
    "Line 2.*14 units came back, but only 10": CHART.replace("200", "10"),
    "skip or repeat": CHART.replace("Apr", "May"),
    "before 'Feb' are not in the chart": CHART.replace("Jan", "Nov"),
    "Line 3.*'Fbe' is not a period": CHART.replace("\nFeb", "\nFbe"),
    "-3 is no count": CHART.replace(",3,", ",-3,"),
    "0.5 is no count": CHART.replace(",3,", ",0.5,"),
    "Line 3.*number of units shipped": CHART.replace("250", ""),
    "no column counts the units shipped": "Month,Feb,Mar,Apr\nJan,2,5,7\nFeb,,3,6\nMar,,,2",
    "Transpose": "Month,Jan,Feb,Mar\nShipments,200,250,220\nFeb,2,,\nMar,5,3,\nApr,7,6,2",
    "cumulative": "Cumulative returns\n" + CHART,
    "age that each": "Month,Sold,1,2,3\nJan,200,2,5,7\nFeb,250,3,6,0\nMar,220,2,0,0",
    "every period a row": "Month,Sold,1,2,3\nJan,200,2,5,7\nFeb,250,3,,\nMar,220,,,",
    "all one way": "Month,Sold,1,2,3\nJan,200,2,5,7\nFeb,250,0,3,6\nMar,220,0,0,2",
    "period of each shipment": "Shipments,Feb,Mar\n200,2,5\n250,,3",
    "different lengths": "Month,Sold,Q1 2024,Q2 2024\nJan 2024,9,1,1\nFeb 2024,9,1,1",
    "Line 2 has more cells": CHART.replace("200", "1,200"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_faulty_charts(message):
    with pytest.raises(jh.DataError, match=message):
        read(REFUSED[message])


def test_options_that_do_not_apply():
    with pytest.raises(jh.DataError, match="Nevada chart"):
        read(CHART, unit="days")


def test_doubts_are_named():
    with pytest.warns(UserWarning, match="from 'May' on are blank"):
        assert rows(read(CHART.replace("Apr", "Apr,May,Jun"))) == EXPECTED
    with pytest.warns(UserWarning, match="'Aprl' is not used"):
        read(CHART.replace("Apr", "Aprl"))
    with pytest.warns(UserWarning, match="that period is read as age 1"):
        data = read("Month,Sold,Jan,Feb\nJan,10,0,2\nFeb,20,0,0")
    assert rows(data) == [(1, 2, 2), (1, inf, 20), (2, inf, 8)]


@pytest.mark.parametrize(
    "table",
    [
        "week,n,Q1,Q2\n5,2,4,4\n9,3,1,5",
        "hours,sales,P1,P2\n5,80,4,4\n9,70,1,5",
        "time,event,m1,m2\n5,1,4,4\n9,0,,5",
        "id,lower,upper\nP1,5,8\nP2,9,",
    ],
)
def test_other_tables_are_not_charts(table):
    assert list(jh.read(io.StringIO(table)).time) == [5, 9]


def test_returns_past_the_warranty_are_unseen():
    head, body = (
        "Month,Sold,Feb,Mar,Apr,May\n",
        "Jan,100,8,9,{0},{0}\nFeb,100,,7,9,{0}\nMar,100,,,6,8\n",
    )
    with pytest.warns(UserWarning, match="past age 2 is blank"):
        assert rows(read(head + body.format(""))) == [(0, 1, 21), (1, 2, 26), (2, inf, 253)]
    with pytest.warns(UserWarning, match="No unit came back past age 2"):
        assert (4, inf, 83) in rows(read(head + body.format("0")))


def by_age(padding, shipments, order=1, returns=5):
    lines = [
        f"2023-{i + 1:02},1000," + ",".join([str(returns)] * (12 - i) + [padding] * i)
        for i in range(shipments)
    ]
    return "\n".join(["Month,Shipped," + ",".join(map(str, range(1, 13))), *lines[::order]])


@pytest.mark.parametrize(("shipments", "order"), [(12, 1), (12, -1), (9, 1), (9, -1)])
def test_zeros_for_the_ages_still_to_come_are_refused(shipments, order):
    running = [x[0] for x in rows(read(by_age("", shipments, order))) if x[1] == inf]
    assert running == list(range(13 - shipments, 13))
    with pytest.raises(jh.DataError, match="ages still to come"):
        read(by_age("0", shipments, order))


def test_a_few_such_zeros_are_doubted_and_a_full_chart_is_read():
    with pytest.warns(UserWarning, match="watched to age 12"):
        read(by_age("0", 4, returns=1))
    assert rows(read(by_age("1", 9)))[-1][:2] == (12, inf)
    good_first_lot = "Month,Shipments,1,2,3,4\nJan,900,0,1,0,0\nFeb,900,9,8,9,7\nMar,900,9,9,7,8"
    assert rows(read(good_first_lot))[-1] == (4, inf, 2633)


def test_a_quarter_among_months_is_their_total():
    table = cells("Jan 2024", "Feb 2024", "Mar 2024", "Apr 2024")
    assert rows(read(text([*table, ["Q1 2024", 670, 2, 8, 15]]))) == EXPECTED
    assert rows(read(text([table[0], ["Q1", 670, 2, 8, 15], *table[1:]]))) == EXPECTED
    with pytest.raises(jh.DataError, match=r"Line 5.*quarter among months"):
        read(text([*table, ["Q1 2024", 600, 2, 8, 15]]))


def test_october_is_not_january_once_it_is_a_number():
    for months in (
        ("2022.08", "2022.09", "2022.10", "2022.11"),
        ("2022.10", "2022.11", "2022.12", "2023.01"),
    ):
        assert rows(jh.read(pd.read_csv(io.StringIO(text(cells(*months)))))) == EXPECTED
    assert rows(read(text(cells("2022.11", "2022.12", "2023.1", "2023.2")))) == EXPECTED


@pytest.mark.parametrize("title", ["Cumulative claims by month", "Cumulative field failures"])
def test_a_cumulative_title_is_refused(title):
    with pytest.raises(jh.DataError, match="cumulative"):
        read(f"{title}\n{CHART}")
