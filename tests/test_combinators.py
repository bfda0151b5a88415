import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes, Status

RANKS = (np.arange(60) + 0.5) / 60


@pytest.mark.exhaustive
def test_components_come_in_a_stable_order():
    truth = jh.Mixture(jh.Weibull(6.0, 12.0), jh.Weibull(1.2, 1.0), weights=[0.7, 0.3])
    times = truth.quantile(RANKS)
    fit, again = jh.fit(jh.Mixture(jh.Weibull, jh.Weibull), times), jh.fit(truth, times)
    assert_allclose(list(fit.params.values()), [1.2, 1, 6, 12, 0.3], 0.05)
    assert again.params == pytest.approx(fit.params)
    assert "local maximum" in fit.summary()


@pytest.mark.exhaustive
def test_nested_models():
    inner = jh.Mixture(
        jh.Exponential(2.0), jh.Exponential(0.1), jh.Exponential(0.5), weights=[0.2, 0.5, 0.3]
    )
    model = jh.Shifted(jh.Series(inner, jh.Exponential(0.05)), 1.0)
    rates, weights = np.array([2.05, 0.15, 0.55]), np.array([0.2, 0.5, 0.3])
    assert_allclose(inner.weights, weights)
    assert_allclose(model.survival([0.5, 3.0]), [1, weights @ np.exp(-2 * rates)])
    assert model.mean() == pytest.approx(1 + weights @ (1 / rates), rel=1e-8)
    assert list(model.params)[-3:] == ["0.shares[1]", "1.rate", "origin"]


@pytest.mark.exhaustive
def test_a_nested_family_is_fitted():
    truth = jh.Cured(jh.Series(jh.Exponential(0.1), jh.Weibull(6.0, 8.0)), 0.2)
    lives = truth.quantile(RANKS)
    fit = jh.fit(jh.Cured(jh.Series(jh.Exponential, jh.Weibull)), jh.CensorAt(20.0)(lives))
    assert_allclose(list(fit.params.values()), [0.1, 6, 8, 0.2], 0.06)


def test_no_cure_is_an_edge():
    fit = jh.fit(jh.Cured(jh.Exponential), [1.0, 2.0, 6.0])
    assert fit.status == Status.BOUNDARY and fit.params == pytest.approx(
        {"rate": 1 / 3, "cured": 0}
    )


def test_the_unbounded_three_parameter_weibull_is_reported():
    samples = [stats.weibull_min.ppf(RANKS, shape, loc=10) for shape in (0.5, 0.9, 3)]
    with pytest.warns(jh.FitWarning, match="unbounded"):
        fit = jh.fit(jh.Shifted(jh.Weibull), samples)
    assert list(fit.status) == [Status.NO_SOLUTION, Status.NO_SOLUTION, Status.CONVERGED]
    shape, origin, scale = stats.weibull_min.fit(samples[2], 3, loc=10)
    assert_allclose(list(fit[2].params.values()), [shape, scale, origin], 1e-3)


def test_a_component_whose_support_ends(x64):
    model = jh.Mixture(jh.Bathtub(0.01, 0.1, 0.5), jh.Exponential(0.1), weights=[0.4, 0.6])
    value, gradient = jax.value_and_grad(lambda m: m.log_prob(5.0))(model)
    assert value == pytest.approx(np.log(0.06) - 0.5)
    assert_allclose(jax.tree.leaves(gradient), [0, 0, 0, 5, -1 / 0.6])


def test_piecewise_rates_are_failures_over_exposure():
    data = Lifetimes([1, 1.5, 6, 9], [1, 1, 1, 0])
    fit = jh.fit(jh.PiecewiseExponential([2, 5]), data)
    assert_allclose(list(fit.params.values()), [2 / 6.5, 0, 1 / 5])
    with pytest.raises(jh.FitError, match="beyond 9"):
        jh.fit(jh.PiecewiseExponential([2, 50]), Lifetimes([1, 1.5, 6, 9]))


def test_a_spline_places_its_knots_and_without_inner_ones_is_the_weibull():
    data = jh.datasets.main_rotor_blade()
    fit = jh.fit(jh.RoystonParmar(0), data)
    assert fit.model.knots == (26.5, 3318.2)
    assert fit.loglik == pytest.approx(jh.fit(jh.Weibull, data).loglik)


def test_mistakes():
    for make, message in [
        (lambda: jh.Mixture(jh.Weibull, jh.Weibull, weights=[0.5, 0.6]), "add up to 1"),
        (lambda: jh.KOutOfN(3, jh.Weibull, jh.Weibull), "from 1 to the 2"),
        (lambda: jh.Series(jh.Weibull, jh.Weibull).survival(1.0), "no values yet"),
        (lambda: jh.Mixture(jh.Exponential(1.0), jh.Exponential(2.0)).mean(), "yet for shares"),
        (lambda: jh.Cured(jh.Weibull).quantile(0.1), "no values yet"),
        (lambda: jh.PiecewiseExponential([1, 2]).hazard_shape(), "no values yet"),
        (lambda: jh.Mixture([jh.Weibull, jh.Weibull]), "before a list"),
        (lambda: jh.PiecewiseExponential([3, 2]), "that rise"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


@pytest.mark.exhaustive
def test_a_penalty_on_one_component_overrides_their_order():
    rng = np.random.default_rng(1)
    lives = np.r_[rng.exponential(1, 60), rng.exponential(30, 60)]

    def cost(x):
        density = x[2] * x[0] * np.exp(-x[0] * lives) + (1 - x[2]) * x[1] * np.exp(-x[1] * lives)
        return 50 * np.log(x[0] / 0.03) ** 2 - np.log(density).sum()

    fit = jh.fit(
        jh.Mixture(jh.Exponential, jh.Exponential),
        lives,
        penalty=lambda model: 50 * jnp.log(model.components[0].rate / 0.03) ** 2,
    )
    tight = {"xatol": 1e-10, "fatol": 1e-12}
    right = optimize.minimize(cost, [0.03, 1, 0.5], method="Nelder-Mead", options=tight).x
    assert_allclose(list(fit.params.values()), right, rtol=1e-5)
