import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jaxhaz as jh
from jaxhaz import Lifetimes

inf, nan = np.inf, np.nan


@pytest.mark.parametrize("column", [list, tuple, np.array, jnp.array, pd.Series, pl.Series])
@pytest.mark.parametrize("event", [[1, 0, 1], [True, False, True], [1.0, 0.0, 1.0]])
def test_columns_of_every_library(column, event):
    data = Lifetimes(column([3, 5, 8]), column(event), weight=column([1, 2, 1]))
    assert_array_equal(data.lower, [3, 5, 8])
    assert_array_equal(data.upper, [3, inf, 8])
    assert_array_equal(data.weight, [1, 2, 1])


def test_numpy_input_is_neither_rounded_nor_shared():
    time = np.array([1 + 1e-12, 2.0])
    data = Lifetimes(time)
    time[0] = 5
    assert data.time[0] == 1 + 1e-12


BAD = {
    "`covariates` is one column": lambda: Lifetimes([1, 2], covariates=pd.Series({"a": 5, "b": 7})),
    r"negative in row 1 \(-2\)": lambda: Lifetimes([1, -2, 3]),
    r"missing \(NaN\) in rows 0, 2": lambda: Lifetimes([nan, 2, None]),
    r"missing \(NaN\) in row 1": lambda: Lifetimes(pd.Series([1, None], dtype="Float64")),
    r"infinite in row 0.*event=False": lambda: Lifetimes([inf, 2]),
    r"above `upper` in row 1": lambda: Lifetimes.between([1, 5], [2, 4]),
    r"`upper` is missing": lambda: Lifetimes.between([1, 5], [2, None]),
    r"after the unit's exit in row 0": lambda: Lifetimes([1, 2], entry=[1.5, 0]),
    r"after the unit's exit in row 1": lambda: Lifetimes.between([0, 0], [2, 3], entry=[1, 3]),
    r"`entry` is negative": lambda: Lifetimes([1, 2], entry=-1),
    r"`weight` is negative.* row 1": lambda: Lifetimes([1, 2], weight=[1, -1]),
    r"Every weight is 0": lambda: Lifetimes([1, 2], weight=0),
    r"`time` has 3, `event` has 1": lambda: Lifetimes([1, 2, 3], [1]),
    r"R's codes.*event == 2": lambda: Lifetimes([1, 2, 3], [1, 2, 2]),
    r"neither 0 nor 1 in row 0 \(0.5\)": lambda: Lifetimes([1, 2], [0.5, 1]),
    r"neither 0 nor 1 in row 1": lambda: Lifetimes([1, 2], pl.Series([True, None])),
    r"not a number in rows 0 \('yes'\)": lambda: Lifetimes([1, 2], ["yes", "no"]),
    r"empty": lambda: Lifetimes([]),
    r"single number": lambda: Lifetimes(3.0),
    r"in order": lambda: Lifetimes([True, False], [0, 1]),
    r"row 0 of data set 1": lambda: Lifetimes([[1, 2], [-1, 2]]),
    r"Lifetimes.stack": lambda: Lifetimes([[1, 2], [1]]),
    r"dates or durations": lambda: Lifetimes(pd.to_timedelta([1, 2], unit="D")),
    r"whole table": lambda: Lifetimes(pd.DataFrame({"t": [1.0, 2.0]})),
    r"masked in row 1": lambda: Lifetimes(np.ma.array([1, 2], mask=[0, 1])),
    r"do not match counts": lambda: Lifetimes.grouped([0, 1], [1, 2, 3]),
    r"do not rise": lambda: Lifetimes.grouped([0, 1, 1], [1, 2, 3]),
    r"`survivors` rises": lambda: Lifetimes.life_table([0, 1, 2], [10, 4, 5]),
    r"3 failures among 2": lambda: Lifetimes.stopped([1, 2, 3], units=2),
    r"no data sets": lambda: Lifetimes.stack([]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_the_rows_and_the_remedy(message):
    with pytest.raises(jh.DataError, match=message):
        BAD[message]()


def test_bad_data_made_under_jit_are_refused_once_concrete():
    data = jax.jit(Lifetimes)(jnp.array([1.0, -2.0]))
    with pytest.raises(jh.DataError, match="negative in row 1"):
        jh.fit(jh.Weibull, data)


def test_other_layouts():
    grouped = Lifetimes.grouped([0, 10, 30], [4, 5, 6])
    assert_array_equal([grouped.lower, grouped.upper], [[0, 10, 30], [10, 30, inf]])
    assert_array_equal(Lifetimes.grouped([0, 10, 30], [4, 5]).upper, [10, 30])
    table = Lifetimes.life_table([60, 61, 62], [100, 90, 70])
    assert_array_equal([table.weight, table.entry], [[10, 20, 70], [60, 60, 60]])
    stopped = Lifetimes.stopped([5, 9, 2], units=10)
    assert_array_equal([stopped.lower, stopped.weight], [[5, 9, 2, 9], [1, 1, 1, 7]])
    assert_array_equal(stopped.event, [True, True, True, False])


def test_a_stack_pads_with_no_weight_and_gives_its_parts_back():
    long = np.arange(1.0, 301)
    batch = Lifetimes.stack([Lifetimes.between([0, 2], [1, inf]), long, Lifetimes([4.0], entry=1)])
    assert batch.shape == (3, 300)
    assert_array_equal(batch.weight.sum(-1), [2, 300, 1])
    assert_array_equal(batch.upper[0, :2], [1, inf])
    assert_array_equal(batch[1].time, long)
    assert_array_equal(batch[-1].entry, [1])


@pytest.mark.parametrize(
    ("name", "units", "failures"),
    [
        ("aarset", 50, 50),
        ("main_rotor_blade", 52, 52),
        ("rotor_brake_assembly", 14, 14),
        ("oral_irrigators", 98, 96),
        ("us_white_females_1969_71", 100_000, 99_989),
        ("davis_third_bus_motor", 101, 85),
        ("davis_fifth_bus_motor", 85, 78),
        ("davis_r348_resistor", 93, 83),
    ],
)
def test_data_sets(name, units, failures):
    data = getattr(jh.datasets, name)()
    assert (data.weight.sum(), data.weight[data.event].sum()) == (units, failures)


SPANS = pd.to_timedelta([36, 240], unit="h")
USES_OF_AN_AGE = [
    jh.Weibull(2.0, 10.0).survival,
    lambda t: jh.kaplan_meier([1.0, 2.0, 20.0]).survival(t),
    lambda t: jh.Weibull(2.0, t),
    jh.CensorAt,
    jh.PiecewiseExponential,
    lambda t: jh.demonstration(jh.Exponential, reliability=0.9, at=t),
]


@pytest.mark.parametrize("use", USES_OF_AN_AGE)
def test_an_age_is_not_a_date_or_a_timedelta(use):
    plain = list(SPANS.to_pytimedelta())
    for ages in (SPANS, pd.Series(SPANS), pl.Series(plain), plain, SPANS[0]):
        with pytest.raises(TypeError, match="not durations"):
            use(ages)
    for start in (pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01", tz="UTC")):
        with pytest.raises(TypeError, match="not dates"):
            use(start + SPANS)


def test_the_remedy_for_timedeltas_and_a_count_of_days():
    model = jh.Exponential(0.1)
    assert model.survival(SPANS / np.timedelta64(1, "D")) == pytest.approx(np.exp([-0.15, -1]))
    with pytest.warns(jh.FitWarning, match='counts of "D"'):
        assert model.survival(np.timedelta64(10, "D")) == pytest.approx(np.exp(-1))
