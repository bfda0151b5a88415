"""Data sets long enough to be worked through in pieces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import weibull_estimate

import jaxhaz as jh
from jaxhaz import Lifetimes

SIZE = 530_001
RNG = np.random.default_rng(0)
LIVES = RNG.weibull(1.5, SIZE)
FAILED = RNG.random(SIZE) < 0.7


@pytest.mark.parametrize(
    ("t", "event"),
    [
        (1e-9 * LIVES, FAILED),
        (np.sort(LIVES), np.arange(SIZE) < 3),
        (np.append(1e-200, 1 + 1e-5 * LIVES[1:]), np.arange(SIZE) > 0),
        (np.append(LIVES[1:], 1e150), FAILED),
    ],
    ids=["ordinary", "three failures", "tight failures", "an outlier"],
)
def test_a_long_weibull_sample(t, event):
    fit = jh.fit(jh.Weibull, Lifetimes(t, event))
    assert_allclose(list(fit.params.values()), weibull_estimate(t, event), 1e-8)


def test_many_sets_of_over_a_thousand_units():
    t, event = (x[: 130 * 1100].reshape(130, 1100) for x in (LIVES, FAILED))
    found = np.stack(list(jh.fit(jh.Weibull, Lifetimes(t, event)).params.values()), -1)
    assert_allclose(found, list(map(weibull_estimate, t, event)), 1e-8)


def test_a_long_sample_with_no_failure():
    with pytest.raises(jh.FitError, match="there are no failures"):
        jh.fit(jh.Weibull, Lifetimes(LIVES, False))


@pytest.mark.exhaustive
def test_repeated_rows_of_every_kind_are_as_weights():
    lower, copies = np.array([0, 1, 2, 2, 3, 5, 7.0]), 80_000
    upper, entry = np.array([2, 1, 4, np.inf, 3, 9, np.inf]), np.array([0, 0, 1, 1, 0, 2, 0.0])
    short = jh.fit(jh.LogNormal, Lifetimes.between(lower, upper, entry=entry, weight=copies))
    lower, upper, entry = (np.repeat(x, copies) for x in (lower, upper, entry))
    long = jh.fit(jh.LogNormal, Lifetimes.between(lower, upper, entry=entry))
    assert_allclose(list(long.params.values()), list(short.params.values()), 1e-9)
    assert_allclose(long.covariance, short.covariance, 1e-5)
    assert_allclose(long.loglik, short.loglik, 1e-11)


def test_a_long_traced_fit_has_gradients(x64):
    def rate(t):
        return jh.fit(jh.Exponential, Lifetimes(t, FAILED)).params["rate"]

    value, slopes = jax.jit(jax.value_and_grad(rate))(jnp.asarray(LIVES))
    assert_allclose(value, FAILED.sum() / LIVES.sum(), 1e-11)
    assert_allclose(slopes, -value / LIVES.sum(), 1e-6)
