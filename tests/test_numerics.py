import types

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from family_table import normal as exact_normal
from numpy.testing import assert_allclose

from jaxhaz._numerics import linalg, normal, special
from jaxhaz._numerics.derivatives import Jet, Quadratic, sum_derivatives
from jaxhaz._numerics.drivers import TRACED
from jaxhaz._numerics.elementwise import Elementwise
from jaxhaz._numerics.forms import Form, form
from jaxhaz._numerics.least_squares import least_squares
from jaxhaz._numerics.newton import Outcome, minimise
from jaxhaz._numerics.precision import own_settings
from jaxhaz._numerics.uniform import open_uniform

pytestmark = pytest.mark.usefixtures("x64")

WIDE = np.geomspace(1e-300, 1e300, 41)
SIGNED = np.concatenate([-np.geomspace(1e-3, 600, 25), np.geomspace(1e-3, 600, 25)])
SCORES = np.concatenate([np.linspace(-35, 35, 57), [0.1, -0.1, 1.5, 200.0]])
TAILS = np.concatenate([SIGNED[SIGNED < 5], [-19.1, -18.9, 3.59, 3.61]])


def reflected(z):
    e = mp.exp(z)
    return mp.log(-(mp.log(-mp.expm1(-e)) if z < 0 else mp.log1p(-mp.exp(-e))))


def normal_log_hazard(z):
    return mp.log(mp.npdf(z) / mp.ncdf(-z))


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (special.log, mp.log, np.concatenate([WIDE[12:-12], np.linspace(0.5, 2.01, 50)])),
        (special.log1p, mp.log1p, np.concatenate([WIDE[12:-12], -np.geomspace(1e-40, 0.99, 20)])),
        (special.log1mexp, lambda x: mp.log(-mp.expm1(-x)), np.geomspace(1e-30, 60, 40)),
        (special.log_cdf, lambda x: mp.log(-mp.expm1(-mp.exp(x))), SIGNED[SIGNED < 4]),
        (special.log_softplus, lambda x: mp.log(mp.log1p(mp.exp(x))), SIGNED),
        (lambda z: special.reflect(z)[0], reflected, TAILS),
        (lambda z: z - sum(special.reflect(z)), lambda z: mp.log(mp.expm1(mp.exp(z))), TAILS),
        (lambda z: normal.hazards(z)[0], normal_log_hazard, SCORES),
        (lambda z: normal.hazards(z)[1], exact_normal, SCORES),
        (normal.log_cumulative_hazard, lambda z: mp.log(exact_normal(z)), SCORES),
    ],
)
@pytest.mark.parametrize("chosen", [Form.VECTORISED, Form.SHORTEST])
def test_special_functions_and_two_derivatives(ours, exact, points, chosen):
    for order, f in enumerate([ours, jax.grad(ours), jax.grad(jax.grad(ours))]):
        with mp.workdps(120):
            expected = [float(mp.diff(exact, x, order, h=(abs(x) or 1) * 1e-25)) for x in points]
        with form(chosen):
            found = jax.jit(jax.vmap(f))(np.tile(points, 2))  # Few points would get no series.
        assert_allclose(found, 2 * expected, 10.0 ** (2 * order - 12), 1e-13 * order)


@Elementwise
def hypotenuse(x, y):
    return jnp.sqrt(x * x + y * y)


def test_an_elementwise_operation_is_mapped_and_differentiated_as_its_body_is():
    x, y = np.arange(1.0, 7).reshape(2, 3), np.arange(2.0, 8).reshape(3, 2)
    assert_allclose(jax.vmap(hypotenuse, (0, 1))(x, y), np.hypot(x, y.T))
    assert_allclose(jax.vmap(hypotenuse, (1, None), 1)(x, y[0]), np.hypot(x, y[0, :, None]))
    assert_allclose(jax.grad(hypotenuse, 1)(3, 4.0), 0.8)

    def twice(x):
        return jax.lax.scan(lambda x, _: (special.log1p(x), None), x, length=2)[0]

    expected = mp.diff(lambda x: mp.log1p(mp.log1p(x)), 0.5, 2)
    assert_allclose(jax.grad(jax.grad(twice))(0.5), float(expected), 1e-13)


def test_an_elementwise_operation_keeps_the_precision_in_which_it_was_traced():
    traced = jax.jit(special.softplus).trace(jnp.float64(0.3))
    with jax.enable_x64(False):
        compiled = traced.lower().compile()
    assert_allclose(compiled(jnp.float64(0.3)), np.log1p(np.exp(0.3)), 1e-15)


@pytest.mark.parametrize("chosen", list(Form))
def test_every_form_of_the_derivatives_is_in_the_coordinates(chosen):
    """Of the sum of a b^2 x + exp(c x), with a = exp(u), b = 2 exp(v) and c = sinh(w + 1)."""
    x = np.linspace(-1, 1.5, 24)

    def exact(u, v, w):
        a, b, c = mp.exp(u), 2 * mp.exp(v), mp.sinh(w + 1)
        return sum(a * b**2 * y + mp.exp(c * y) for y in x)

    def derivative(*axes):
        return float(mp.diff(exact, (0, 0, 0), tuple(axes.count(k) for k in range(3))))

    jet = Jet(*(jnp.array([1.0, 2.0, f(1.0)]) for f in (np.sinh, np.cosh, np.sinh)))
    with form(chosen):
        found = sum_derivatives(lambda p: p[0] * p[1] ** 2 * x + jnp.exp(p[2] * x), jet)
    assert_allclose(found.value, derivative())
    assert_allclose(found.gradient, [derivative(i) for i in range(3)])
    expected = [[derivative(i, j) for j in range(3)] for i in range(3)]
    assert_allclose(found.hessian, expected, atol=1e-12)


def test_log_at_its_extremes():
    x = np.concatenate([WIDE, [0.0, np.inf, -1.0, np.nan]])
    expected = [*np.log(WIDE), -np.inf, np.inf, np.nan, np.nan]
    for copies in (1, 2):  # By the C library, and by the series.
        assert_allclose(special.log(np.tile(x, copies)), copies * expected, 4e-16)


def test_normal_quantile_inverts_far_into_both_tails():
    z = np.array([-300.0, -40, -12.7, -3, -0.1, 0.2, 4, 12.6, 40, 3000])
    assert_allclose(
        normal.quantile(np.array([float(mp.log(exact_normal(x))) for x in z])), z, 1e-12
    )


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_small_matrices(size):
    root = np.random.default_rng(size).normal(size=(size, size + 2))
    matrix = jax.numpy.asarray(root @ root.T)
    assert_allclose(linalg.inverse(matrix), np.linalg.inv(matrix), 1e-11)
    indefinite = np.asarray(matrix) - 2.5 * np.eye(size)
    values, axes = map(np.asarray, linalg.conjugate_axes(jax.numpy.asarray(indefinite)))
    assert_allclose(axes.T @ indefinite @ axes, np.diag(values), atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniform_draws_are_jaxs_own(dtype):
    for key in (jax.random.key(5), jax.random.PRNGKey(6), jax.random.key(7, impl="rbg")):
        expected = jax.random.uniform(key, (7, 9), dtype) + np.finfo(dtype).eps / 2
        assert (open_uniform(key, (7, 9), np.dtype(dtype)) == expected).all()


def test_a_bound_within_rounding_of_the_start_does_not_jam_the_search(x64):
    start = jnp.array([1e-17, 0.0])

    def derivatives(u):
        gap = u - jnp.array([-1.0, 0.5])
        rounding = 1e-15 * (u != start).any()
        return Quadratic(gap @ gap / 2 + rounding, gap, jnp.eye(2))

    surface = types.SimpleNamespace(
        derivatives=lambda u, *_: derivatives(u),
        canonical=lambda u, _: u,
        given_up=lambda _: np.int32(Outcome.RUNNING),
    )
    with own_settings():
        found = minimise(TRACED, surface, None, start, np.array([0, -np.inf]))
    assert found.outcome == Outcome.MINIMUM
    assert found.point.tolist() == pytest.approx([0, 0.5], abs=1e-14)


def test_least_squares_reaches_an_exact_fit_from_afar(x64):
    def residuals(u):
        return jnp.array([jnp.exp(u[0]) - 50, u[0] * u[1] - 1, u[2] - 7])

    held = np.array([False, False, True])
    with own_settings():
        found = least_squares(residuals, jnp.array([0.0, 1.0, 7.0]), np.full(3, -np.inf), held)
    assert found.tolist() == pytest.approx([np.log(50), 1 / np.log(50), 7], abs=1e-6)
