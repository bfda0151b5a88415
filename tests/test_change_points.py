"""A parameter that moves a corner of the hazard gives the likelihood many maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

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


DELAYS = {
    "maximum": lambda t, origin: jnp.maximum(t - origin, 0),
    "clip": lambda t, origin: jnp.clip(t - origin, 0),
    "where": lambda t, origin: jnp.where(t > origin, t - origin, 0),
    "mask": lambda t, origin: (t > origin) * (t - origin),
}


def delayed(since):
    class Delayed(jh.Model):
        shape: float = jh.positive()
        scale: float = jh.positive()
        origin: float = jh.positive()
        rate: float = jh.nonnegative()

        def cumulative_hazard(self, t):
            return self.rate * t + (since(t, self.origin) / self.scale) ** self.shape

    return Delayed


@pytest.mark.exhaustive
@pytest.mark.parametrize("since", DELAYS.values(), ids=DELAYS)
def test_a_power_of_a_clipped_age_is_level_before_its_origin(since):
    assert delayed(since)(0.7, 40.0, 30.0, 0.1).hazard(10) == pytest.approx(0.1)
    lives = 30 + 40 * np.random.default_rng(0).weibull(1.6, 100)
    data = jh.Lifetimes(np.append(lives, 5), np.arange(101) < 100)
    fit = jh.fit(delayed(since), data, fixed={"rate": 0.0})
    shape, origin, scale = stats.weibull_min.fit(lives, 1.6, loc=29, scale=40)
    assert list(fit.params.values()) == pytest.approx([shape, scale, origin, 0], rel=1e-3)


@pytest.mark.exhaustive
def test_the_slope_of_the_mean_in_a_corner_with_an_infinite_hazard(x64):
    def mean(origin):
        return delayed(DELAYS["maximum"])(0.5, 9.0, origin, 0.1).mean()

    later = integrate.quad(lambda u: np.exp(-0.1 * u - np.sqrt(u) / 3), 0, np.inf)[0]
    assert jax.jacfwd(mean)(3.0) == pytest.approx(np.exp(-0.3) * (1 - 0.1 * later))


@pytest.mark.exhaustive
def test_a_prior_gives_an_estimate_with_no_failure():
    def prior(model):
        return sum(jnp.log(x) ** 2 / 2 for x in model.params.values())

    def loss(logs):
        base, slope, change = np.exp(logs)
        return 3 * (2 * base + slope * max(2 - change, 0) ** 2 / 2) + logs @ logs / 2

    fit = jh.fit(WearOut, jh.Lifetimes([2.0] * 3, False), penalty=prior)
    expected = np.exp(optimize.minimize(loss, np.zeros(3)).x)
    assert list(fit.params.values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.exhaustive
def test_a_delayed_lognormal_with_a_unit_that_left_before_its_origin():
    class Delayed(jh.Model):
        sigma: float = jh.positive()
        origin: float = jh.positive()
        median: float = jh.positive()

        def cumulative_hazard(self, t):
            score = jnp.log(jnp.maximum(t - self.origin, 0) / self.median) / self.sigma
            return -jax.scipy.stats.norm.logsf(score)

    lives = 30 + np.random.default_rng(0).lognormal(3.5, 0.6, 100)
    fit = jh.fit(Delayed, jh.Lifetimes(np.append(lives, 5), np.arange(101) < 100))
    assert list(fit.params.values()) == pytest.approx(stats.lognorm.fit(lives), rel=1e-3)


# Each gives the times spent before and after age 10, and the hazard that it has at that age.
PIECES = {
    "extremes": (lambda t: (jnp.minimum(t, 10), jnp.maximum(t - 10, 0)), 1),
    "exchanged": (lambda t: (jnp.minimum(10, t), jnp.maximum(0, t - 10)), 1),
    "clips": (lambda t: (jnp.clip(t, 0, 10), jnp.clip(t - 10, 0, None)), 1),
    "relu": (lambda t: (t - jax.nn.relu(t - 10), jax.nn.relu(t - 10)), 1),
    "after": (lambda t: (jnp.minimum(t, 10), jnp.where(t > 10, t - 10, 0)), 1),
    "from": (lambda t: (jnp.minimum(t, 10), jnp.where(t >= 10, t - 10, 0)), 3),
    "before": (lambda t: (jnp.where(10 - t > 0, t, 10), jnp.maximum(t - 10, 0)), 3),
}


@pytest.mark.parametrize(("pieces", "at_the_knot"), PIECES.values(), ids=PIECES)
def test_an_age_on_a_knot_has_the_hazard_of_one_piece(pieces, at_the_knot):
    class Stepped(jh.Model):
        early: float = jh.positive()
        late: float = jh.positive()

        def cumulative_hazard(self, t):
            before, after = pieces(t)
            return self.early * before + self.late * after

    assert Stepped(1.0, 3.0).hazard([9, 10, 11]) == pytest.approx([1, at_the_knot, 3])


def test_life_ends_where_the_age_is_clipped():
    class Bounded(jh.Model):
        power: float = jh.positive()
        end: float = jh.positive()

        def cumulative_hazard(self, t):
            return -self.power * jnp.log1p(-jnp.minimum(t, self.end) / self.end)

    assert not Bounded(0.2, np.linspace(10, 60, 1001)).survival(70).any()


def test_a_unit_may_fail_at_a_fixed_origin():
    class Delayed(jh.Model):
        rate: float = jh.positive()

        def cumulative_hazard(self, t):
            return self.rate * jnp.maximum(0, t - 10)

    assert jh.fit(Delayed, [10, 12, 14]).params["rate"] == pytest.approx(3 / 6)
