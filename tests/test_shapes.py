"""What each family says of itself: shape, turning point, higher moments, other parameters."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import recomputed
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import HazardShape as Shape


@pytest.mark.parametrize(
    ("key", "model"),
    [
        ("acar_1978/none/bathtub", jh.AcarBathtub(0.005, 0.0025, 0.05)),
        ("acar_1978/none/bathtub_gamma", jh.AcarGammaBathtub(0.1, 1.0, 0.05, 0.9)),
        ("acar_1978/none/additive_2_50", jh.AdditiveBathtub(0.5, 2.0, 0.01, 0.05)),
        ("acar_1978/none/additive_3_11", jh.AdditiveSquareBathtub(0.5, 2.0, 0.01, 0.05)),
        ("pham/none/loglog", jh.Loglog.from_pham(2.0, 0.5)),
    ],
)
def test_the_papers_bathtubs(key, model):
    expected = recomputed(f"{key}/functions")
    assert model.hazard_shape() == Shape.BATHTUB
    assert model.turning_point() == pytest.approx(expected["turning_point"], rel=1e-9)
    assert model.variance() == pytest.approx(expected["variance"], rel=1e-9)


def test_monotone_shapes():
    model = jh.Weibull([0.5, 1.0, 1.001, 2000.0], 1e9)
    assert list(model.hazard_shape()) == [Shape.DECREASING, Shape.CONSTANT, *[Shape.INCREASING] * 2]
    assert np.isnan(model.turning_point()).all()
    assert str(jh.Normal(1.0, 2.0).hazard_shape()) == "increasing"
    tubs = jh.Bathtub([0, 0, 1, 1], 1.0, [0, 1, 0, 1])
    assert list(tubs.hazard_shape()) == [
        Shape.CONSTANT,
        Shape.INCREASING,
        Shape.DECREASING,
        Shape.BATHTUB,
    ]


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (jh.Gamma, stats.gamma),
        (jh.LogLogistic, stats.fisk),
        (jh.Loglog, stats.exponpow),
        (jh.Weibull, stats.weibull_min),
    ],
)
def test_shapes_known_in_closed_form_agree_with_scipys_hazard(family, law):
    shapes = [0.5, 2.0]
    t = law.ppf(np.array([1e-4, 1e-3, 0.999, 0.9999])[:, None], shapes)
    first, _, last = np.diff(law.logpdf(t, shapes) - law.logsf(t, shapes), axis=0) > 0
    names = [[Shape.DECREASING, Shape.BATHTUB], [Shape.HUMP, Shape.INCREASING]]
    expected = [names[int(a)][int(b)] for a, b in zip(first, last, strict=True)]
    assert list(family(shapes, 1.0).hazard_shape()) == expected


def test_a_hump_and_the_gradient_of_its_top(x64):
    law = stats.lognorm(0.5)
    top = optimize.minimize_scalar(lambda t: law.logsf(t) - law.logpdf(t), (1, 2), tol=1e-10).x
    assert jh.LogNormal(0.0, 0.5).hazard_shape() == Shape.HUMP
    value, slope = jax.value_and_grad(lambda mu: jh.LogNormal(mu, 0.5).turning_point())(0.0)
    assert_allclose([value, slope], top, 1e-6)


def test_limiting_age():
    assert jh.Weibull(2, 3).limiting_age() == np.inf
    assert_allclose(jh.AcarGammaBathtub(0.1, 1.0, 0.05, [1.0, 0.99]).limiting_age(), [20, np.inf])


def test_skewness_and_kurtosis():
    for model, law in [
        (jh.Weibull(4 / 3, 2.0), stats.weibull_min(4 / 3)),
        (jh.LogNormal(1.0, 0.8), stats.lognorm(0.8)),
    ]:
        assert_allclose([model.skewness(), model.kurtosis() - 3], law.stats("sk"), 1e-9)


def test_weibull_moment_generating_function():
    def exact(shape, s):
        cuts = [0, 1e-6, 1e-3, 1, 10, 100, 1000, mp.inf]
        return float(mp.quad(lambda e: mp.exp(2 * s * e ** (1 / mp.mpf(shape)) - e), cuts))

    shapes, s = [4 / 3, 4 / 3, 0.5, 3.0, 1.0, 1.0, 0.5], [1.5, -40, -1, 0, 0.25, 0.5, 1e-3]
    expected = [*map(exact, shapes[:4], s), 2, np.inf, np.inf]
    assert_allclose(jh.Weibull(shapes, 2.0).moment_generating(s), expected, 1e-9)


def test_the_forms_of_the_bathtub():
    acar = jh.AcarBathtub.from_rho(200, 0.5, 10).to_bathtub().to_acar()
    assert acar.params == pytest.approx({"rate": 0.1, "alpha": 1, "beta": 0.05})
    assert_allclose(acar.rho, [10, 10, 0.5])
    with pytest.raises(ValueError, match="outside Acar's family"):
        jh.Bathtub(1, 1, 1).to_acar()


class ExponentialSides(jh.AcarConstruction):
    """Acar's (2.7)."""

    alpha: float = jh.positive()
    beta: float = jh.positive()

    def left(self, x):
        return -jnp.expm1(-self.alpha * x)

    def right(self, x):
        return jnp.exp(-self.beta * x)


def test_a_construction_that_is_not_monotone_is_refused():
    with pytest.raises(ValueError, match="not monotone"):
        ExponentialSides(0.1, 1.0, 0.05)
    assert np.isnan(jax.jit(lambda b: ExponentialSides(0.1, 1.0, b).quantile(0.5))(0.05))


@pytest.mark.parametrize(
    ("rates", "shape"),
    [
        ([0.5, 0, 3], Shape.BATHTUB),
        ([3, 0.001, 0.5], Shape.BATHTUB),
        ([0.5, 1, 0], Shape.HUMP),
        ([0, 1, 1], Shape.INCREASING),
        ([1, 1, 0], Shape.DECREASING),
        ([1, 1, 1], Shape.CONSTANT),
    ],
)
def test_a_piece_in_which_hardly_any_unit_fails_counts_in_the_shape(rates, shape):
    model = jh.PiecewiseExponential([1.0, 2.0], np.array(rates, float))
    slower = jh.AcceleratedTime(model, "x").with_coefficients({"time:x": 1.0}).given(x=1)
    assert model.hazard_shape() == slower.hazard_shape() == shape
