"""Likelihoods and penalties that users write, and families with vectors."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import maximum, weibull_estimate
from scipy import optimize, stats

import jaxhaz as jh

RNG = np.random.default_rng(0)
TIMES = 100 * RNG.weibull(1.5, (300, 40))
EVENTS = RNG.random(TIMES.shape) < 0.7


def by_hand(p, data):
    t, event = data
    z = (t / p["s"]) ** p["k"]
    return event * jnp.log(p["k"] / t * z) - z


def normal(p, x):
    return -((x - p["mean"]) ** 2) / 2


def test_a_batch_by_hand_and_a_member_with_no_maximum():
    events = EVENTS & (np.arange(300) != 2)[:, None]
    with pytest.warns(jh.FitWarning, match=r"1 of 300.*fit\[2\]"):
        fit = jh.fit_likelihood(by_hand, {"k": 1, "s": 50.0}, (TIMES, events), batch=True)
    expected = np.array([weibull_estimate(*x) for x in zip(TIMES, EVENTS, strict=True)])
    expected[2] = np.nan
    assert_allclose(np.stack([fit.model["k"], fit.params["s"]], 1), expected, 1e-9)
    ours = jh.fit(jh.Weibull, jh.Lifetimes(TIMES[0], EVENTS[0]))
    assert_allclose(fit[0].covariance, ours.covariance, 1e-5)
    assert fit[0].bic == pytest.approx(ours.bic)


def test_models_keep_their_domains_and_edges():
    def both(p, data):
        return jh.log_likelihood(p["base"], data).sum() - ((p["c"] - np.array([1, 2])) ** 2).sum()

    data = jh.Lifetimes([1, 1, 2, 3, 30])
    fit = jh.fit_likelihood(both, {"base": jh.LinearHazard(1.0, 1.0), "c": np.zeros(2)}, data)
    assert fit.status == jh.Status.BOUNDARY and fit.model["base"].b == 0
    assert fit.params == pytest.approx({"base.a": 5 / 37, "base.b": 0, "c[0]": 1, "c[1]": 2})
    assert fit.stderr["c[1]"] == pytest.approx(0.5**0.5) and "c[0]" in fit.summary()
    with pytest.raises(TypeError, match="fit_likelihood"):
        jh.bootstrap(fit)


def test_fixed_values_profiles_and_functions():
    def loglik(p, x):
        return jax.scipy.stats.norm.logpdf(x, p["mean"], p["sd"])

    x = TIMES[0]
    fit = jh.fit_likelihood(loglik, {"mean": 50.0, "sd": 50.0}, x)
    half = x.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / len(x)))
    assert_allclose(jh.profile_interval(fit, "mean"), x.mean() + np.array([-half, half]), 1e-6)
    assert fit.estimate(lambda p: 2 * p["mean"]).stderr == pytest.approx(2 * x.std() / 40**0.5)
    held = jh.fit_likelihood(loglik, {"mean": 50.0, "sd": 50.0}, x, fixed={"mean": [0.0, 9.0]})
    assert_allclose(held.params["sd"] ** 2, [np.mean(x**2), np.mean((x - 9) ** 2)])


SHIFT = 0.0


def test_what_a_function_closes_over_is_never_stale_and_has_its_gradient(monkeypatch):
    def shifted(p, x):
        return normal(p, x + SHIFT)

    for shift in (0.0, 5.0, np.array([1.0, 3.0])):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        found = jh.fit_likelihood(shifted, {"mean": 0.0}, [1.0, 2.0]).params["mean"]
        assert found == pytest.approx(1.5 + np.mean(shift))

    def estimate(x, weight):
        return jh.fit_likelihood(lambda p, x: weight * normal(p, x), {"mean": 0.0}, x).model["mean"]

    slopes = jax.jit(jax.grad(estimate, (0, 1)))(jnp.array([1.0, 5.0]), jnp.array([1.0, 3.0]))
    assert_allclose(slopes, [[0.25, 0.75], [-0.75, 0.25]], 1e-4)


def test_mistakes_in_a_call():
    with pytest.raises(jh.DataError, match="first axis"):
        jh.fit_likelihood(by_hand, {"k": 1.0, "s": 1.0}, (TIMES, EVENTS[0]), batch=True)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jh.fit_likelihood(lambda p, _: np.exp(p), 0.0)
    with pytest.raises(TypeError, match="needs values"):
        jh.fit_likelihood(normal, {"base": jh.Weibull})


def test_a_gamma_prior_on_the_rate_in_closed_form(tmp_path):
    def prior(strength):
        return lambda model: strength * (20 * model.rate - 3 * jnp.log(model.rate))

    fit = jh.fit(jh.Exponential, [2.0, 3.0, 5.0], penalty=prior(1.0))
    assert fit.params["rate"] == pytest.approx(6 / 30)
    assert fit.loglik == pytest.approx(3 * np.log(0.2) - 2)
    assert fit.stderr["rate"] == pytest.approx(0.2 / 6**0.5)
    assert fit.aic == pytest.approx(2 * 3 / 6 - 2 * fit.loglik)
    slope = jax.grad(lambda s: jh.fit(jh.Exponential, [2.0, 3.0, 5.0], penalty=prior(s)).model.rate)
    assert slope(1.0) == pytest.approx((3 * 30 - 6 * 20) / 900, rel=1e-4)
    jh.save(fit, tmp_path / "fit.json")
    again = jh.load(tmp_path / "fit.json")
    assert again.aic == fit.aic
    with pytest.raises(jh.FitError, match="penalty"):
        jh.bootstrap(again)


def test_a_ridge_is_on_the_coefficients_as_they_are_reported():
    t, x = TIMES[0], 500 + 30 * RNG.normal(size=40)
    family, data = jh.ProportionalHazards(jh.Exponential), jh.Lifetimes(t, covariates={"x": x})
    fit = jh.fit(family, data, penalty=lambda model: 1e4 * model.params["hazard:x"] ** 2)

    def profile(b):
        return 40 * np.log(t @ np.exp(b * (x - 500))) - b * (x - 500).sum() + 1e4 * b * b

    expected = optimize.minimize_scalar(profile, (-0.01, 0.01), tol=1e-12).x
    assert fit.params["hazard:x"] == pytest.approx(expected, rel=1e-5)
    assert 1 < fit.degrees_of_freedom < 2


EDGES = np.linspace(0, 5, 51)


class Steps(jh.Model):
    rate: jax.Array = jh.positive(size=50)

    def cumulative_hazard(self, t):
        return (self.rate * jnp.clip(t - EDGES[:-1], 0, np.append([0.1] * 49, np.inf))).sum(-1)


@pytest.mark.exhaustive
def test_fifty_parameters():
    t = RNG.uniform(0, 5, 2000)
    fit = jh.fit(Steps, t)
    deaths, spent = np.histogram(t, EDGES)[0], np.clip(t[:, None] - EDGES[:-1], 0, 0.1).sum(0)
    assert_allclose(fit.model.rate, deaths / spent, 1e-8)
    assert fit.stderr["rate[7]"] == pytest.approx(deaths[7] ** 0.5 / spent[7], rel=1e-5)


class Polynomial(jh.Model):
    c: jax.Array = jh.real(size=2)

    def hazard(self, t):
        return jnp.exp(self.c[0] + self.c[1] * t)


@pytest.mark.exhaustive
def test_a_vector_is_on_the_last_axis_of_a_batch(tmp_path):
    fit = jh.fit(Polynomial, TIMES[:3])
    start = [-5.0, 0.01]
    expected = maximum(
        lambda c: np.sum(c[0] + c[1] * TIMES[1] - np.exp(c[0]) * np.expm1(c[1] * TIMES[1]) / c[1]),
        start,
    )
    assert_allclose(fit.model.c[1], expected[0], 1e-5)
    assert_allclose(jh.log_likelihood(fit.model, TIMES[:3]).sum(1), fit.loglik)
    jh.save(fit, tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json", [Polynomial]).model.c.shape == (3, 2)
    with pytest.raises(ValueError, match="last axis of 2"):
        Polynomial([1.0, 2.0, 3.0])


@pytest.mark.exhaustive
def test_arrays_on_other_devices_stay_there():
    program = """
import jax, numpy as np, jaxhaz as jh
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
from jaxhaz._data import wrapper
from jaxhaz._numerics.threads import in_threads
jax.config.update("jax_num_cpu_devices", 3)
wrapper.map_host = wrapper.on_host = None
t, mesh = np.random.default_rng(0).exponential(size=(6, 30)).astype("f"), Mesh(jax.devices(), "x")
for where in (NamedSharding(mesh, P("x")), NamedSharding(mesh, P(None, "x")), jax.devices()[2]):
    data = jh.Lifetimes(jax.device_put(t, where), t < 2)
    assert data.time.devices() != {jax.devices()[0]}
    rate = jh.fit(jh.Exponential, data).params["rate"]
    np.testing.assert_allclose(rate, (t < 2).sum(1) / t.astype(float).sum(1), 1e-12)
np.testing.assert_allclose(jh.fit(jh.Exponential, data[0]).params["rate"], rate[0])
try:
    jh.Lifetimes(jax.device_put(-t, where))
except jh.DataError as error:
    print(error)
with jax.default_device(where), jax.enable_x64(True):
    (made,) = in_threads(jax.numpy.zeros, [1])
assert made.devices() == {where} and made.dtype == float
"""
    assert "negative" in subprocess.check_output([sys.executable, "-c", program], text=True)


@pytest.mark.exhaustive
def test_new_paths_lower_for_accelerators_in_full_precision():
    def everything(t):
        data = jh.Lifetimes(t, horizon=9.0, covariates={"x": t[::-1]})
        ridge = jh.fit(
            jh.AcceleratedTime(Polynomial), data, penalty=lambda m: m.coefficients[0] ** 2
        )
        own = jh.fit_likelihood(normal, {"mean": 0.0}, t)
        return ridge.estimate(lambda m: m.baseline.c[0]), own.covariance

    shape = jax.ShapeDtypeStruct((2, 8), np.float32)
    text = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda", "tpu"])(
        shape
    ).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products) and "callback" not in text


def test_a_prior_gives_an_estimate_where_no_unit_failed():
    t = np.array([10.0, 20.0, 30.0])

    def prior(shape, scale, log):
        return 10 * log(shape / 2) ** 2 + log(scale / 50) ** 2

    expected = maximum(lambda x: -((t / x[1]) ** x[0]).sum() - prior(*x, np.log), [2.0, 50.0])[0]
    data = jh.Lifetimes(t, False)
    fit = jh.fit(jh.Weibull, data, penalty=lambda m: prior(m.shape, m.scale, jnp.log))
    assert_allclose(list(fit.params.values()), expected, 1e-6)


def test_a_start_may_hold_a_model_with_an_array():
    t = np.arange(1, 9.0).reshape(4, 2)
    fit = jh.fit_likelihood(lambda p, x: p.log_prob(x), jh.Exponential(np.ones(2)), t)
    assert_allclose(fit.model.rate, 1 / t.mean(0))


def test_a_likelihood_that_rises_without_end_has_no_maximum():
    times = np.array([[0.0, 0.0], [1.0, 3.0]])
    with pytest.warns(jh.FitWarning, match="1 NO_SOLUTION"):
        fit = jh.fit_likelihood(lambda p, x: p - jnp.exp(p) * x, 0.0, times, batch=True)
    assert fit.model[1] == pytest.approx(np.log(0.5))


def test_logarithms_of_parameters_may_start_far_off_at_zero():
    def terms(logs, t):
        shape, scale = jnp.exp(logs["shape"]), jnp.exp(logs["scale"])
        return jnp.log(shape / scale) + (shape - 1) * jnp.log(t / scale) - (t / scale) ** shape

    lives = 5000 * np.random.default_rng(0).weibull(3, 100)
    fit = jh.fit_likelihood(terms, {"shape": 0.0, "scale": 0.0}, lives)
    shape, _, scale = stats.weibull_min.fit(lives, floc=0)
    assert_allclose(np.exp([fit.params["shape"], fit.params["scale"]]), [shape, scale], 1e-5)
