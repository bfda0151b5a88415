"""Logs of repairs, tables of exposure, and dates beside other columns, with rows worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_layouts import DAYS, rows
from test_reading import read

import jaxhaz as jh
from jaxhaz._data.lifetimes import records

inf = np.inf
DATED = (
    "Sold,Failed,{}\n2021-01-01,2021-02-15,12\n2021-01-01,2021-03-02,36\n2021-01-01,2021-04-01,8"
)


def test_a_first_unit_with_no_end_date_is_not_the_header():
    text = "Installed,Removed\n2021-01-01,\n2021-01-01,2021-02-15\n2021-01-01,2021-02-15"
    assert rows(read(text, until="2021-03-02")) == [DAYS[0], *DAYS]


@pytest.mark.parametrize("name", ["Warranty months", "Hours per day", "Length km", "Design life"])
def test_a_term_or_a_rate_is_not_taken_for_the_lives(name):
    assert read(DATED.format(name)).time.tolist() == [45, 60, 90]


def test_times_beside_dates():
    assert read(DATED.format("Operating hours")).time.tolist() == [12, 36, 8]
    assert read(DATED.format("Operating hours"), until="2022-01-01").time.tolist() == [45, 60, 90]
    with pytest.warns(UserWarning, match="'Sold' and 'Failed' give others"):
        read(DATED.format("Shipping days"))
    agreeing = DATED.format("Days of use").replace(",8", ",70")
    assert read(agreeing).time.tolist() == [12, 36, 70]


def test_planned_removals_are_not_counted_as_failures_in_silence():
    text = (
        "Installed,Removed,Type\n2021-01-01,2021-02-15,Unscheduled\n"
        "2021-01-01,2021-03-02,Scheduled\n2021-01-01,,"
    )
    with pytest.warns(UserWarning, match="'Type'.*reason for removal"):
        read(text, until="2021-03-02")
    assert rows(read(text, until="2021-03-02", event="Type", failed="Unscheduled")) == [
        *DAYS, DAYS[1],
    ]  # fmt: skip


def test_ages_at_inspection_are_not_read_as_exact_in_silence():
    with pytest.warns(UserWarning, match="only found then"):
        read("Age at inspection,Failed,Not failed\n400,2,39\n1000,4,49")


def runs(data):
    return list(zip(data.entry, data.time, data.event, strict=True))


HISTORY = [(0, 45, True), (45, 59, True), (59, 90, False), (0, 90, False)]
LOGS = {
    "ages": ("Pump,Days,Failed\na,59,1\na,45,1\na,90,0\nb,90,0", None),
    "gaps": ("Pump,Days since last failure,Failed\na,45,1\nb,90,0\na,14,1\na,31,0", None),
    "dates of failure": (
        "Pump,Installed,Failure date\na,2021-01-01,2021-02-15\na,2021-01-01,2021-03-01\n"
        "b,2021-01-01,",
        "2021-04-01",
    ),
    "runs with a pause": (
        "Pump,Installed,Removed\na,2020-12-30,2021-02-13\na,2021-03-01,\n"
        "a,2021-02-15,2021-03-01\nb,2021-01-01,",
        "2021-04-01",
    ),
}


@pytest.mark.parametrize("layout", LOGS)
def test_every_layout_of_a_log_gives_the_same_history(layout):
    text, until = LOGS[layout]
    assert runs(read(text, system="Pump", until=until)) == HISTORY
    # Another site has pumps of the same names.
    head, *lines = text.splitlines()
    both = "\n".join([f"Site,{head}", *(f"{site},{x}" for site in "NS" for x in lines)])
    sites = read(both, system="Pump", until=until, by="Site")
    assert runs(sites["N"]) == runs(sites["S"]) == HISTORY


DOUBTED = {
    "watched no longer": "Pump,Installed,Failure date\na,2021-01-01,2021-02-15",
    "rise and fall": "Pump,Hours\n" + "\n".join(f"a,{x}" for x in (50, 20, 70, 10, 40, 30, 60)),
    "outages": "Pump,Start,End\na,2021-01-01,2021-01-02\na,2021-06-01,2021-06-03",
}


@pytest.mark.parametrize("message", DOUBTED)
def test_a_log_that_could_mean_something_else_is_doubted(message):
    with pytest.warns(UserWarning, match=message):
        read(DOUBTED[message], system="Pump")


def test_runs_that_overlap_are_refused():
    text = "Pump,Installed,Removed\na,2021-01-01,2021-03-01\na,2021-02-01,2021-04-01"
    with pytest.raises(jh.DataError, match=r"starts again.*line 3"):
        read(text, system="Pump")


def bands(data):
    columns = records(data).columns
    return np.stack([columns.lower, columns.upper, columns.deaths, columns.exposure], 1)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Age,Deaths,Policy years\n60,3,100\n65,4,50", {}),
        ("Age,Deaths,Person-years at risk\n60,3,100\n65,4,50", {}),
        ("Age (years),Deaths,Exposure (months)\n60,3,1200\n65,4,600", {}),
        ("Age in years,Deaths,Person months\n60,3,1200\n65,4,600", {}),
        ("Age (months),Deaths,Exposure\n720,3,1200\n780,4,600", {"unit": "years"}),
        ("Age from,Age to,Deaths,Exposure\n60,64,3,100\n65,69,4,50", {}),
        ("Age from,Age to,Deaths,Exposure\n60,65,3,100\n65,70,4,50", {}),
        ("Age (midpoint),Deaths,Exposure\n62.5,3,100\n67.5,4,50", {}),
    ],
)
def test_every_layout_of_exposure_gives_the_same_bands(text, options):
    assert_allclose(bands(read(text, **options)), [[60, 65, 3, 100], [65, 70, 4, 50]])


def test_the_first_and_the_last_band():
    expected = [[0, 1, 9, 10], [1, 5, 2, 40], [5, 9, 3, 30]]
    for text in (
        "Age,Deaths,Exposure\n<1,9,10\n1,2,40\n5+,3,30",
        "Age from,Age to,Deaths,Exposure\n0,0,9,10\n1,4,2,40\n5,,3,30",
    ):
        with pytest.warns(UserWarning, match="open last band"):
            assert_allclose(bands(read(text)), expected)


def test_a_table_of_exposure_with_something_missing():
    with pytest.raises(jh.DataError, match="no start in line 2"):
        read("Age from,Age to,Deaths,Exposure\n,64,3,100\n65,69,4,50")
    with pytest.warns(UserWarning, match="only the deaths are read"):
        read("Age from,Age to,Deaths,Policy years\n60,65,3,\n65,70,4,")


def test_bands_that_are_named_by_their_ends():
    data = read("Age,Deaths,Exposure\n<20,5,1000\n<40,9,900\n<70,20,800")
    assert bands(data)[:, :2].tolist() == [[0, 20], [20, 40], [40, 70]]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("Hours,Failures,Suspensions,Unit hours\n5,3,0,15\n9,0,2,18", {"time": "Hours"}, [5, 9]),
        ("Exposure time (h),Age of sample (days),Failures\n5,28,3\n9,7,4", {}, [5, 9]),
        ("Week,Minutes per edge,Status\n1,5,F\n2,9,S", {}, [5, 9]),
        ("Pump,Hours since last overhaul\na,5\na,9", {"system": "Pump"}, [5, 9]),
        ("Pump,Cumulative time between failures\na,5\na,9", {"system": "Pump"}, [5, 9]),
        ("Pump,TBF\na,5\na,9", {"system": "Pump"}, [5, 14]),
    ],
)
def test_names_that_only_resemble_an_exposure_a_rate_or_a_gap(text, options, times):
    assert read(text, **options).time.tolist() == times


def test_an_exposure_whose_unit_may_not_be_that_of_the_ages():
    with pytest.warns(UserWarning, match="ages are read as months"):
        read("Age,Deaths,Person months\n60,3,1200\n65,4,600")
    assert read("Age,Policy years,Deaths\n60,3,1\n65,4,0").time.tolist() == [3, 4]


@pytest.mark.parametrize("names", ["x,l(x),d(x),e(x)", "Age,Alive,Deaths,Life expectancy"])
def test_a_life_table_with_its_expectations(names):
    data = read(f"{names}\n0,100,10,7.5\n1,90,5,7.3\n2,85,15,6.7")
    assert rows(data) == [(0, 1, 10), (1, 2, 5), (2, 3, 15), (3, inf, 70)]
