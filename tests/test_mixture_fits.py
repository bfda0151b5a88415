"""A mixture's likelihood has many maxima. Its fit must not be below that nearest the truth."""

import numpy as np
import pytest
from scipy import special, stats
from test_written_flexible import maximum_near, two_modes_loglik

import jaxhaz as jh

TWO_WEIBULLS = jh.Mixture(jh.Weibull, jh.Weibull)


def with_a_peak(rng):
    return np.append(100 * rng.weibull(1, 84), 80 * rng.weibull(8, 36))


def test_a_peak_within_a_broad_population_is_found():
    rng = np.random.default_rng(0)
    lives = np.array([with_a_peak(rng) for _ in range(10)])
    near = [maximum_near(two_modes_loglik, t, [7 / 3, 1, 100, 8, 80]) for t in lives]
    assert (jh.fit(TWO_WEIBULLS, lives).loglik > np.array(near) - 1e-6).all()


@pytest.mark.exhaustive
def test_a_part_that_a_quick_rule_cannot_reach_is_not_taken_for_ended():
    def loglik(t, odds, k1, s1, k2, s2):
        first, second = stats.gamma.logpdf(t, k1, scale=s1), stats.gamma.logpdf(t, k2, scale=s2)
        return (np.logaddexp(np.log(odds) + first, second) - np.log1p(odds)).sum()

    rng = np.random.default_rng(0)
    lives = np.append(rng.gamma(1.5, 60, 84), rng.gamma(60, 5, 36))
    fit = jh.fit(jh.Mixture(jh.Gamma, jh.Gamma), lives)
    assert fit.loglik == pytest.approx(maximum_near(loglik, lives, [7 / 3, 1.5, 60, 60, 5]), 1e-9)


@pytest.mark.exhaustive
def test_three_unlike_parts_may_be_given_in_any_order():
    def loglik(t, a, b, mean, median, sigma, shape, scale):
        parts = [
            np.log(a) + stats.expon.logpdf(t, scale=mean),
            np.log(b) + stats.lognorm.logpdf(t, sigma, scale=median),
            stats.weibull_min.logpdf(t, shape, scale=scale),
        ]
        return (special.logsumexp(parts, 0) - np.log1p(a + b)).sum()

    rng = np.random.default_rng(0)
    lives = np.hstack(
        [rng.exponential(10, 60), rng.lognormal(5, 0.2, 90), rng.weibull(6, 150) * 1e3]
    )
    fit = jh.fit(jh.Mixture(jh.LogNormal, jh.Exponential, jh.Weibull), lives)
    assert fit.loglik > maximum_near(loglik, lives, [0.4, 0.6, 10, 150, 0.2, 6, 1e3]) - 1e-6


@pytest.mark.exhaustive
def test_the_bootstrap_keeps_the_parts_of_a_regression_in_order():
    rng = np.random.default_rng(1)
    z, is_early = rng.normal(size=300), rng.random(300) < 0.4
    early, late = 30 * np.exp(z / 2) * rng.weibull(3, 300), 100 * rng.weibull(5, 300)
    data = jh.Lifetimes(np.where(is_early, early, late), covariates={"z": z})
    fit = jh.fit(jh.Regression(TWO_WEIBULLS, **{"0.scale": "z", "1.scale": "z"}), data)
    found = jh.bootstrap(fit, 200).stderr
    assert found["0.scale"] == pytest.approx(fit.stderr["0.scale"], rel=0.3)
