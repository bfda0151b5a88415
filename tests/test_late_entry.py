"""What rests on the product-limit estimate, when no unit was watched from new."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxhaz as jh

LIVES = 100 * np.random.default_rng(0).weibull(2, 60)
SEEN = np.sort(LIVES[LIVES > 50])
DATA, RANKS = jh.Lifetimes(SEEN, entry=50), np.arange(1, len(SEEN) + 1)
MEDIAN_RANKS, MEAN_RANKS = (RANKS - 0.3) / (len(SEEN) + 0.4), RANKS / (len(SEEN) + 1)


def truncated(shape, scale):
    return stats.truncweibull_min(shape, 50 / scale, np.inf, scale=scale)


def weibull_height(probability):
    return np.log(-np.log1p(-probability))


MISFITS = {
    "quantiles": (jh.fit_quantiles, lambda law: law.ppf(MEAN_RANKS) - SEEN),
    "ranks on x": (jh.fit_ranks, lambda law: np.log(law.ppf(MEDIAN_RANKS) / SEEN)),
    "ranks on y": (
        lambda *given: jh.fit_ranks(*given, on="y"),
        lambda law: weibull_height(law.cdf(SEEN)) - weibull_height(MEDIAN_RANKS),
    ),
    "percentiles": (
        jh.fit_percentiles,
        lambda law: law.ppf([0.1, 0.9]) - np.quantile(SEEN, [0.1, 0.9], method="inverted_cdf"),
    ),
}


@pytest.mark.parametrize("name", MISFITS)
def test_the_law_is_matched_given_survival_to_the_first_entry(name):
    estimator, misfit = MISFITS[name]
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    right = optimize.least_squares(lambda x: misfit(truncated(*x)), [2, 100], "3-point", **tight)
    assert_allclose(list(estimator(jh.Weibull, DATA).params.values()), right.x, rtol=1e-6)
    # An entry of 0, in the same batch, is no truncation.
    both = estimator(jh.Weibull, jh.Lifetimes(SEEN, entry=[[50], [0]] + 0 * SEEN))
    plain = estimator(jh.Weibull, SEEN)
    assert_allclose(both.params["shape"], [right.x[0], plain.params["shape"]], rtol=1e-6)


def test_residuals_are_from_the_same_law():
    fit = jh.fit_quantiles(jh.Weibull, DATA)
    fitted = truncated(*fit.params.values()).ppf(MEAN_RANKS)
    assert_allclose(fit.residuals().fitted, fitted, rtol=1e-9)
    assert_allclose(fit.sse, ((SEEN - fitted) ** 2).sum(), rtol=1e-8)


def test_a_lone_early_unit_does_not_censor_the_draws_of_later_ones():
    data = jh.Lifetimes(np.r_[20, SEEN], np.r_[0, RANKS] > 0, entry=np.r_[5, 50 + 0 * SEEN])
    drawn = jh.bootstrap(jh.fit(jh.Weibull, data), 20, method="parametric").fits.data
    # Nothing was censored after 20, so every later unit must be seen to fail.
    assert (drawn.weight * drawn.event)[:, 1:].all()


def test_the_chi_square_test_takes_entry_within_a_bin():
    law = stats.weibull_min(1.5, scale=10)
    # Of 100 new units, 20 and 30 fail in the two bins. Of 50 that enter at 3, 5 and 18 do.
    lower, upper, counts = [0, 4, 8, 3, 4, 8], [4, 8, np.inf] * 2, [20, 30, 50, 5, 18, 27]
    at_risk = np.array([[100, 50], [80, 45]])
    chance = 1 - law.sf([[4], [8]]) / law.sf([[0, 3], [4, 4]])
    expected, variance = (at_risk * chance).sum(1), (at_risk * chance * (1 - chance)).sum(1)
    for start in (0, 3):  # Both say that a unit failed between its entry and 4.
        lower[3] = start
        data = jh.Lifetimes.between(lower, upper, entry=np.repeat([0, 3], 3), weight=counts)
        found = jh.chi_square(jh.Weibull(1.5, 10.0), data)
        assert_allclose(found.expected, expected, rtol=1e-9)
        assert_allclose(found.statistic, (([25, 48] - expected) ** 2 / variance).sum(), rtol=1e-8)


@pytest.mark.exhaustive
def test_figures_put_the_data_where_the_fit_is():
    rng, axes = np.random.default_rng(0), lambda: Figure().subplots()
    wear, surge = 100 * rng.weibull(2, 20_000), rng.exponential(200, 20_000)
    lives = np.minimum(wear, surge)
    seen, table = lives > 60, {"x": np.arange((lives > 60).sum()) % 2}
    data = jh.Lifetimes(lives[seen], entry=60, cause=np.where(wear < surge, "wear", "surge")[seen])
    fit = jh.fit(jh.CompetingRisks(wear=jh.Weibull, surge=jh.Exponential), data)
    for plot in (jh.plots.survival, jh.plots.cumulative_hazard):
        own, fitted = (line.get_ydata() for line in plot(fit, axes(), t=[80, 100]).lines)
        assert_allclose(own, fitted, atol=0.02)
    ends = np.reshape(
        [line.get_ydata()[-1] for line in jh.plots.incidence(fit, axes()).lines], (2, 2)
    )
    assert_allclose(ends[:, 0], ends[:, 1], atol=0.01)

    data = jh.Lifetimes(wear[wear > 60][: seen.sum()], entry=60, covariates=table)
    points = jh.plots.residuals(jh.fit(jh.AcceleratedTime(jh.Weibull), data), axes()).lines[0]
    assert abs(np.median(points.get_ydata())) < 1


def test_a_cell_with_no_failures_counts_only_the_time_on_test_within_it():
    data = jh.Lifetimes([15, 15, 15], [0, 0, 0], entry=[0, 9, 12], weight=[1, 10, 100])
    band = jh.grid_hazard(data, [0, 10, 15]).hazard_band(5.0)
    assert_allclose(band.upper, stats.chi2.ppf(0.975, 2) / 2 / 20)
