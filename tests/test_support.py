"""Limits at ages where the fitted law has no failures, but a likely one has."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxhaz as jh

LIVES = 50 + 100 * np.random.default_rng(0).weibull(3, 60)
Z = stats.norm.ppf(0.975)


def test_survival_before_an_estimated_origin_is_not_certain():
    fit = jh.fit(jh.Shifted(jh.Weibull), LIVES)
    shape, scale, origin = fit.params.values()

    def earliest(log_e):
        part = np.exp(log_e / shape)
        slope = np.array([-scale * part * log_e / shape**2, part, 1])
        return origin + scale * part - Z * np.sqrt(slope @ fit.covariance @ slope)

    assert origin > 20
    most = np.exp(optimize.brentq(lambda x: earliest(x) - 20, -20, 0))
    survival, cdf, spent = (f([0, 20]) for f in (fit.survival, fit.cdf, fit.cumulative_hazard))
    assert most <= spent.upper[1] < 1.07 * most and spent.upper[0] == 0
    assert_allclose([survival.lower, 1 - cdf.upper], [np.exp(-spent.upper)] * 2)
    assert list(survival.value) == list(survival.upper) == [1, 1]
    assert np.isnan([survival.stderr[1], fit.hazard(20).upper]).all()


@pytest.mark.exhaustive
def test_a_fixed_origin_is_certain_and_so_is_an_underflow():
    held = jh.fit(jh.Shifted(jh.Weibull), LIVES, fixed={"origin": 50.0}).survival([20, 50])
    assert held.lower.tolist() == [1, 1] and held.stderr.tolist() == [0, 0]
    assert jh.fit(jh.Weibull, LIVES).survival(1e-200)[1:] == (0, 1, 1)


@pytest.mark.exhaustive
def test_survival_past_a_limiting_age_is_not_certain():
    e = np.random.default_rng(0).exponential(size=60)
    fit = jh.fit(jh.Bathtub, 1 / (0.05 / e**2 + 0.01 / e + 0.01))
    end, error = 1 / fit.params["wearout"], fit.stderr["wearout"] / fit.params["wearout"]
    found = fit.survival(end * np.exp(Z * error * np.array([0.5, 1.1])))
    assert found.value.tolist() == [0, 0] and found.upper[0] > 0 == found.upper[1]
    assert np.isnan(fit.quantile(1.0).upper)


@pytest.mark.exhaustive
def test_the_limits_before_an_origin_are_the_same_under_jit():
    fit = jh.fit(jh.Shifted(jh.Weibull), LIVES)
    with jax.enable_x64(True):
        found = float(jax.jit(lambda t: fit.survival(t).lower)(20.0))
    assert found < 1
    assert_allclose(found, fit.survival(20.0).lower)
