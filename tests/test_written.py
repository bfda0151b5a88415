"""Families as users spell them: exact, or loud about it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from jax.scipy.special import gammaincc, ndtr
from numpy.testing import assert_allclose
from reference import weibull_estimate
from scipy import optimize, special, stats

import jaxhaz as jh
from jaxhaz._model.contract import hazards_at
from jaxhaz._numerics.special import Logged


def family(method, formula, b=jh.positive):
    fields = {"__annotations__": {"a": float, "b": float}, "a": jh.positive(), "b": b()}
    return type(jh.Model)("Own", (jh.Model,), fields | {method: lambda m, t: formula(m.a, m.b, t)})


def by_h(formula, **domains):
    return family("hazard", formula, **domains)


def by_cumulative(formula, **domains):
    return family("cumulative_hazard", formula, **domains)


RNG = np.random.default_rng(0)
LIVES = 100 * RNG.weibull(1.5, 60)
DATA = jh.Lifetimes(np.minimum(LIVES, 150), LIVES < 150)


def test_tails_do_not_underflow():
    model = by_cumulative(lambda a, b, t: (t / b) ** a)(50.0, 1.0)
    assert model.log_prob(1e-9) == pytest.approx(np.log(50) + 49 * np.log(1e-9), rel=1e-14)
    model = by_cumulative(lambda a, b, t: -jnp.log(1 - ndtr(jnp.log(t / b) / a)))(0.5, 2.0)
    t = np.array([1e-6, 1.0, 1e9])
    assert_allclose(model.log_prob(t), stats.lognorm.logpdf(t, 0.5, scale=2), 1e-12)


def test_a_periodic_hazard_is_integrated_or_says_that_it_is_not():
    model = by_h(lambda a, b, t: a * jnp.exp(b * jnp.sin(2 * jnp.pi * t)))(0.1, 1.0)
    assert model.cumulative_hazard(30.0) == pytest.approx(3 * special.i0(1), rel=1e-11)
    with pytest.warns(jh.FitWarning, match="could not be integrated"):
        assert np.isnan(model.cumulative_hazard(1e7))


@pytest.mark.parametrize(
    ("hazard", "cumulative"),
    [
        (lambda a, b, t: a + b * jnp.maximum(t - 7, 0), lambda t: t + np.maximum(t - 7, 0) ** 2),
        (lambda a, b, t: a + b * ((t > 9) & (t < 9.001)), lambda t: t + 0.002 * (t > 9)),
        (lambda a, b, t: a + b * (jnp.floor(t / 20) > 0), lambda t: t + 2 * np.maximum(t - 20, 0)),
    ],
    ids=["kink", "pulse", "step that no comparison shows"],
)
def test_corners_are_exact(hazard, cumulative):
    t = np.array([1e-3, 7.0, 7.01, 12.0, 30.0])
    assert_allclose(by_h(hazard)(1.0, 2.0).cumulative_hazard(t), cumulative(t), 1e-10)


@pytest.mark.exhaustive
def test_a_step_that_moves_has_its_slope(x64):
    step = by_h(lambda a, b, t: jnp.where(t < b, a, 3 * a))
    slope = jax.grad(lambda b: step(0.5, b).cumulative_hazard(jnp.array(10.0)))(4.0)
    assert slope == pytest.approx(-1, rel=1e-9)


@pytest.mark.parametrize("sets", [1, 400])
@pytest.mark.exhaustive
def test_a_step_fits_deaths_over_exposure(sets):
    t = 100 * np.random.default_rng(1).weibull(1.5, (sets, 60))
    fit = jh.fit(by_h(lambda a, b, t: jnp.where(t < 100, a, b)), t)
    assert_allclose(fit.params["a"], (t < 100).sum(1) / np.minimum(t, 100).sum(1), 1e-9)
    assert_allclose(fit.params["b"], (t > 100).sum(1) / np.maximum(t - 100, 0).sum(1), 1e-9)


def test_a_power_of_age_is_integrated_exactly_or_diverges():
    power = by_h(lambda a, b, t: a * t**b, b=jh.real)
    assert power(2.0, -0.999).cumulative_hazard(1.0) == pytest.approx(2000, rel=1e-12)
    early = jh.log_likelihood(power(50.0, 49.0), jh.Lifetimes.between([0.0], [1e-9]))
    assert early == pytest.approx([50 * np.log(1e-9)], rel=1e-14)
    assert power(2.0, -1.5).survival(1.0) == 0


@pytest.mark.parametrize(
    "step", [lambda a, b, t: jnp.where(t < 100, a, b), lambda a, b, t: a * b ** (t > 100)]
)
def test_a_step_is_not_taken_for_a_weibull(step):
    with pytest.raises(TypeError, match="no probability paper"):
        jh.fit_ranks(by_h(step), DATA)


@pytest.mark.parametrize(
    "hazard",
    [
        pytest.param(lambda a, b, t: a * b * t ** (b - 1), marks=pytest.mark.exhaustive),
        lambda a, b, t: jnp.where(t > 0, a * b * t ** (b - 1), 0),
    ],
    ids=["in closed form", "by quadrature"],
)
def test_a_batch_of_written_hazards_is_the_weibull_in_any_unit(hazard):
    rng = np.random.default_rng(2)
    t = rng.weibull(rng.uniform(0.4, 6, (400, 1)), (400, 60)) * 10 ** rng.uniform(-6, 6, (400, 1))
    event = rng.random(t.shape) < 0.7
    fit = jh.fit(by_h(hazard), jh.Lifetimes(t, event))
    assert_allclose(fit.params["b"], [weibull_estimate(*x)[0] for x in zip(t, event, strict=True)])


@pytest.mark.parametrize(
    ("hazard", "same"),
    [
        (lambda a, b, t: a / b * (t / b) ** (a - 1), jh.Weibull),
        (lambda a, b, t: a * t ** (a - 1) / (b**a + t**a), jh.LogLogistic),
    ],
    ids=["in closed form", "by quadrature"],
)
@pytest.mark.exhaustive
def test_a_written_hazard_as_a_part_and_in_a_regression(hazard, same):
    own = by_h(hazard)
    data = jh.Lifetimes(DATA.time, DATA.event, covariates={"x": np.arange(60) % 3})
    for ours, built_in in [
        (jh.Cured(own), jh.Cured(same)),
        (jh.Regression(own, b="x"), jh.Regression(same, scale="x")),
    ]:
        assert jh.fit(ours, data).loglik == pytest.approx(jh.fit(built_in, data).loglik, abs=1e-8)


@pytest.mark.exhaustive
def test_the_incomplete_gamma_fits():
    fit = jh.fit(by_cumulative(lambda a, b, t: -jnp.log(gammaincc(a, t / b))), LIVES)
    assert_allclose(list(fit.params.values()), stats.gamma.fit(LIVES, floc=0)[::2], 1e-7)


def test_a_formula_that_is_no_lifetime_gets_a_warning():
    forgetful = by_cumulative(lambda a, b, t: a * jnp.exp(b * t))
    with pytest.warns(jh.FitWarning, match=r"H\(0\) is .* fail at age 0") as caught:
        jh.fit(forgetful, DATA)
    assert caught[0].filename == __file__
    for make, formula in [
        (by_h, lambda a, b, t: a + b * t),
        (by_cumulative, lambda a, b, t: a * t + b * t**2 / 2),
    ]:
        model = make(formula, b=jh.real)(1.0, -0.1)
        assert model.survival(5.0) == pytest.approx(np.exp(-3.75))
        with pytest.warns(jh.FitWarning, match="negative at age 10"):
            model.survival(15.0)


def test_pieces_of_h_that_do_not_meet_get_a_warning():
    broken = by_cumulative(lambda a, b, t: jnp.where(t < 100, a * t, b * t))
    assert broken(0.02, 0.01).survival(50.0) == pytest.approx(np.exp(-1))
    for rates in [(0.02, 0.01), (0.01, np.array([0.01, 0.01, 0.02]))]:
        with pytest.warns(jh.FitWarning, match="H jumps at age 100"):
            broken(*rates).survival(150.0)
    indexed = by_cumulative(lambda a, b, t: jnp.array([a, b])[(t // 100).astype(int)] * t)
    with pytest.warns(jh.FitWarning, match="at age 10.*H falls"):
        indexed(0.02, 0.01).survival(150.0)
    steep = by_cumulative(lambda a, b, t: a * t + jnp.where(t > 100, jnp.abs(t - 100) ** b, 0))
    assert steep(0.01, 0.1).cumulative_hazard(101.0) == pytest.approx(2.01)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (by_h(lambda a, b, t: a * np.exp(b * t)), "Own.hazard uses numpy.*jax.numpy"),
        (by_h(lambda a, b, t: a if t < 1 else b), "jnp.where"),
        (family("survival", lambda a, b, t: jnp.exp(-a * t)), "write cumulative_hazard as -jnp"),
    ],
)
def test_a_mistake_gets_one_sentence(wrong, message):
    with pytest.raises(TypeError, match=message):
        jh.fit(wrong, DATA)


def test_the_documented_overrides():
    class Linear(jh.Model):
        rate: float = jh.positive()

        def cumulative_hazard(self, t):
            return self.rate * t

        def starting_points(self, sketch):
            seen.append(sketch.typical.value)
            return [Linear(1 / sketch.typical.value)]

        def exact_moment(self, order):
            return jnp.exp(jax.scipy.special.gammaln(1 + order)) / self.rate**order

        def requirements(self):
            return {"a rate below 9": self.rate < 9}

    seen = []
    assert jh.fit(Linear, [1.0, 3.0]).model.moment(3) == pytest.approx(48) and seen
    with pytest.raises(ValueError, match="below 9"):
        Linear(10.0)


LEAVES = st.sampled_from(["a", "b", "t", "t", "1", "2", "0.5"])
UNARY = [
    "-({})", "1-({})", "m.exp(-({}))", "m.expm1({})", "m.log({})", "m.log1p({})", "m.sqrt({})",
    "m.tanh({})", "m.sin({})", "abs({})", "({})**2", "({})**-1", "m.erfc({})", "m.cosh({})",
    "m.erf({})", "m.sinh({})", "m.exp2({})", "m.square({})", "m.rsqrt({})", "m.sigmoid({})",
    "m.ndtr({})", "m.log_ndtr({})", "m.relu({})", "m.softplus({})", "m.gammainc(2.5,{})",
    "m.gammaincc(2.5,{})", "m.arctan({})", "m.arcsinh({})", "m.cbrt({})", "m.cos({})",
    "m.gammaln({})", "m.exp(1j*({})).imag", "m.floor({})", "m.where(t>0.5,{},b)",
]  # fmt: skip
BINARY = ["({})+({})", "({})-({})", "({})*({})", "({})/({})", "({})**({})", "m.maximum({},{})"]
BINARY += ["m.minimum({},{})", "m.logaddexp({},{})", "m.hypot({},{})"]
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda x: (
        st.builds(str.format, st.sampled_from(UNARY), x)
        | st.builds(str.format, st.sampled_from(BINARY), x, x)
    ),
    max_leaves=7,
)


class Traced:
    def __getattr__(self, name):
        module = next(x for x in (jnp, jax.scipy.special, jax.nn, jax.lax) if hasattr(x, name))
        return lambda *xs: getattr(module, name)(*(x * 1.0 if name != "where" else x for x in xs))


@settings(max_examples=300)
@given(EXPRESSIONS)
@pytest.mark.exhaustive
def test_the_interpreted_formula_is_the_written_one(text):
    formula = eval(f"lambda m, a, b, t: {text}")
    plain = jax.jit(lambda t: formula(Traced(), jnp.float64(1.3), jnp.float64(-0.7), t) + 0 * t)
    try:
        with jax.enable_x64(True):
            value, slope = map(float, jax.jvp(plain, (0.8,), (1.0,)))
    except (ZeroDivisionError, TypeError, OverflowError):  # Python's own arithmetic on constants.
        reject()
    assume(np.isfinite(value))  # Hypothesis counts these, and fails if they are too many.
    model = by_cumulative(lambda a, b, t: formula(Traced(), a, b, t), b=jh.real)(1.3, -0.7)
    with jax.enable_x64(True):
        at = jax.jit(lambda m, t: hazards_at(m, Logged.of(t)))(model, 0.8)
    assert float(at.cumulative) == pytest.approx(value, rel=1e-9, abs=1e-12)
    if value > 1e-9:
        assert float(at.log_cumulative) == pytest.approx(np.log(value), abs=1e-6)
    if 1e-9 < slope < np.inf:
        assert float(at.log_hazard) == pytest.approx(np.log(slope), abs=1e-6)


@pytest.mark.parametrize(
    ("bump", "area"),
    [
        (lambda t: jnp.where((t - 20) ** 2 < 0.01, 1.0, 0.0), 0.2),
        (lambda t: jnp.where((t - 19.9) * (t - 20.1) < 0, 1.0, 0.0), 0.2),
        (lambda t: jnp.exp(-(((t - 20) / 0.05) ** 2)), 0.05 * np.pi**0.5),
    ],
)
def test_a_narrow_peak_is_not_stepped_over(bump, area):
    class Peaked(jh.Model):
        a: float = jh.positive()

        def hazard(self, t):
            return self.a * (0.01 + bump(t))

    t = np.array([31.0, 1000.0])
    assert_allclose(Peaked(1.0).cumulative_hazard(t), 0.01 * t + area, 1e-9)


def test_a_formula_sees_a_value_that_has_changed():
    power, t = 1.0, np.array([10, 20, 35, 50, 60.0])

    class Known(jh.Model):
        scale: float = jh.positive()

        def cumulative_hazard(self, t):
            return (t / self.scale) ** power

    for power in (1.0, 3.0):
        assert jh.fit(Known, t).params["scale"] == pytest.approx(np.mean(t**power) ** (1 / power))


class Logit(jh.Model):
    slope: float = jh.positive()
    intercept: float = jh.real()

    def cumulative_hazard(self, t):
        return jax.nn.softplus(self.intercept + self.slope * jnp.log(t))


class Probit(jh.Model):
    mean: float = jh.real()
    sd: float = jh.positive()

    def cumulative_hazard(self, t):
        return -jax.scipy.special.log_ndtr((self.mean - jnp.log(t)) / self.sd)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("written", "built_in", "unit"), [(Logit, jh.LogLogistic, 1e-3), (Probit, jh.LogNormal, 3e8)]
)
def test_late_entry_in_far_units_gives_the_maximum_of_the_built_in_law(written, built_in, unit):
    random = np.random.default_rng(0)
    entry = random.uniform(0.3, 0.8, (200, 20))
    lives = (entry**8 + random.exponential(size=entry.shape)) ** (1 / 8)
    data = jh.Lifetimes(unit * lives, entry=unit * entry)
    assert_allclose(jh.fit(written, data).loglik, jh.fit(built_in, data).loglik, 1e-9)


def test_a_moment_that_needs_the_tail_of_one_minus_a_cdf_is_not_given():
    model = by_cumulative(lambda a, b, t: -jnp.log(1 - t**a / (t**a + b**a)))
    with pytest.warns(jh.FitWarning, match="write the survival itself"):
        mean = model(np.array([0.7, 1.0, 1.1, 2.0, 5.0]), 2.0).mean()
    assert np.isnan(mean[:3]).all()
    assert_allclose(mean[3:], stats.fisk([2, 5], scale=2).mean(), 1e-7)
    with pytest.warns(jh.FitWarning, match="write the survival itself"):
        variance = model(np.array([0.7, 1.0, 1.1, 2.0, 5.0]), 2.0).variance()
    assert_allclose(variance, [*[np.nan] * 4, stats.fisk(5, scale=2).var()], 1e-7)


def test_a_true_end_of_life_is_not_taken_for_rounding():
    power = np.array([0.01, 0.1, 1.0, 50.0, 500.0])
    model = by_cumulative(lambda a, b, t: -a * jnp.log(jnp.maximum(1 - t / b, 0)))(power, 2.0)
    assert_allclose(model.mean(), stats.beta(1, power, scale=2).mean(), 1e-8)
    capped = by_cumulative(lambda a, b, t: jnp.where(t < b, a * t, jnp.inf))(1.0, 3.0)
    assert capped.mean() == pytest.approx(-np.expm1(-3), rel=1e-3)


def test_no_unit_survives_a_hazard_that_has_overflowed():
    model = by_h(lambda a, b, t: a * jnp.exp(b * t))(1e-4, 0.1)
    t = np.array([50.0, 7000.0, 7200.0, 1e300])
    assert_allclose(model.cumulative_hazard(t), [*1e-3 * np.expm1(0.1 * t[:2]), np.inf, np.inf])
    assert model.restricted_mean(1e4) == pytest.approx(stats.gompertz(1e-3, scale=10).mean())


def test_errors_that_are_lost_in_rounding_draw_a_warning():
    def two_stages(a, b, t):
        return -jnp.log((b * jnp.exp(-a * t) - a * jnp.exp(-b * t)) / (b - a))

    def sum_of_two(a, b):
        return np.log(a * b * t * np.exp(-a * t) * special.exprel((a - b) * t)).sum()

    def drop(a):
        best = optimize.minimize_scalar(lambda b: -sum_of_two(a, b), bounds=(0.01, 1)).fun
        return 2 * (fit.loglik + best) - stats.chi2.ppf(0.95, 1)

    shares = (np.arange(60) + 0.5) / 60
    assert jh.fit(by_cumulative(two_stages), stats.gamma.ppf(shares, 1.5, scale=10)).ok
    at_one = by_h(lambda a, b, t: a * t ** (a - 1) / b, b=jh.real)  # Here a - 1 divides nothing.
    assert jh.fit(at_one(1.0, 5.0), DATA, fixed={"a": 1 + 1e-7}).ok
    t = stats.gamma.ppf(shares, 2.2, scale=10)  # These are likeliest at equal rates.
    with pytest.warns(jh.FitWarning, match="lost in rounding. Use jh.profile_interval"):
        fit = jh.fit(by_cumulative(two_stages), t)
    assert fit.params["a"] == pytest.approx(2 / t.mean(), rel=1e-4)
    assert_allclose([drop(x) for x in jh.profile_interval(fit, "a")], 0, atol=1e-3)
