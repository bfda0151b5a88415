"""What every family must do, against mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from family_table import CASES
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxhaz as jh
from jaxhaz._model.contract import Trait, has

pytestmark = pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=() if str(x) in ("Weibull", "Bathtub") else pytest.mark.exhaustive)
        for x in CASES
    ],
    ids=str,
)

LEVELS = np.array([1e-12, 1e-5, 0.03, 0.4, 1.0, 3.0, 12.0, 150.0])  # Of the cumulative hazard.


def values(model):
    return [mp.mpf(float(x)) for x in model.params.values()]


def cumulative(case, t, params=None):
    return case.cumulative(mp.mpf(float(t)), *(params or values(case.model)))


def hazard(case, t, params=None):
    t, params = mp.mpf(float(t)), params or values(case.model)
    step = abs(t) * mp.mpf(10) ** -20
    return (case.cumulative(t + step, *params) - case.cumulative(t, *params)) / step


def ages(case):
    """Far into both tails. A law under which some units never fail has no far right tail."""
    t = case.model.from_exponential(LEVELS)
    return np.where(np.isfinite(t), t, t[np.isfinite(t)][-1]), np.isfinite(t)


def floats(f, *columns):
    return np.array([float(f(*row)) for row in zip(*columns, strict=True)])


def derivative(f, params, *axes):
    """By central differences, which 60 digits make exact."""
    if not axes:
        return f(params)
    step = abs(params[axes[0]]) * mp.mpf(10) ** -9
    ends = [[x + sign * step * (i == axes[0]) for i, x in enumerate(params)] for sign in (1, -1)]
    return (derivative(f, ends[0], *axes[1:]) - derivative(f, ends[1], *axes[1:])) / (2 * step)


def test_curves_are_right_in_both_tails(case):
    model, (t, reached) = case.model, ages(case)
    big = floats(lambda t: cumulative(case, t), t)
    small = floats(lambda t: hazard(case, t), t)
    # Rounding t alone moves H by t h eps.
    assert (np.abs(big - LEVELS) <= 1e-9 * LEVELS + 1e-14 * np.abs(t) * small)[reached].all()
    assert_allclose(model.cumulative_hazard(t), big, rtol=1e-10)
    assert_allclose(model.hazard(t), small, rtol=1e-9)
    assert_allclose(model.log_prob(t), np.log(small) - big, rtol=1e-9)


def test_ends_of_the_range(case):
    model = case.model
    t = np.array([-np.inf, -1.0, 0.0, np.nan, np.inf, 1.0, 1.0, 1.0])
    big, small = model.cumulative_hazard(t), model.hazard(t)
    if not has(model, Trait.NEGATIVE_TIMES):
        assert_allclose(big[:3], 0)
        assert_allclose(small[:2], 0)
        near = float(hazard(case, 1e-120))
        assert_allclose(small[2], np.inf if near > 1e9 else near, rtol=1e-9, atol=1e-9)
    assert np.isnan([big[3], small[3]]).all()
    assert (
        big[4] == np.inf if ages(case)[1].all() else big[4] == pytest.approx(cumulative(case, 1e9))
    )


def test_moments_and_residual_life(case):
    model, (t, reached) = case.model, ages(case)
    if not reached.all():
        assert model.mean() == model.variance() == np.inf
        return

    def expectation(g, start):
        before = cumulative(case, start)
        edges = sorted({start, *(x for x in [*t, *case.kinks] if x > start)})
        edges = np.concatenate([np.linspace(a, b, 2) for a, b in itertools.pairwise(edges)])
        return sum(
            integrate.quad(
                lambda x: g(x) * float(mp.exp(before - cumulative(case, x))),
                a, b, epsrel=1e-9, epsabs=1e-12, full_output=True,
                points=np.geomspace(a, b, 25) if a > 0 and b > 100 * a else None,
            )[0]
            for a, b in itertools.pairwise(np.unique(edges))
        )  # fmt: skip

    mean = t[0] + expectation(lambda x: 1.0, t[0])
    assert_allclose(model.mean(), mean, rtol=1e-7)
    square = t[0] ** 2 + expectation(lambda x: 2 * x, t[0])
    assert_allclose(model.variance(), square - mean**2, rtol=1e-6)
    starts = t[[3, 6]]
    expected = [expectation(lambda x: 1.0, start) for start in starts]
    assert_allclose(model.mean_residual_life(starts), expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32], ids=["float64", "float32"])
def test_values_and_gradients_under_transformations(case, dtype):
    t, reached = ages(case)
    keep = reached & ((0 if dtype == np.float64 else 1e-6) < LEVELS)
    t, level, params = t[keep].astype(dtype), LEVELS[keep].astype(dtype), values(case.model)

    def outputs(model, t, level):
        data = jh.Lifetimes(jnp.stack([t, t]), np.array([True, False]))
        return jnp.append(jh.log_likelihood(model, data), model.from_exponential(level))

    def both(model, t, level):
        return outputs(model, t, level), jax.jacrev(outputs)(model, t, level)

    with jax.enable_x64(dtype == np.float64):
        found, gradient = jax.jit(jax.vmap(both, (None, 0, 0)))(case.model, t, level)
    assert found.dtype == dtype

    def log_density(t, p):
        return mp.log(hazard(case, t, p)) - cumulative(case, t, p)

    tolerance = 1e-7 if dtype == np.float64 else 3e-3
    density = floats(lambda t: log_density(t, params), t)
    assert_allclose(found, np.stack([density, -level, t], 1), tolerance, tolerance * 1e-3)
    for i, leaf in enumerate(jax.tree.leaves(gradient)):
        rise = floats(lambda t, i=i: derivative(lambda p: cumulative(case, t, p), params, i), t)
        score = floats(lambda t, i=i: derivative(lambda p: log_density(t, p), params, i), t)
        shift = -rise / floats(lambda t: hazard(case, t), t)
        expected = np.stack([score, -rise, shift], 1)
        size = np.stack([1 + level, level, np.abs(t)], 1) / abs(float(params[i]))
        assert (np.abs(np.asarray(leaf) - expected) <= tolerance * (size + np.abs(expected))).all()


def test_samples_follow_the_law_and_parameters_broadcast(case):
    pair = jax.tree.map(lambda x: np.array([x, x]), case.model)
    draws = np.asarray(pair.sample(jax.random.key(1), 300))
    assert draws.shape == (300, 2)
    assert not (draws[:, 0] == draws[:, 1])[np.isfinite(draws[:, 0])].any()
    finite = draws[np.isfinite(draws)]
    ever = 1.0 if len(finite) == 600 else -mp.expm1(-cumulative(case, 1e9))
    assert stats.binomtest(len(finite), 600, float(ever)).pvalue > 1e-3
    uniform = floats(lambda t: -mp.expm1(-cumulative(case, t)) / ever, finite)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def mixed_data(case, unit=1.0):
    """The law's own quantiles, as rows of every kind."""
    levels = -np.log1p(-(np.arange(56) + 0.5) / 56).reshape(7, 8)
    t = np.concatenate([case.model.from_exponential(row) for row in levels])
    t = t[t > 0]
    stop = t[np.isfinite(t)][-2] * 1.01 if np.isfinite(t).all() else 1.2 * t[np.isfinite(t)][-1]
    lower, upper, entry = np.minimum(t, stop), np.where(t < stop, t, np.inf), np.zeros_like(t)
    lower[5:30:6], upper[5:30:6] = 0.9 * t[5:30:6], 1.1 * t[5:30:6]
    lower[3], entry[20], entry[-1] = 0, t[1], t[2]
    weight = 1 + 0.25 * (np.arange(len(t)) % 2)
    return jh.Lifetimes.between(lower * unit, upper * unit, entry=entry * unit, weight=weight)


def exact_loglik(case, data, params):
    result = 0
    for lower, upper, entry, weight in zip(
        data.lower, data.upper, data.entry, data.weight, strict=True
    ):
        low = cumulative(case, lower, params) if lower else 0
        term = (cumulative(case, entry, params) if entry else 0) - low
        if upper == lower:
            term += mp.log(hazard(case, lower, params))
        elif upper < np.inf:
            term += mp.log(-mp.expm1(low - cumulative(case, upper, params)))
        result += weight * term
    return result


def test_fit_is_the_maximum_with_the_right_errors_in_any_unit(case):
    family, data = jax.tree.map(lambda _: None, case.model), mixed_data(case)
    fit = jh.fit(family, data)
    assert fit.status == jh.Status.CONVERGED
    params, axes = values(fit.model), range(len(fit.params))

    def loglik(p):
        return exact_loglik(case, data, p)

    assert fit.loglik == pytest.approx(float(loglik(params)), abs=1e-8)
    assert fit.loglik >= loglik(values(case.model))
    score = np.array([float(derivative(loglik, params, i)) for i in axes])
    information = np.zeros((len(axes), len(axes)))
    for i, j in itertools.combinations_with_replacement(axes, 2):
        information[i, j] = information[j, i] = -derivative(loglik, params, i, j)
    covariance = np.linalg.inv(information)
    assert score @ covariance @ score < 1e-12
    assert_allclose(list(fit.stderr.values()), np.sqrt(np.diag(covariance)), rtol=1e-4)

    exact = data.weight[data.lower == data.upper].sum()
    for unit in (1e-12, 1e12) if case.scales else ():
        other = jh.fit(family, mixed_data(case, unit))
        assert other.loglik + exact * np.log(unit) == pytest.approx(fit.loglik, abs=1e-7)
