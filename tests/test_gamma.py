import jax
import mpmath as mp
import numpy as np
import pytest
from family_table import gamma, generalized_gamma
from numpy.testing import assert_allclose
from scipy import stats

import jaxhaz as jh

SHAPES = [0.003, 0.05, 0.5, 1, 3, 9.9, 10.1, 150, 4000]
POINTS = [
    (a, x)
    for a in SHAPES
    for x in (1e-30, 1e-3, 0.3 * a, a, a + 0.99, a + 1.01, a + 3 * a**0.5 + 2, 30 * a + 800)
]


@pytest.mark.exhaustive
def test_log_incomplete_gamma_and_two_derivatives_in_the_shape(x64):
    def ours(a, x):
        return jh.log_likelihood(jh.Gamma(a, 1.0), jh.Lifetimes.between([x, 0.0], [np.inf, x]))

    def exact(a, x, side):
        return mp.log(mp.gammainc(a, 0, x, regularized=True)) if side else -gamma(x, a)

    a, x = np.array(POINTS).T
    for order, f in enumerate([ours, jax.jacfwd(ours), jax.jacfwd(jax.jacfwd(ours))]):
        expected = [
            [
                float(mp.diff(lambda a, p=p, s=s: exact(a, p[1], s), p[0], order, h=p[0] * 1e-12))
                for s in (0, 1)
            ]
            for p in POINTS
        ]
        found = jax.jit(jax.vmap(f))(a, x)
        assert_allclose(
            found * a[:, None] ** order,
            expected * a[:, None] ** order,
            1e-9,
            10.0 ** (2 * order - 14),
        )


def test_generalized_gamma_is_smooth_through_the_lognormal(x64):
    t = np.array([0.01, 1.0, 1.1, 50.0])

    def cumulative(q):
        return jh.GeneralizedGamma(0.0, 1.0, q).cumulative_hazard(t)

    value, slope = jax.jvp(cumulative, (0.0,), (1.0,))
    assert_allclose(value, -stats.norm.logsf(np.log(t)), 1e-11)
    w = np.log(t)  # The first term of the expansion in q, from the density's -q w^3 / 6.
    assert_allclose(slope, stats.norm.pdf(w) * (w**2 + 2) / 6 / stats.norm.sf(w), 1e-10)
    assert_allclose(
        cumulative(2.5), [float(generalized_gamma(x, 0, 1, mp.mpf(2.5))) for x in t], 1e-10
    )
    assert_allclose(jh.GeneralizedGamma(0.0, 1.0, [0, 1, -1]).mean(), [np.exp(0.5), 1, np.inf])
    assert jh.Gamma(2.5, 1.0).kurtosis() == pytest.approx(3 + 6 / 2.5)
