import jax
import jax.numpy as jnp
import numpy as np
import pytest
from family_table import ByCumulativeHazard, ByHazard
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxhaz as jh


def test_probabilities_match_scipy_in_both_tails():
    model, peer = jh.Weibull(1.5, 100.0), stats.weibull_min(1.5, scale=100)
    t, p = [0, 1e-20, 50, 5000, np.inf], [0, 1e-40, 0.1, 1 - 1e-15, 1, 1.5, -0.1]
    assert_allclose(model.survival(t), peer.sf(t), 1e-12)
    assert_allclose(model.cdf(t), peer.cdf(t), 1e-12)
    assert_allclose(model.quantile(p), peer.ppf(p), 1e-12)
    assert_allclose(model.moment([1, 3]), [peer.moment(1), peer.moment(3)], 1e-12)
    assert_allclose(ByCumulativeHazard(1.5, 100.0).moment(3), peer.moment(3), 1e-10)


def test_precision_follows_the_input():
    model = jh.Weibull(1.5, 100)
    assert type(model.survival(3)) is np.float64
    assert isinstance(model.survival(jnp.arange(3)), jax.Array)
    with jax.enable_x64(True):
        assert model.survival(jnp.ones(3, jnp.float32)).dtype == np.float32
    assert not jax.config.jax_enable_x64


def test_hazard_at_the_ends():
    model = jh.Weibull([0.5, 1.0, 2.0], 4.0)
    assert_allclose(model.hazard(0), [np.inf, 0.25, 0])
    assert_allclose(model.hazard(np.inf), [0, 0.25, np.inf])


def test_the_last_hazard_of_a_mixture_is_that_of_its_longest_lived_part():
    mixture = jh.Mixture(jh.Exponential(1e-2), jh.Exponential(1e-3), weights=[0.1, 0.9])
    assert mixture.hazard(np.inf) == pytest.approx(1e-3, 1e-12)


def test_a_hazard_that_falls_slowly_to_a_constant():
    model = jh.Series(jh.Weibull(np.array([1.05, 0.95]), 1000.0), jh.Exponential(1e-3))
    assert_allclose(model.hazard([[0.0], [np.inf]]), [[1e-3, np.inf], [np.inf, 1e-3]], 1e-9)
    assert_allclose(model.components[0].hazard([[0.0], [np.inf]]), [[0, np.inf], [np.inf, 0]])


def test_moments_where_few_fail_between_infancy_and_wearout():
    def survival(t):
        return np.exp(0.3 * np.expm1(-t) - 1e-4 * t - 1e-4 * np.expm1(0.1 * t))

    model = jh.Siler(0.3, 1.0, 1e-4, 1e-5, 0.1)
    areas = [integrate.quad(survival, 0, end, epsabs=1e-11)[0] for end in (85, 200)]
    assert_allclose([model.restricted_mean(85.0), model.mean()], areas, 1e-9)


def test_a_support_that_ends():
    model = jh.Bathtub(0.01, 0.1, 0.05)
    assert model.quantile(1) == pytest.approx(20)
    assert model.survival(21) == model.mean_residual_life(21) == 0
    assert model.log_prob(21) == -np.inf
    gradient = jax.grad(lambda m: m.survival(jnp.array([0.0, 5.0, 21.0])).sum())(model)
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_residual_life_far_beyond_any_survivor():
    assert_allclose(jh.Exponential(2.0).mean_residual_life([0, 1e3, 1e15]), 0.5, 1e-10)


def test_a_hazard_with_a_strong_pole_is_integrated():
    assert_allclose(
        ByHazard(0.05, 5.0).cumulative_hazard([1e-9, 50.0]), [2e-10**0.05, 10**0.05], 1e-9
    )


class Pareto(jh.Model):
    power: float = jh.positive()

    def cumulative_hazard(self, t):
        return self.power * jnp.log1p(t)


def test_a_moment_that_does_not_exist_is_infinite():
    model = Pareto([0.7, 1.0, 1.5, 3.0])
    assert_allclose(model.mean(), [np.inf, np.inf, 2, 0.5], 1e-9)
    assert_allclose(model.variance(), [np.inf, np.inf, np.inf, 0.75], 1e-9)


def test_gradients_of_moments(x64):
    gradient = jax.grad(lambda m: m.mean() + m.mean_residual_life(1.0))(Pareto(3.0))
    assert gradient.power == pytest.approx(-3 / 4)  # Of 1 / (p - 1) + 2 / (p - 1).


def test_invalid_parameters():
    with pytest.raises(ValueError, match="shape must be finite and above 0, not -1"):
        jh.Weibull(-1, 2)
    with pytest.raises(ValueError, match="a or b above 0"):
        jh.LinearHazard(0, 0)
    assert np.isnan(jax.jit(lambda a: jh.LinearHazard(a, 1.0).survival(1.0))(-0.1))


def test_mistakes_in_writing_a_family():
    class Empty(jh.Model):
        rate: float = jh.positive()

    class Undeclared(jh.Model):
        rate: float

        def hazard(self, t):
            return self.rate

    with pytest.raises(TypeError, match="must define one of"):
        Empty(1.0)
    with pytest.raises(TypeError, match="rate has no domain"):
        Undeclared(1.0)
    with pytest.raises(TypeError, match=r"Subclass jh\.Model"):

        class Altered(jh.Weibull):
            def hazard(self, t):
                return t
