"""A parameter that moves a corner of the hazard gives the likelihood many maxima."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxhaz as jh


class WearOut(jh.Model):
    base: float = jh.positive()
    slope: float = jh.positive()
    change: float = jh.positive()

    def cumulative_hazard(self, t):
        return self.base * t + self.slope * jnp.maximum(t - self.change, 0) ** 2 / 2


def lives_of(seed):
    rng = np.random.default_rng(seed)
    return np.minimum(rng.exponential(100, 120), 60 + np.sqrt(2e4 * rng.exponential(size=120)))


def profile(lives, change):
    """With the change fixed, only the share of failures that are from wear is unknown."""
    past = np.maximum(lives - change, 0)
    early, late = len(lives) / lives.sum(), len(lives) * past / (past**2 / 2).sum()

    def loss(share):
        return len(lives) - np.log((1 - share) * early + share * late).sum()

    return -optimize.minimize_scalar(loss, bounds=(0, 1), method="bounded").fun


def highest(lives):
    return max(profile(lives, change) for change in np.arange(0.5, 150, 0.5))


def test_each_fit_of_a_batch_reaches_the_highest_maximum():
    lives = np.stack([lives_of(seed) for seed in range(10)])
    fits = jh.fit(WearOut, lives)
    for one, fit in zip(lives, fits, strict=True):
        assert fit.loglik == pytest.approx(profile(one, fit.params["change"]), abs=1e-6)
        assert fit.loglik > highest(one) - 1e-6


@pytest.mark.exhaustive
def test_a_regression_is_no_worse_than_its_baseline():
    for seed in range(6):
        lives = lives_of(seed)
        data = jh.Lifetimes(lives, covariates={"x": np.arange(len(lives)) % 2})
        fit = jh.fit(jh.ProportionalHazards(WearOut, "x"), data, fixed={"hazard:x": 0.0})
        assert fit.loglik > highest(lives) - 1e-6


@pytest.mark.exhaustive
def test_a_likelihood_of_the_users_stays_with_its_start():
    lives = lives_of(0)
    fit = jh.fit_likelihood(jh.log_likelihood, WearOut(0.01, 1e-4, 60.0), lives)
    assert fit.loglik == pytest.approx(profile(lives, fit.params["change"]), abs=1e-6)
