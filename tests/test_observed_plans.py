"""Results that depend on how the data were observed: ends of tests, rounding and inspections."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxhaz as jh
from jaxhaz import Lifetimes

inf = np.inf


def redrawn(fit, **options):
    return jh.bootstrap(fit, 50, method="parametric", **options).fits.data


def test_new_lives_are_censored_at_the_end_of_their_own_stress():
    random, stress = np.random.default_rng(0), np.arange(60) % 3
    lives = 6000 * np.exp(-stress) * random.weibull(2, 60)
    ends = np.array([5000.0, 2000.0, 500.0])[stress]
    covariates = {"mass": random.normal(size=60), "stress": stress}
    data = Lifetimes(np.minimum(lives, ends), lives <= ends, covariates=covariates)
    draws = redrawn(jh.fit(jh.AcceleratedTime(jh.Weibull, "stress + mass"), data))
    assert (draws.time <= ends).all()
    assert_array_equal(draws.time == ends, ~draws.event)


def test_a_stress_at_which_all_failed_takes_the_common_end():
    lives = np.r_[np.linspace(10, 95, 20), np.linspace(10, 200, 20)]
    covariates = {"hot": np.repeat([1.0, 0.0], 20)}
    data = Lifetimes(np.minimum(lives, 100), lives <= 100, covariates=covariates)
    hot = redrawn(jh.fit(jh.AcceleratedTime(jh.Weibull, "hot"), data)).time[:, :20]
    assert hot.max() == 100


def test_a_written_plan_is_read_anew_and_given_only_the_real_units():
    fit, ends = jh.fit(jh.Weibull, 100 * np.random.default_rng(0).weibull(2, 50)), None

    def plan(lives, key):
        return Lifetimes(jnp.minimum(lives, ends), lives <= ends)

    for ends in (np.linspace(100, 150, 50), np.linspace(50, 60, 50)):
        assert_allclose(redrawn(fit, censoring=plan).time.max(0), ends)


def test_rounded_times_do_not_reject_the_true_family():
    lives = 3 * np.random.default_rng(0).weibull(2, (20, 500))
    years = np.maximum(np.round(12 * lives), 1) / 12
    end = 24.5 / 12
    fit = jh.fit(jh.Weibull, Lifetimes(np.minimum(years, end), lives <= end))
    for test in jh.goodness_of_fit(fit, 49)[:3]:
        assert stats.kstest(test.pvalue, "uniform").pvalue > 0.05


def test_ties_at_uneven_ages_are_warned_of():
    fit = jh.fit(jh.Weibull, np.repeat([24.0, 48, 170, 500, 1000], 10))
    with pytest.warns(jh.FitWarning, match="Many failures are tied"):
        jh.goodness_of_fit(fit, 49)


def test_an_inspection_that_found_no_failure_is_still_a_bin():
    data = Lifetimes.between([0, 30, 40], [10, 40, inf], weight=[5, 9, 86])
    assert_allclose(jh.grid_hazard(data).hazard([5, 15, 25, 35]), [5 / 1000, 0, 0, 9 / 950])
    test = jh.chi_square(jh.Exponential(0.004), data)
    assert_array_equal(test.observed, [5, 0, 0, 9])
    assert_allclose(test.expected, np.array([100, 95, 95, 95]) * stats.expon.cdf(0.04))
    late = Lifetimes.between([0, 40], [10, inf], weight=[5, 95])
    assert_allclose(jh.grid_hazard(late).hazard([5, 25]), [5 / 1000, 0])


def test_ends_that_differ_only_by_rounding_are_one_inspection():
    found, counts = np.arange(1, 13) / 12, np.array([3, 4, 6, 7, 8, 8, 9, 9, 8, 8, 7, 6, 40])
    data = Lifetimes.between(np.r_[found - 1 / 12, 1], np.r_[found, inf], weight=counts)
    assert (data.lower[1:] < data.upper[:-1]).any()
    alive = counts.sum() - np.cumsum(counts[:-1])
    expected = counts.sum() * np.diff(stats.expon.cdf(np.r_[0, found, inf]))
    assert_allclose(jh.chi_square(jh.Exponential(1.0), data).expected, expected)
    assert_allclose(jh.turnbull(data).survival(found), alive / counts.sum(), 1e-6)
    hazard = 12 * counts[:-1] / (alive + counts[:-1])
    assert_allclose(jh.grid_hazard(data).hazard(found - 0.04), hazard)


def test_turnbulls_survival_is_level_where_nobody_is_watched():
    data = Lifetimes([2, 3, 6, 7, 8, 9], [0, 0, 1, 0, 1, 0], entry=[0, 0, 4, 4, 4, 4])
    assert_allclose(jh.turnbull(data).survival([3.5, 5, 6.5, 8.5]), [1, 1, 0.75, 0.375])


def test_a_test_stops_at_the_inspection_that_finds_enough_failures():
    model, key = jh.Weibull(3.0, 100.0), jax.random.key(0)
    inspections = jh.Inspections(40.0, 10)
    found = np.asarray(jh.simulate(model, key, (50, 30), inspections).upper)
    stop = np.sort(found)[:, 14:15]
    data = jh.simulate(model, key, (50, 30), [inspections, jh.CensorAfter(15)])
    assert_array_equal(data.upper, np.where(found <= stop, found, inf))
    assert_array_equal(data.lower, np.minimum(found - 40, stop))
    with pytest.raises(ValueError, match="at least the 15"):
        jh.fisher_information(model, [jh.CensorAfter(15)])


def test_a_forecast_from_an_edge_says_that_its_limits_are_too_narrow():
    data = Lifetimes([1, 2, 4, 30, 60], [1, 1, 1, 1, 0], weight=[1, 1, 1, 1, 20])
    fit = jh.fit(jh.LinearHazard, data)
    with pytest.warns(jh.FitWarning, match="estimate of b is on an edge"):
        jh.forecast(fit, 10)


def months_between_dates(months, random):
    start = np.datetime64("2015-01") + random.integers(0, 48, months.shape)
    return ((start + months).astype("M8[D]") - start.astype("M8[D]")).astype(float)


def test_ages_between_dates_that_are_rounded_to_months_do_not_reject_the_true_family():
    random = np.random.default_rng(0)
    months = np.maximum(np.round(12 * random.weibull(2.5, (20, 500))), 1).astype(int)
    fit = jh.fit(jh.Weibull, months_between_dates(months, random))
    for test in jh.goodness_of_fit(fit, 49)[:3]:  # It is conservative, as the draws tie exactly.
        assert stats.kstest(test.pvalue, "uniform", alternative="greater").pvalue > 0.05


@pytest.mark.parametrize("in_days", [False, True])
def test_the_default_grid_holds_whole_steps_of_rounded_times(in_days):
    random = np.random.default_rng(0)
    months = random.geometric(0.05, 20_000)
    time, unit = np.minimum(months, 12), 365.25 / 12 if in_days else 1
    data = Lifetimes(months_between_dates(time, random) if in_days else time, months <= 12)
    found = jh.grid_hazard(data).hazard(unit * np.linspace(0.2, 10.8, 50))
    assert_allclose(found * unit, 0.05, 0.12)


def test_calendar_months_with_no_failure_are_bins():
    edges = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31])
    data = Lifetimes.between(edges[[0, 1, 5, 7]], [*edges[[1, 2, 6]], inf], weight=[2, 3, 4, 91])
    assert_array_equal(jh.chi_square(jh.Exponential(1e-3), data).observed, [2, 3, 0, 0, 0, 4, 0])


def test_bins_too_fine_for_the_chi_square_law_are_warned_of():
    days = np.array([3, 40, 77, 200])
    with pytest.warns(jh.FitWarning, match="less than a tenth"):
        jh.chi_square(jh.Exponential(0.01), Lifetimes.between(days - 1, days))


def test_a_unit_that_enters_within_a_bin_counts_for_the_rest_of_it():
    data = Lifetimes.between([0, 1, 1], [1, inf, inf], entry=[0, 0, 0.75], weight=[10, 70, 80])
    assert jh.grid_hazard(data).hazard(0.5) == pytest.approx(10 / (80 + 80 / 4))


def test_turnbull_warns_when_the_first_entrants_take_survival_to_zero():
    data = Lifetimes.between([0, 1, 2], [1, 2, inf], entry=[0.1, 0.5, 0.5])
    with pytest.warns(jh.FitWarning, match="falls to 0"):
        jh.turnbull(data)


def test_a_row_that_ends_a_rounding_error_after_the_next_begins_is_not_at_risk_twice():
    month = np.tile(np.arange(24), 2)
    entry, time = month / 12, month / 12 + 1 / 12
    assert (time[:23] > entry[1:24]).any()
    data = Lifetimes(time, np.arange(48) < 24, entry=entry, weight=np.repeat([1, 9], 24))
    assert_allclose(jh.kaplan_meier(data).survival((month + 1.001) / 12)[:23], 0.9 ** month[1:24])


def test_a_given_grid_may_miss_the_bins_by_a_rounding_error():
    data = Lifetimes.grouped(np.arange(7) * 0.1, [1, 2, 3, 4, 5, 6, 79])
    assert_allclose(jh.grid_hazard(data, [0, 0.3, 0.6]).hazard([0.1, 0.5]), [6 / 30, 15 / 28.2])


def test_a_unit_that_leaves_within_a_bin_counts_for_its_stay():
    lower, upper, weight = [0, 10, 9.5], [10, inf, inf], [10, 90, 100]
    for entry, stay in ((None, 0.95), ([0, 0, 9], 0.05)):
        data = Lifetimes.between(lower, upper, weight=weight, entry=entry)
        assert jh.grid_hazard(data).hazard(5) == pytest.approx(1 / (100 + 100 * stay))


def test_bins_long_before_any_failure_add_no_degrees_of_freedom():
    lower, upper = [1000, 1200, 1300, 1200, 1400], [1100, 1300, 1400, inf, inf]
    data = Lifetimes.between(lower, upper, weight=[8, 30, 15, 5, 10])
    assert jh.chi_square(jh.Weibull(40.0, 1300.0), data).degrees_of_freedom == 5
    late = Lifetimes.between(20_000 + np.array([0, 2, 1]), [20_001, 20_003, inf], entry=20_000)
    assert jh.chi_square(jh.Exponential(0.3), late).degrees_of_freedom == 3


def test_dense_ages_in_single_precision_stay_apart():
    lives = np.random.default_rng(0).normal(1000, 1, 20_000).astype(np.float32)
    curve = jh.kaplan_meier(Lifetimes(lives, entry=np.ones_like(lives)))
    assert_allclose(curve.survival(np.quantile(lives, [0.25, 0.5])), [0.75, 0.5], atol=1e-3)
