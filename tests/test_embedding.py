import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import optax
import pytest
from family_table import normal
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxhaz as jh
import jaxhaz.numpyro
from jaxhaz import Lifetimes

RNG = np.random.default_rng(0)
TIMES, WEIGHTS = 5 * RNG.weibull(1.6, 24), RNG.uniform(1, 2, 24)


def test_unconstrained_round_trip():
    u = RNG.normal(size=(5, 4))
    model = jh.from_unconstrained(jh.AcarGammaBathtub, u)
    assert_allclose([model.rate, model.gamma], [np.exp(u[:, 0]), 1 / (1 + np.exp(-u[:, 3]))])
    assert_allclose(jh.to_unconstrained(model), u)
    tub = jh.from_unconstrained(jh.Bathtub, u[:, :3], longest=7.0)
    assert_allclose(jh.to_unconstrained(tub, longest=7.0), u[:, :3])
    with pytest.raises(ValueError, match="last axis of 2"):
        jh.from_unconstrained(jh.Weibull, u)


def test_training_cannot_leave_a_support_that_ends():
    def loss(u):
        return jh.log_likelihood(
            jh.from_unconstrained(jh.Bathtub, u, longest=TIMES.max()), TIMES
        ).sum()

    value, gradient = jax.value_and_grad(loss)(jnp.array([0.0, 0.0, 1e4]))
    assert np.isfinite([value, *gradient]).all()


def test_float32_far_into_both_tails():
    data = Lifetimes.between([1, 0, 1, 1], [np.inf, 1, 2, 2])
    mu = np.array([-60, 60, -30, 30], np.float32)

    def exact(mu, row):
        low, high = -mu, mp.log(2) - mu
        return [
            -normal(low),
            mp.log(mp.ncdf(low)),
            mp.log(mp.ncdf(-low) - mp.ncdf(-high)),
            mp.log(mp.ncdf(high) - mp.ncdf(low)),
        ][row]

    def terms(mu):
        return jh.log_likelihood(jh.LogNormal(mu, 1.0), data)

    assert_allclose(
        jax.jit(terms)(mu), [float(exact(mp.mpf(float(m)), i)) for i, m in enumerate(mu)], 1e-5
    )
    slopes = [float(mp.diff(lambda x, i=i: exact(x, i), float(m))) for i, m in enumerate(mu)]
    assert_allclose(jax.grad(lambda mu: terms(mu).sum())(mu), slopes, 1e-3)


ESTIMATORS = {
    "likelihood": lambda data, k: jh.fit(jh.Weibull, data),
    "fixed": lambda data, k: jh.fit(jh.Weibull, data, fixed={"shape": k}),
    "least squares": lambda data, k: jh.fit_quantiles(jh.Weibull, data, fixed={"shape": k}),
    "percentiles": lambda data, k: jh.fit_percentiles(jh.Weibull, data),
    "moments": lambda data, k: jh.fit_moments(jh.Weibull, data, fixed={"shape": k}),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_gradients_through_a_fit(name, x64):
    ways = RNG.normal(size=(2, 24))

    def results(x):
        fit = ESTIMATORS[name](
            Lifetimes(TIMES * (1 + x[0] * ways[0]), weight=WEIGHTS + x[1] * ways[1]), 1.5 + x[2]
        )
        extra = [fit.loglik, fit.stderr["scale"]] if name == "likelihood" else []
        return jnp.stack([*fit.params.values(), *extra])

    expected = np.stack([(results(h) - results(-h)) / 2e-4 for h in 1e-4 * np.eye(3)], 1)
    differentiate = jax.jacfwd if name in ("fixed", "moments") else jax.jacrev
    assert_allclose(jax.jit(differentiate(results))(np.zeros(3)), expected, 1e-4, 1e-7)


def test_a_failed_member_leaves_the_gradient_clean():
    times = np.stack([TIMES, TIMES, -TIMES, np.nan * TIMES]).astype(np.float32)
    events = np.arange(4)[:, None] != np.ones(24)

    def total_life(unit, shape):
        fit = jax.vmap(lambda t, e: jh.fit(jh.Weibull, Lifetimes(t, e), fixed={"shape": shape}))(
            times + unit, events
        )
        return jnp.where(fit.ok, fit.params["scale"], 0).sum()

    exact = jax.grad(lambda unit, shape: ((TIMES + unit) ** shape).mean() ** (1 / shape), (0, 1))
    assert_allclose(jax.jit(jax.grad(total_life, (0, 1)))(0.0, 2.0), exact(0.0, 2.0), 1e-4)


def test_influence_of_the_exponential_rate():
    fit = jh.fit(jh.Exponential, TIMES)
    assert_allclose(jh.influence(fit)["rate"], (1 - TIMES / TIMES.mean()) / TIMES.sum())


def test_expected_information_where_watching_stops_steeply():
    """That about an exponential's rate is the number of failures seen, over the rate squared."""
    model, losses = jh.Exponential(1.0), stats.lognorm(0.05, scale=0.005)
    seen = losses.expect(lambda age: -np.expm1(-age), lb=0.002, ub=0.01)
    found = jh.fisher_information(model, jh.CensorRandomly(jh.LogNormal(np.log(0.005), 0.05)))
    assert found.item() == pytest.approx(seen, rel=1e-8)
    assert jh.fisher_information(model, jh.CensorAfter(100), 5000).item() == pytest.approx(100)


def test_expected_information_in_closed_form(x64):
    k, scale, g = 1.5, 4.0, 1 - np.euler_gamma
    complete = [[(np.pi**2 / 6 + g**2) / k**2, -g / scale], [-g / scale, (k / scale) ** 2]]
    assert_allclose(
        jh.fisher_information(jh.Weibull(k, scale), units=10), 10 * np.array(complete), 1e-9
    )
    model, p = jh.Exponential(0.5), np.exp(-0.5 * 3)
    for plan, expected in [
        (jh.CensorAt(3.0), 40 * (1 - p)),
        (jh.CensorAfter(4), 16),
        (jh.CensorRandomly(jh.Exponential(1.5)), 10),
        (jh.Inspections(3.0, 1), 90 * p / (1 - p)),
    ]:
        assert jh.fisher_information(model, plan, 10).item() == pytest.approx(expected, rel=1e-8)

    def about_shape(stop):
        return jh.fisher_information(jh.Weibull(k, scale), jh.CensorAt(stop))[0, 0]

    def density(t):
        return (1 / k + np.log(t / scale)) ** 2 * stats.weibull_min.pdf(t, k, scale=scale)

    assert_allclose(
        jax.value_and_grad(about_shape)(3.0), [integrate.quad(density, 0, 3)[0], density(3)], 1e-7
    )


def test_training_reaches_the_maximum_and_reports_divergence():
    def loss(params, batch):
        return -jh.log_likelihood(jh.from_unconstrained(jh.Weibull, params["u"]), batch).mean()

    start, options = {"u": jnp.zeros(2), "note": "kept"}, {"key": jax.random.key(0), "epochs": 300}
    params, losses = jh.train(loss, start, Lifetimes(TIMES), optax.adam(0.05), **options)
    assert_allclose(np.exp(params["u"]), stats.weibull_min.fit(TIMES, floc=0)[::2], 1e-3)
    assert params["note"] == "kept" and len(losses) == 300
    with pytest.raises(jh.FitError, match="learning rate"):
        jh.train(loss, start, Lifetimes(TIMES), optax.sgd(1e3), **options)


def test_numpyro_distribution_and_factor():
    ours, theirs = (
        jaxhaz.numpyro.Lifetime(jh.Weibull([1.5, 2.0], 4.0)),
        numpyro.distributions.Weibull(4.0, jnp.array([1.5, 2.0])),
    )
    assert ours.sample(jax.random.key(0), (3,)).shape == (3, 2)
    assert_allclose(jax.jit(lambda d: d.log_prob(3.0))(ours), theirs.log_prob(3.0), 1e-5)

    def program():
        jaxhaz.numpyro.observe("lives", jh.Exponential(2.0), Lifetimes([1, 100], [1, 0]))

    assert numpyro.infer.util.log_density(program, (), {}, {})[0] == pytest.approx(np.log(2) - 202)


@pytest.mark.exhaustive
def test_an_origin_has_information_only_where_failures_begin_slowly():
    shape = np.array([1.0, 2.0, 3.0, 5.0])
    with pytest.warns(jh.FitWarning, match="information is infinite"):
        found = jh.fisher_information(jh.Shifted(jh.Weibull(shape, 10.0), 50.0))
    assert np.isnan(found[:2, 2]).all()
    assert_allclose(found[:, 1, 1], (shape / 10) ** 2, 1e-6)
    regular = ((shape[2:] - 1) / 10) ** 2 * special.gamma(1 - 2 / shape[2:])
    assert_allclose(found[2:, 2, 2], regular, 1e-5)
    found = jh.fisher_information(jh.Shifted(jh.LogNormal(0.0, 2.0), 5.0))
    assert found[2, 2] == pytest.approx(np.exp(8) * 5 / 4, rel=1e-4)
