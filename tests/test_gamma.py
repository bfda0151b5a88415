import jax
import mpmath as mp
import numpy as np
import pytest
from family_table import gamma, generalized_gamma
from numpy.testing import assert_allclose
from scipy import stats

import jaxhaz as jh
from jaxhaz._numerics import gamma_series
from jaxhaz._numerics.special import exp_remainder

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


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-7), (np.float32, 2e-2)])
def test_the_quick_series_is_right_or_nan(dtype, tolerance, x64):
    """It is used down to a survival of 1e-6, which magnifies a thousand roundings to 2e-7."""

    def exact(a, log_x):
        return -mp.log(mp.gammainc(a, mp.exp(log_x), mp.inf, regularized=True))

    def cumulative(x):
        return gamma_series.hazards(*x)[1]

    points = np.array(
        [(a, np.log(x)) for a in (0.05, 2, 9, 200) for x in (1e-6, 0.7, 6, 25, 190)], dtype
    )
    both = jax.jit(jax.vmap(lambda x: (cumulative(x), jax.hessian(cumulative)(x))))
    values, curvatures = map(np.asarray, both(points))
    assert np.isfinite(values.reshape(4, 5)[1:3, :3]).all() and np.isnan(values[-1])
    shown = values > 1e-20
    for point, value, curvature in zip(
        points[shown], values[shown], curvatures[shown], strict=True
    ):
        point = point.tolist()
        expected = [exact(*point), *(mp.diff(exact, point, x) for x in [(2, 0), (1, 1), (0, 2)])]
        assert_allclose(
            [value, *curvature[np.triu_indices(2)]], np.array(expected, float), tolerance
        )


@pytest.mark.exhaustive
def test_a_batch_of_gammas_beyond_the_series_is_fitted_all_the_same():
    shapes = np.geomspace(0.3, 300, 256)[:, None]
    times = np.random.default_rng(0).gamma(shapes, size=(256, 64))
    expected = [stats.gamma.fit(t, floc=0)[0] for t in times]
    assert_allclose(jh.fit(jh.Gamma, times).params["shape"], expected, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_curvature_of_the_exponential_s_remainder_does_not_cancel(dtype, x64):
    """Where the series ends, the rounding of exp(y) is magnified by 6 / y^4 / 0.11, or 800."""
    points = np.array([-15000, -90, -3, -0.51, -0.49, 0.001, 0.49, 0.51, 20], dtype)
    with mp.workdps(50):
        wanted = [mp.diff(lambda y: (mp.expm1(y) - y) / y**2, float(y), 2) for y in points]
    found = jax.jit(jax.vmap(jax.grad(jax.grad(exp_remainder))))(points)
    assert_allclose(found, np.array(wanted, float), 800 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxhaz.FitWarning")
def test_single_precision_finds_no_maximum_on_the_way_to_the_power_law():
    lives = 10 * np.random.default_rng(0).weibull(2, (200, 8))
    double, single = (jh.fit(jh.GeneralizedGamma, lives, dtype=x) for x in (np.float64, np.float32))
    assert 20 < double.ok.sum() < 100
    assert list(single.ok) == list(double.ok)
