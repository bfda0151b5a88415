"""A census counts one cohort again and again. Each expected row is (lower, upper, count)."""

import numpy as np
import pytest
from test_layouts import rows
from test_reading import read

import jaxhaz as jh

inf = np.inf
DAYS, ALIVE = [0, 4, 8, 12, 16, 20], [20, 19, 16, 9, 3, 0]
DEATHS = {
    "since the last visit": [0, 1, 3, 7, 6, 3],
    "so far": [0, 1, 4, 11, 17, 20],
    "before the next visit": [1, 3, 7, 6, 3, 0],
    "blank at the start": ["", 1, 3, 7, 6, 3],
}
COHORT = [(0, 4, 1), (4, 8, 3), (8, 12, 7), (12, 16, 6), (16, 20, 3)]


def table(heading, *columns):
    return "\n".join([heading, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def units(data):
    return [row for row in rows(data) if row[2]]


@pytest.mark.parametrize("way", DEATHS)
@pytest.mark.parametrize(
    "heading",
    ["day,alive,dead", "Hours,Working,Failed", "day,Number alive,Deaths", "day,larvae,deaths"],
)
def test_a_census_is_one_cohort(heading, way):
    assert units(read(table(heading, DAYS, ALIVE, DEATHS[way]))) == COHORT


def test_the_first_and_the_last_visit_may_be_absent():
    data = read(table("day,alive,dead", DAYS[1:-1], ALIVE[1:-1], DEATHS["so far"][1:-1]))
    assert units(data) == [*COHORT[:-1], (16, inf, 3)] and not data.entry.any()


def test_few_deaths_are_not_taken_for_rounding():
    data = read("day,survivors,deaths\n0,10,0\n1,9,1\n2,8,1\n3,6,2")
    assert units(data) == [(0, 1, 1), (1, 2, 1), (2, 3, 2), (3, inf, 6)]


def test_the_living_alone():
    assert units(read(table("day,alive", DAYS, ALIVE))) == COHORT


def test_several_cohorts():
    text = "tank,day,alive,dead\nA,0,10,0\nB,0,8,0\nA,4,7,3\nB,4,7,1\nA,8,2,5\nB,8,5,2"
    assert units(read(text, by="tank")[1]) == [(0, 4, 1), (4, 8, 2), (8, inf, 5)]
    with pytest.raises(jh.DataError, match="by='tank'"):
        read(text)
    with pytest.raises(jh.DataError, match="several cohorts"):
        read("day,alive,dead\n0,20,0\n4,19,1\n8,16,3\n0,10,0\n4,8,2\n8,5,3")


def test_two_units_no_deaths_and_withdrawals():
    assert units(read("day,alive,dead,total\n0,2,0,2\n4,1,1,2\n8,0,2,2")) == [(0, 4, 1), (4, 8, 1)]
    with pytest.warns(UserWarning, match="survivors="):
        read("day,alive,dead\n0,20,0\n4,20,0\n8,20,0")
    with pytest.raises(jh.DataError, match="withdrawals"):
        read("day,alive,dead,lost\n0,20,0,0\n4,18,1,1\n8,15,3,0\n12,6,7,2")


@pytest.mark.parametrize(
    "text",
    [
        table("day,alive,dead", DAYS, ALIVE, [0, 1, 3, 5, 6, 3]),
        "hours,passed,failed\n500,29,1\n1000,27,3\n1500,24,6",
        "from,to,alive,dead\n0,4,20,1\n4,8,19,3\n8,12,16,7",
    ],
)
def test_what_may_be_a_census_is_not_added_up(text):
    with pytest.raises(jh.DataError, match="survivors="):
        read(text)


def test_counts_of_other_units_at_each_age():
    text = "month,failed,running\n1,7,218\n2,11,200\n3,7,186"
    with pytest.warns(UserWarning, match="survivors="):
        assert read(text).weight.sum() == 629
    assert read(text, survivors="none").weight.sum() == 629
    assert read("hours,failed,running\n1,2,0\n2,3,1\n3,1,14").weight.sum() == 21
