"""Laws whose hazard jumps, or has a stretch in which next to no unit fails."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxhaz as jh

pytestmark = pytest.mark.exhaustive


def slope(f, x):
    with jax.enable_x64(True):
        return float(jax.jit(jax.grad(f))(x))


def area(survival, *ages):
    return integrate.quad(survival, ages[0], ages[-1], points=ages[1:-1], epsrel=1e-11)[0]


def test_the_error_of_a_mean_where_a_cell_has_no_failure():
    data = jh.Lifetimes([20, 60, 90, 1050, 1100, 1300])
    fit = jh.fit(jh.PiecewiseExponential([100, 1000]), data)
    early, late = 3 / 470, 3 / 450
    reaching = np.exp(-100 * early)
    in_early = (100 * early * reaching - 1 + reaching) / early**2 - 100 * reaching * (
        900 + 1 / late
    )
    with pytest.warns(jh.FitWarning, match="on an edge"):
        found = fit.mean()
    assert found.value == pytest.approx((1 - reaching) / early + reaching * (900 + 1 / late))
    assert found.stderr == pytest.approx(np.hypot(in_early * early, reaching / late) / np.sqrt(3))


def test_the_slope_of_a_mean_in_a_rate_of_zero():
    def mean(rate):
        return jh.PiecewiseExponential([100.0], [0.01, rate]).restricted_mean(200.0)

    assert slope(mean, 0.0) == pytest.approx(-np.exp(-1) * 100**2 / 2)


def test_the_slope_of_a_second_moment_across_a_gap():
    def moment(rate):
        return jh.PiecewiseExponential([100.0, 1000.0], [rate, 0.0, 0.01]).moment(2.0)

    def integrand(t):
        return -2 * t * min(t, 100) * np.exp(-1e-3 * min(t, 100) - 0.01 * max(t - 1000, 0))

    assert slope(moment, 1e-3) == pytest.approx(area(integrand, 0, 100, 1000, 6000), rel=1e-7)


def test_the_slope_of_a_mean_between_two_modes():
    def mean(cured):
        return jh.Series(jh.Cured(jh.Weibull(2.0, 100.0), cured), jh.Weibull(10.0, 1e4)).mean()

    def integrand(t):
        return -np.expm1(-((t / 100) ** 2)) * np.exp(-((t / 1e4) ** 10))

    assert slope(mean, 0.9) == pytest.approx(area(integrand, 0, 500, 1e4, 2e4), rel=1e-7)


def test_the_slope_of_an_incidence_that_has_levelled_off():
    def incidence(cured):
        causes = jh.CompetingRisks(a=jh.Cured(jh.Weibull(2.0, 10.0), cured), b=jh.Exponential(1e-3))
        return causes.incidence("a", 1000.0)

    expected = -area(lambda t: t / 50 * np.exp(-((t / 10) ** 2) - t / 1000), 0, 10, 100)
    assert slope(incidence, 0.9) == pytest.approx(expected, rel=1e-7)


def test_replacement_at_a_step_in_the_hazard():
    def best(rate=2e-4, cost=10.0, repair="renewal"):
        model = jh.PiecewiseExponential([100.0, 1000.0], [1e-4, rate, 1e-2])
        return jh.replacement_age(model, 1.0, cost, repair=repair)

    length = area(lambda t: np.exp(-1e-4 * t - 1e-4 * max(t - 100, 0)), 0, 100, 1000)
    assert slope(lambda x: best(cost=x).cost_rate, 10.0) == pytest.approx(-np.expm1(-0.19) / length)
    assert slope(lambda x: best(cost=x).age, 10.0) == 0
    assert slope(lambda x: best(x, repair="minimal").cost_rate, 2e-4) == pytest.approx(9)
    assert best(rate=0.0).age == pytest.approx(1000)


def test_the_slope_of_the_information_in_a_later_cell():
    def information(rate):
        model = jh.PiecewiseExponential([100.0], [rate, 4e-3])
        return jh.fisher_information(model, jh.CensorAt(500.0))[1, 1]

    expected = -100 * np.exp(-0.2) * -np.expm1(-1.6) / 4e-3**2
    assert slope(information, 2e-3) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [1.0, 1.45])
def test_an_irregular_origin_of_one_part(shape):
    model = jh.Series(jh.Exponential(0.01), jh.Shifted(jh.Weibull(shape, 100.0), 45.0))
    with pytest.warns(jh.FitWarning, match="origin"):
        found = np.diagonal(jh.fisher_information(model))
    assert list(np.isnan(found)) == [False, False, False, True]


def test_the_shape_of_a_bathtub_with_few_failures_in_its_floor():
    steps = jh.PiecewiseExponential([100, 1000], [1e-2, 1e-5, 1e-2])
    assert jh.Series(steps, jh.Exponential(1e-6)).hazard_shape() == jh.HazardShape.BATHTUB


def test_the_slope_of_a_restricted_mean_past_an_overflow():
    def mean(rate):
        return jh.Cured(jh.Gompertz(1.0, rate), 0.3).restricted_mean(1000.0)

    expected = -0.7 * area(lambda t: np.expm1(t) * np.exp(-0.01 * np.expm1(t)), 0, 5, 10)
    assert slope(mean, 0.01) == pytest.approx(expected)


def test_an_origin_whose_first_failures_are_not_seen_is_regular():
    part = jh.Shifted(jh.Weibull(1.5, 10.0), 2.0)
    assert np.isfinite(jh.fisher_information(jh.Parallel(part, copies=3))).all()
    early = jh.fisher_information(jh.Series(jh.Exponential(0.1), part), jh.CensorAt(1.0))
    np.testing.assert_allclose(np.diagonal(early), [-np.expm1(-0.1) / 0.1**2, 0, 0, 0])
