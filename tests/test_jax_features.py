"""The rest of JAX, inside a formula or a likelihood, and the traps that get a warning."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxhaz as jh

LIVES, KEY = np.random.default_rng(0).weibull(2, 30), jax.random.key(0)


def by_cumulative(formula):
    class Own(jh.Model):
        a: float = jh.positive()

        def cumulative_hazard(self, t):
            return formula(self.a, t)

    return Own


def test_complex_numbers_keep_their_slope():
    model = by_cumulative(lambda s, t: t / s + jnp.exp(1j * t / s).imag / 2)(2.0)
    assert model.hazard(1.0) == pytest.approx(0.5 + np.cos(0.5) / 4)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "rising, slope",
    [
        (lambda x: -jax.scipy.special.log_ndtr(-x), lambda x: stats.norm.pdf(x) / stats.norm.sf(x)),
        (jax.scipy.special.ndtr, stats.norm.pdf),
        (jax.nn.softplus, special.expit),
        (lambda x: jnp.logaddexp(0.0, x), special.expit),
        (jax.nn.relu, np.ones_like),
    ],
)
def test_a_hazard_may_be_a_derivative(derivative, rising, slope):
    class Own(jh.Model):
        a: float = jh.positive()

        def hazard(self, t):
            return derivative(lambda t: rising(self.a * t))(t)

    t = np.array([0.01, 0.6, 2.0])
    assert Own(1.5).hazard(t) == pytest.approx(1.5 * slope(1.5 * t), 1e-9)


@pytest.mark.parametrize(
    "rising, slope",
    [
        (jax.scipy.special.log_ndtr, lambda x: stats.norm.pdf(x) / stats.norm.cdf(x)),
        (jax.scipy.special.ndtr, stats.norm.pdf),
        (jax.nn.relu, np.ones_like),
    ],
)
def test_a_compiled_gradient_is_not_taken_for_the_function_that_it_is_named_after(rising, slope):
    gradient = jax.jit(jax.grad(rising))

    class Own(jh.Model):
        a: float = jh.positive()

        def hazard(self, t):
            return gradient(self.a * t)

    assert Own(1.0).hazard(2.0) == pytest.approx(slope(2.0))


def test_a_custom_vjp_is_evaluated_and_a_fit_names_the_remedy():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))
    family = by_cumulative(lambda a, t: square(a * t))
    assert family(2.0).hazard(3.0) == pytest.approx(24)
    assert jax.grad(lambda a: jh.log_likelihood(family(a), [3.0]).sum())(2.0) == pytest.approx(-35)
    with pytest.raises(TypeError, match="custom_jvp"):
        jh.fit(family, LIVES)


def growth(t, y, a):
    return a * (1 + y)


@pytest.mark.exhaustive
def test_diffrax_with_its_default_adjoint(x64):
    def solved(a, t):  # It is expm1(a t).
        term, solver = diffrax.ODETerm(growth), diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0.0, t, t / 16, 0 * t, a, max_steps=20).ys[0]

    def loglik(a):
        return jh.log_likelihood(by_cumulative(solved)(a), [2.0]).sum()

    found = jax.jit(jax.value_and_grad(loglik))(0.5)
    assert_allclose(found, [np.log(0.5) + 2 - np.e, 4 - 2 * np.e], 1e-6)


def test_random_keys_in_the_data_and_in_the_closure():
    def noise(key):
        return jax.random.normal(key, (5,), np.float32)

    fit = jh.fit_likelihood(lambda p, key: -((noise(key) + noise(KEY) - p) ** 2), 0.0, KEY)
    assert fit.params["value"] == pytest.approx(2 * float(noise(KEY).mean()), rel=1e-6)


def test_rows_can_be_chosen_by_a_traced_index():
    data = jh.Lifetimes(LIVES)
    assert_allclose(jax.jit(lambda i: data[i].time)(np.array([3, 1])), LIVES[[3, 1]], 1e-6)


def test_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        rate = jax.jit(lambda t: jh.fit(jh.Exponential, jh.Lifetimes(t, t < 1)).params)(LIVES)
    assert rate["rate"] == pytest.approx((LIVES < 1).sum() / LIVES.sum(), rel=1e-5)


@pytest.mark.exhaustive
def test_a_callers_mesh():
    program = """
import jax, numpy as np, jaxhaz as jh
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
t = np.random.default_rng(0).exponential(size=(4, 30)).astype("f")
rate = lambda t: jh.fit(jh.Exponential, t).params["rate"]
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
    sharded = jax.device_put(t, NamedSharding(mesh, PartitionSpec("x")))
    with jax.set_mesh(mesh):
        for found in (rate(t), rate(sharded), jax.jit(rate)(sharded)):
            np.testing.assert_allclose(found, 1 / t.mean(1), 1e-5)
    np.testing.assert_allclose(jax.jit(rate)(sharded), 1 / t.mean(1), 1e-5)  # With no mesh set.
    np.testing.assert_array_equal(jh.fit(jh.Exponential, sharded)[1].data.time, t[1])
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.chain(optax.sgd(0.3), optax.contrib.reduce_on_plateau())]
)
def test_optimisers_that_need_the_loss(optimizer):
    with jax.numpy_rank_promotion("allow"):
        mean, _ = jh.train(lambda p, x: ((x - p) ** 2).mean(), 0.0, LIVES, optimizer, key=KEY)
    assert mean == pytest.approx(LIVES.mean(), rel=1e-4)


@pytest.mark.parametrize(
    "plan", [jh.CensorAt(6.0), jh.CensorRandomly(jh.Exponential(0.1)), jh.Inspections(2.0, 3)]
)
def test_a_gradient_through_censoring_gets_a_warning(plan):
    def total(scale):
        return jh.simulate(jh.Weibull(1.5, scale), KEY, 20, plan).time.sum()

    jax.eval_shape(total, 10.0)
    with pytest.warns(jh.FitWarning, match="fisher_information"):
        jax.eval_shape(jax.grad(total), 10.0)


def test_a_column_of_parameters_against_as_many_rows_gets_a_warning():
    with pytest.warns(jh.FitWarning, match="drop its last axis"):
        jh.log_likelihood(jh.Exponential(np.ones((30, 1))), LIVES)


def test_a_written_likelihood_neither_unmasks_nor_counts_padding():
    with pytest.raises(jh.DataError, match="masked"):
        jh.fit_likelihood(lambda p, x: -((x - p) ** 2), 0.0, np.ma.masked_less(LIVES, 0.5))
    stack = jh.Lifetimes.stack([LIVES, LIVES[:7]])
    fit = jh.fit_likelihood(jh.log_likelihood, jh.Exponential(1.0), stack, batch=True)
    assert_allclose(fit.bic, np.log([30, 7]) - 2 * fit.loglik)


def _argument_checks():
    model, fit = jh.Exponential(rate=0.5), jh.fit(jh.Exponential, LIVES)
    rate, edges = 1 / LIVES.mean(), np.array([0.0, 0.5, 1.0])
    failed = np.histogram(LIVES, edges)[0]
    entered = (edges[:-1, None] <= LIVES).sum(1)
    plan = jh.CensorAfter(5)
    return {
        "quantile": (0.1, lambda p: fit.quantile(p).value, -np.log(0.9) / rate),
        "censoring": (
            2.0,
            lambda end: jh.fisher_information(model, jh.CensorAt(end)),
            4 * -np.expm1(-1),
        ),
        "units": (10.0, lambda n: jh.fisher_information(model, plan, units=n), 4 * 5),
        "weights": (
            [0.25, 0.75],
            lambda w: jh.Mixture(model, jh.Exponential(rate=2.0), weights=w).mean(),
            0.25 * 2 + 0.75 * 0.5,
        ),
        "grid": (edges, lambda e: jh.grid_hazard(LIVES, e).hazard(0.7), 2 * failed[1] / entered[1]),
        "forecast": (
            1.0,
            lambda ahead: jh.forecast(fit, ahead, ages=[1.0]).value,
            -np.expm1(-rate),
        ),
    }


@pytest.mark.parametrize("name", ["quantile", "censoring", "units", "weights", "grid", "forecast"])
def test_a_checked_argument_may_be_a_constant_jax_array_under_jit(name):
    value, use, expected = _argument_checks()[name]
    constant = jnp.asarray(value)
    given = list(constant) if name == "weights" else constant
    assert_allclose(jax.jit(lambda: use(given))(), expected, rtol=1e-4)


def test_constant_weights_under_jit_must_add_up_to_one():
    parts, weights = (jh.Exponential(0.5), jh.Exponential(2.0)), list(jnp.array([0.3, 0.3]))
    with pytest.raises(ValueError, match="add up to 1"):
        jax.jit(lambda: jh.Mixture(*parts, weights=weights).mean())()
