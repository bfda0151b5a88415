"""Limits on what is to come, where the count does not simply rise with the hazard."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhaz as jh

SHARES = (np.arange(2000) + 0.5) / 2000


def fleet(age, units):
    return jh.Lifetimes([age], False, weight=[units])


def test_periods_past_the_peak_allow_for_the_error_of_the_fit():
    fit = jh.fit(jh.Weibull, jh.CensorAt(8.0)(stats.weibull_min.ppf(SHARES, 3, scale=10)))
    edges, rng = np.arange(0, 17.0, 2), np.random.default_rng(0)
    found = jh.forecast(fit, edges[1:], ages=fleet(0.0, 1e6), cumulative=False)
    shape, scale = rng.multivariate_normal(list(fit.params.values()), fit.covariance, 40_000).T
    chances = np.diff(stats.weibull_min.cdf(edges[:, None], shape, scale=scale), axis=0)
    lower, upper = np.quantile(rng.binomial(10**6, chances), [0.025, 0.975], axis=1)
    assert found.value.argmax() == 4
    assert_allclose((found.lower - lower) / (upper - lower), 0, atol=0.06)
    assert_allclose((found.upper - upper) / (upper - lower), 0, atol=0.06)


def test_a_large_fitted_hazard_is_not_taken_for_a_certain_one():
    fit = jh.fit(jh.Weibull, jh.Lifetimes([4, 7, 9, 10], [1, 1, 1, 0], weight=[1, 1, 1, 100]))
    age = fit.model.from_exponential(60.0)
    assert fit.cdf(age).lower < 0.6
    found = jh.forecast(fit, age, ages=fleet(0.0, 1e4))
    assert found.lower == pytest.approx(1e4 * fit.cdf(age).lower, rel=0.1)


@pytest.mark.exhaustive
def test_failures_may_come_before_an_estimated_origin():
    lives = stats.weibull_min.ppf(SHARES[25::50], 2, loc=100, scale=50)
    fit = jh.fit(jh.Shifted(jh.Weibull), lives)
    origin, error = fit.params["origin"], fit.stderr["origin"]
    found = jh.forecast(fit, [origin - 3 * error, origin - error / 10], ages=fleet(0.0, 1e4))
    assert found.upper[0] == 0 and found.upper[1] > 50 and not found.value.any()


def test_the_share_that_ever_fails_has_the_error_of_the_cured_share():
    lives = np.append(stats.weibull_min.ppf(SHARES[10::20], 2, scale=10), np.full(1900, np.inf))
    fit = jh.fit(jh.Cured(jh.Weibull), jh.Lifetimes(np.minimum(lives, 15), lives < 15))
    ever = fit.cdf(np.inf)
    assert ever.stderr == pytest.approx(fit.stderr["cured"])
    assert_allclose(jh.forecast(fit, np.inf), jh.forecast(fit, 1e6))
    shares = np.array([ever.lower - 1e-4, ever.lower + 1e-4])
    assert np.isinf(fit.quantile(shares).upper).tolist() == [False, True]


def test_the_share_that_never_fails_has_a_slope_in_the_cured_share_alone():
    model = jh.Cured(jh.ExponentiatedWeibull(5.0, 2.0, 2.0), 0.3)
    slopes = jax.grad(lambda x: x.survival(jnp.inf))(model)
    assert_allclose(list(slopes.params.values()), [0, 0, 0, 1], atol=1e-4)


def test_no_system_drops_out_of_another_fleet_unseen():
    log = jh.Lifetimes.repairs(list("aabb"), [300, 600, 50, 300], [1, 0, 1, 0])
    fit = jh.fit(jh.Exponential, log)
    assert jh.forecast(fit, 900, ages=log).value == pytest.approx(4)
    with pytest.raises(jh.DataError, match="record ends at a failure"):
        jh.forecast(fit, 900, ages=jh.Lifetimes.repairs(list("aab"), [3, 6, 5], [1, 1, 0]))
