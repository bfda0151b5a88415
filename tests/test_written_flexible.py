"""Written families with several modes of failure, whose likelihoods have many maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from test_rivals import fit_and_work
from test_written import by_cumulative, by_h

import jaxhaz as jh
from benchmarks.scenarios import RoughMixture, RoughSeries
from jaxhaz._model.chart import likely_domains
from jaxhaz._model.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore:.*have no estimate:jaxhaz.FitWarning")


class Burr(jh.Model):
    k: float = jh.positive()
    s: float = jh.positive()
    c: float = jh.positive()

    def hazard(self, t):
        return self.c * self.k * t ** (self.k - 1) / (self.s**self.k + t**self.k)


def weibull(k, s):
    return stats.weibull_min(k, scale=s)


def two_modes_loglik(t, odds, k1, s1, k2, s2):
    parts = np.log(odds) + weibull(k1, s1).logpdf(t), weibull(k2, s2).logpdf(t)
    return (np.logaddexp(*parts) - np.log1p(odds)).sum()


def additive_loglik(t, k1, s1, k2, s2):
    early, late = (t / s1) ** k1, (t / s2) ** k2
    return (np.log((k1 * early + k2 * late) / t) - early - late).sum()


def maximum_near(loglik, t, truth):
    return -optimize.minimize(lambda u: -loglik(t, *np.exp(u)), np.log(truth)).fun


@pytest.mark.parametrize(
    ("family", "powers"),
    [
        (by_cumulative(lambda a, b, t: (t / b) ** a), [0, 1]),
        (by_cumulative(lambda a, b, t: a / b * jnp.expm1(b * t)), [-1, -1]),
        (by_cumulative(lambda a, b, t: b * t**a), [0, None]),
        (by_h(lambda a, b, t: a * t ** (a - 1) / (b**a + t**a)), [0, 1]),
        (by_h(lambda a, b, t: a / jnp.sqrt(t) + b * t**2), [-0.5, -3]),
        (by_h(lambda a, b, t: jnp.where(t < b, a, 2 * a)), [-1, 1]),
        (by_h(lambda a, b, t: a + jnp.exp(b + jnp.log(t)), b=jh.real), [-1, 0]),
        (by_h(lambda a, b, t: a * jnp.exp(b * t / 8760)), [-1, None]),
    ],
)
def test_the_formula_shows_the_units_of_its_parameters(family, powers):
    assert [x.time for x in likely_domains(Layout.of(family(1.0, 1.0)))] == powers


def test_a_written_mixture_reaches_the_maximum_near_the_truth():
    rng, size = np.random.default_rng(0), (12, 100)
    early, late = 20 * rng.weibull(1.5, size), 100 * rng.weibull(4, size)
    lives = np.where(rng.random(size) < 0.3, early, late)
    near = [maximum_near(two_modes_loglik, t, [3 / 7, 1.5, 20, 4, 100]) for t in lives]
    assert (jh.fit(RoughMixture, lives).loglik > np.array(near) - 1e-6).all()


def test_a_spike_does_not_hide_the_maximum_of_a_written_family():
    rng, size = np.random.default_rng(0), (40, 30)
    lives = np.minimum(400 * rng.weibull(0.6, size), 100 * rng.weibull(4, size))
    near = [maximum_near(additive_loglik, t, [0.6, 400, 4, 100]) for t in lives]
    assert (jh.fit(RoughSeries, lives).loglik > np.array(near) - 1e-6).all()


@pytest.mark.exhaustive
def test_a_written_family_with_nothing_but_a_spike_says_so():
    class ThreeParameter(jh.Model):
        shape: float = jh.positive()
        scale: float = jh.positive()
        origin: float = jh.positive()

        def cumulative_hazard(self, t):
            return (jnp.maximum(t - self.origin, 0) / self.scale) ** self.shape

    lives = 50 + weibull(0.5, 100).ppf((np.arange(30) + 0.5) / 30)
    with pytest.raises(jh.FitError, match="unbounded"):
        jh.fit(ThreeParameter, lives)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (jnp.float32, 1e-4)])
def test_a_cumulative_hazard_that_rounds_below_zero_keeps_its_quantiles(dtype, tolerance):
    def cured(a, b, t):
        return -jnp.log(b + (1 - b) * norm.sf(jnp.log(t / a) / 0.4))

    shares = np.linspace(0.05, 0.6, 12)
    model = by_cumulative(cured, b=jh.fraction)(500.0, dtype(shares))
    expected = stats.lognorm.ppf(0.1 / (1 - shares), 0.4, scale=500)
    assert_allclose(model.quantile(0.1), expected, tolerance)
    assert (model.cdf(1.0) >= 0).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda k, s: RoughMixture(k, s, 1.0, 200.0, 0.5),
        lambda k, s: jh.Mixture(jh.Weibull(k, s), jh.Weibull(1.0, 200.0), weights=[0.5, 0.5]),
    ],
    ids=["written", "built in"],
)
def test_a_part_whose_hazard_overflows_leaves_the_gradient_finite(build):
    lives = np.array([9.0, 2000.0])  # At the second, the first part's H is e^106.
    found = jax.grad(lambda x: jh.log_likelihood(build(*x), lives).sum())(jnp.array([20.0, 10.0]))
    expected = optimize.approx_fprime([20, 10], lambda x: two_modes_loglik(lives, 1, *x, 1, 200))
    assert_allclose(found, expected, 1e-4)


@pytest.mark.exhaustive
def test_makehams_law_as_the_books_write_it():
    class Makeham(jh.Model):
        A: float = jh.positive()
        B: float = jh.positive()
        c: float = jh.positive()

        def cumulative_hazard(self, t):
            return self.A * t + self.B * (self.c**t - 1) / jnp.log(self.c)

    def loglik(t, a, b, growth):
        return (
            np.log(a + b * np.exp(growth * t)) - a * t - b * np.expm1(growth * t) / growth
        ).sum()

    rng = np.random.default_rng(0)
    aged = stats.gompertz.rvs(6e-5 / 0.09, scale=1 / 0.09, size=1000, random_state=rng)
    lives = np.minimum(aged, rng.exponential(1250, 1000))
    near = maximum_near(loglik, lives, [8e-4, 6e-5, 0.09])
    assert jh.fit(Makeham, lives).loglik == pytest.approx(near, abs=1e-6)


def test_a_survival_that_underflows_is_not_taken_for_a_cure():
    model = by_cumulative(lambda a, b, t: -jnp.log(jnp.exp(-a / b * (jnp.exp(b * t) - 1))))
    assert model(1e-4, 0.09).mean() == pytest.approx(stats.gompertz.mean(1 / 900, scale=1 / 0.09))


@pytest.mark.exhaustive
def test_rounding_in_the_tails_does_not_change_the_shape_of_a_hazard():
    """The sum of two exponential lives has a rising hazard."""
    family = by_cumulative(
        lambda a, b, t: -jnp.log((b * jnp.exp(-a * t) - a * jnp.exp(-b * t)) / (b - a))
    )
    rates = np.geomspace(1e-6, 1e3, 10)
    assert (family(rates, 5 * rates).hazard_shape() == jh.HazardShape.INCREASING).all()


@pytest.mark.exhaustive
def test_a_written_law_with_an_end_has_a_mean_and_its_error():
    family = by_cumulative(lambda a, b, t: -jnp.log((1 + b * t / a) ** (-1 / b)), b=jh.real)
    fit = jh.fit(family, stats.genpareto.rvs(-0.3, scale=10, size=200, random_state=0))
    a, b = fit.params.values()
    slopes = np.array([1 / (1 - b), a / (1 - b) ** 2])
    assert_allclose(fit.mean()[:2], [a / (1 - b), np.sqrt(slopes @ fit.covariance @ slopes)], 1e-6)


@pytest.mark.exhaustive
def test_a_start_on_an_asymptote_is_not_taken_for_a_maximum():
    """The logistic hazard can only rise, so falling ones are fitted best in its level limit."""
    family = by_h(lambda a, b, t: jax.nn.sigmoid((t - b) / a) / a, b=jh.real)
    lives = 30 * np.random.default_rng(0).weibull(0.7, (60, 20))
    fit = jh.fit(family, lives)
    exponential = -20 * (np.log(lives.mean(1)) + 1)
    assert (~fit.ok).sum() > 40 and not (fit.loglik < exponential + 1e-8).any()


@pytest.mark.exhaustive
def test_a_search_along_an_asymptote_of_an_integrated_hazard_ends_early(monkeypatch):
    """Pareto's law is the limit as k grows, and there the hazard is nearly a step."""
    lives = stats.pareto.ppf((np.arange(20) + 0.5) / 20, 1.5)
    fit, work = fit_and_work(monkeypatch, Burr, lives[None])
    assert fit.status[0] == jh.Status.NO_SOLUTION
    assert work < 700  # Following all thirteen starts to their ends takes over 1,000.
