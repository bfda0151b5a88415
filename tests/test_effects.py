"""Effects on written families, on one part of a system, and together with other effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxhaz as jh
from jaxhaz import AcceleratedTime, Lifetimes, ProportionalHazards, Weibull
from jaxhaz._model.stretching import can_be_stretched

RNG = np.random.default_rng(0)
X, Z, LOT = RNG.normal(5, 1, 120), RNG.integers(0, 2, 120), RNG.integers(0, 8, 120)
LIVES = 10 * RNG.weibull(1.6, 120) * np.exp(0.4 * (X - 5))
DATA = Lifetimes(LIVES, covariates={"x": X, "z": Z, "lot": LOT})


def highest(loglik, start):
    options = {"xatol": 1e-7, "fatol": 1e-9, "maxiter": 5000}
    found = optimize.minimize(lambda u: -loglik(u), start, method="Nelder-Mead", options=options)
    return -found.fun, found.x


class Background(jh.Model):
    shape: float = jh.positive(time=0)
    scale: float = jh.positive(time=1)

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape + 0.03 * t


class Late(jh.Model):
    early: float = jh.positive(time=-1)
    growth: float = jh.positive(time=-2)

    def hazard(self, t):
        return self.early + self.growth * jnp.maximum(t - 87_600, 0)


class Power(jh.Model):
    rate: float = jh.positive(time=-1)
    shape: float = jh.positive(time=0)

    def cumulative_hazard(self, t):
        return self.rate * t**self.shape


class Logistic(jh.Model):
    shape: float = jh.positive(time=0)
    scale: float = jh.positive(time=1)

    def cumulative_hazard(self, t):
        return jnp.log1p((t / self.scale) ** self.shape)


def test_declared_units_are_not_trusted_to_stretch_a_formula():
    found = [can_be_stretched(x(1.0, 1.0)) for x in (Background, Late, Power, Logistic)]
    assert found == [False, False, False, True]

    def loglik(u):
        (k, s), pace = np.exp(u[:2]), np.exp(-u[2] * X)
        age = LIVES * pace
        hazard = pace * (k / s * (age / s) ** (k - 1) + 0.03)
        return (np.log(hazard) - (age / s) ** k - 0.03 * age).sum()

    fit, (top, u) = jh.fit(AcceleratedTime(Background, "x"), DATA), highest(loglik, [0.4, 0, 0.4])
    assert fit.loglik == pytest.approx(top, abs=1e-6)
    assert_allclose(list(fit.params.values()), [*np.exp(u[:2]), u[2]], 1e-4)


def test_an_effect_on_either_part_of_a_system_gives_the_same_fit():
    rng = np.random.default_rng(0)
    lives = np.minimum(8 * np.exp(0.8 * (X - 5)) * rng.weibull(0.8, 120), 8 * rng.weibull(5, 120))

    def loglik(u):
        early = stats.weibull_min(np.exp(u[0]), scale=np.exp(u[1] + u[4] * (X - 5)))
        late = stats.weibull_min(np.exp(u[2]), scale=np.exp(u[3]))
        return np.log(early.pdf(lives) * late.sf(lives) + early.sf(lives) * late.pdf(lives)).sum()

    top, data = highest(loglik, [-0.2, 2, 1.6, 2, 0.8])[0], Lifetimes(lives, covariates={"x": X})
    for name in ("0.scale", "1.scale"):
        family = jh.Regression(jh.Series(Weibull, Weibull), **{name: "x"})
        assert jh.fit(family, data).loglik == pytest.approx(top, abs=1e-6)


def test_a_value_fixed_in_either_part_of_a_mixture_gives_the_same_fit():
    rng, family = np.random.default_rng(0), jh.Mixture(Weibull, Weibull)
    shape = (6, 120)
    lives = np.where(rng.random(shape) < 0.3, rng.weibull(1.2, shape), 12 * rng.weibull(6, shape))

    def loglik(u, t):
        early = stats.weibull_min.pdf(t, 1.2, scale=np.exp(u[0]))
        late = stats.weibull_min.pdf(t, np.exp(u[1]), scale=np.exp(u[2]))
        return np.log(u[3] * early + (1 - u[3]) * late).sum()

    tops = [highest(lambda u, t=t: loglik(u, t), [0.1, 1.8, 2.5, 0.3])[0] for t in lives]
    for name in ("0.shape", "1.shape"):
        assert_allclose(jh.fit(family, lives, fixed={name: 1.2}).loglik, tops, atol=1e-6)


def test_the_mirror_image_of_a_mixture_does_not_widen_its_limits():
    rng, x = np.random.default_rng(0), X - 5
    lives = np.where(rng.random(120) < special.expit(x - 1), 10, 50) * rng.weibull(3, 120)
    family = jh.Regression(jh.Mixture(Weibull, Weibull), **{"shares[0]": "x"})
    fit = jh.fit(family, Lifetimes(lives, covariates={"x": x}))

    def loglik(u, slope):
        (k, s, other_k, other_s), share = np.exp(u[:4]), special.expit(u[4] + slope * x)
        first, second = (
            stats.weibull_min.pdf(lives, a, 0, b) for a, b in ((k, s), (other_k, other_s))
        )
        return np.log(share * first + (1 - share) * second).sum()

    for limit in jh.profile_interval(fit, "shares[0]:x"):
        top = highest(lambda u, slope=limit: loglik(u, slope), [1.1, 2.3, 1.1, 3.9, -1])[0]
        assert fit.loglik - top == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-4)


def test_effects_on_time_and_on_the_hazard_together():
    family = AcceleratedTime(ProportionalHazards(jh.LogLogistic(2.0, 10.0), "z"), "x")
    model = family.with_coefficients({"hazard:z": 0.5, "time:x": 0.2}).given(x=1, z=1)
    expected = stats.fisk.sf(7, 2, scale=10 * np.exp(0.2)) ** np.exp(0.5)
    assert model.survival(7.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.exhaustive
def test_a_frailty_under_accelerated_time(tmp_path):
    lives = LIVES * np.exp(np.random.default_rng(1).normal(0, 0.6, 8))[LOT]
    data = Lifetimes(lives, covariates={"x": X, "z": Z, "lot": LOT})
    fit = jh.fit(jh.RandomEffects(AcceleratedTime(Weibull, "x + z"), "lot", "hazard"), data)
    shape, scale, of_x, of_z, variance = fit.params.values()

    def survival(x, z):
        spent = (5 / (scale * np.exp(of_x * x + of_z * z))) ** shape
        law = stats.norm(0, variance**0.5)
        return integrate.quad(lambda u: np.exp(-spent * np.exp(u)) * law.pdf(u), -12, 12)[0]

    jh.save(fit.model.given(x=5, z=1), tmp_path / "unit.json")
    assert jh.load(tmp_path / "unit.json").survival(5.0) == pytest.approx(survival(5, 1), rel=1e-6)
    contrast = fit.contrast(lambda model: model.survival(5.0), {"z": 1}, {"z": 0})
    expected = np.mean([survival(x, 1) - survival(x, 0) for x in X])
    assert contrast.value == pytest.approx(expected, rel=1e-5)


PERCENT = np.array([20, 35, 50, 70])[LOT % 4]


def test_rounding_does_not_move_a_row_across_a_threshold():
    data = Lifetimes(LIVES, covariates={"percent": PERCENT})
    whole = jh.fit(AcceleratedTime(jh.Exponential, "I(percent > 35)"), data)
    means = [LIVES[PERCENT <= 35].mean(), LIVES[PERCENT > 35].mean()]
    assert_allclose(whole.mean(given={"percent": [35, 50]}).value, means, 1e-9)
    divided = jh.fit(AcceleratedTime(jh.Exponential, "I(percent / 100 > 0.35)"), data)
    assert_allclose(divided.mean(given={"percent": [35, 50]}).value, means, 1e-9)
    single = Lifetimes(LIVES, covariates={"dose": np.float32(PERCENT / 100)})
    fit = jh.fit(AcceleratedTime(jh.Exponential, "I(dose <= 0.2)"), single)
    assert fit.mean(given={"dose": 0.2}).value == pytest.approx(LIVES[PERCENT == 20].mean())
    dates = Lifetimes(LIVES, covariates={"date": 20_240_100 + PERCENT})
    fit = jh.fit(AcceleratedTime(jh.Exponential, "I(date > 20240134)"), dates)
    assert fit.mean(given={"date": 20_240_135}).value == pytest.approx(LIVES[PERCENT > 20].mean())


def test_rounding_does_not_hide_a_category():
    data = Lifetimes(LIVES, covariates={"percent": PERCENT})
    fit = jh.fit(AcceleratedTime(jh.Exponential, "C(percent / 100)"), data)
    means = [LIVES[x == PERCENT].mean() for x in (20, 35, 50, 70)]
    assert_allclose(fit.mean(given={"percent": [20, 35, 50, 70]}).value, means, 1e-9)
    with pytest.raises(jh.DataError, match="one that the fit has seen"):
        fit.contrast(lambda model: model.mean(), {"percent": 40}, {"percent": 20})
    with pytest.raises(ValueError, match="as it was before fitting"):
        ProportionalHazards(fit.model, "percent")


def test_a_term_that_is_asked_for_twice_counts_once():
    fit = jh.fit(AcceleratedTime(AcceleratedTime(Weibull, "x"), "x + z"), DATA)
    assert list(fit.params) == ["shape", "scale", "time:x", "time:z"]


@pytest.mark.exhaustive
def test_a_contrast_of_a_fit_that_jit_has_returned():
    data = Lifetimes(LIVES, covariates={"z": Z})
    fit = jax.jit(lambda data: jh.fit(AcceleratedTime(jh.Exponential), data))(data)
    found = fit.contrast(lambda model: model.mean(), {"z": 1}, {"z": 0}).value
    assert found == pytest.approx(LIVES[Z == 1].mean() - LIVES[Z == 0].mean(), abs=1e-3)


def test_the_residual_of_a_left_censored_normal_life_starts_at_zero():
    lives = np.random.default_rng(0).normal(3, 3, 120)
    fit = jh.fit(jh.Normal, Lifetimes.between(np.where(lives < 1, 0, lives), np.maximum(lives, 1)))
    residuals = jh.cox_snell(fit)
    spent = -stats.norm.logsf(np.maximum(lives, 1), *fit.params.values())
    assert_allclose(residuals.upper, spent, 1e-10)
    assert (residuals.lower == np.where(lives < 1, 0, residuals.upper)).all()


def test_the_residual_of_a_left_censored_life_keeps_its_entry():
    fit = jh.fit(jh.Exponential, Lifetimes.between([0, 3, 5, 6], [4, 3, 5, 6], entry=[2, 0, 0, 1]))
    assert_allclose(jh.cox_snell(fit).entry, fit.params["rate"] * np.array([2, 0, 0, 1]))
