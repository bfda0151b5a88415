"""Estimators that match the sample's quantiles, when no unit was watched from new."""

import numpy as np
import pytest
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
