"""Hazards with steps, cycles and peaks, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import betainc, erf, gammainc
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxhaz as jh
from jaxhaz._numerics.features import Inner, Watch, look
from jaxhaz._search.loss import Loss


def by_hazard(formula):
    class Own(jh.Model):
        a: float = jh.positive()

        def hazard(self, t):
            return formula(self.a, t)

    return Own


Daily = by_hazard(lambda a, t: a * jnp.where(t % 24 >= 23, 20, 1))
TABLE = np.array([1.0, 1, 1, 9, 1, 1, 1, 1, 1, 2])
SPIKE = np.array([[9, 9.01, 9.02], [1, 101, 1]])
OF_ERF = 38 * special.erf(1.9) + 20 * np.expm1(-3.61) / np.pi**0.5
OF_SINE = 100 * (np.pi + special.beta(100.5, 0.5))
slow = pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("shape", "age", "right"),
    [
        (lambda t: jnp.where(jnp.floor(t / 3) == 7, 10, 1), 100, 127),
        (lambda t: jnp.where(t > 5, 2.5 * jnp.maximum(t - 5, 0) ** 1.5, 0), 6, 1),
        (lambda t: 0.02 * t**-0.98 + 0.05 * t**-0.95, 1, 2),
        (lambda t: 1 + 50 * (erf((t - 20) / 1e-3) - erf((t - 20.02) / 1e-3)), 100, 102),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda t: jnp.where(t % 7 >= 5, 3, 1), 1000, 1570),
                (lambda t: jnp.asarray(TABLE)[(t / 10).astype(int)], 100, 190),
                (lambda t: jnp.interp(t, *SPIKE), 50, 51),
                (lambda t: 2 * erf(t / 10), 19, OF_ERF),
                (lambda t: 1 + jnp.exp(-1e4 * (t * t - 40 * t + 400)), 100, 100 + np.pi**0.5 / 100),
                (lambda t: 1 + gammainc(1e4, 250 * t) - gammainc(10005, 250 * t), 100, 100.02),
                (lambda t: 1 + betainc(4e3, 6e3, t / 50) - betainc(4002, 5998, t / 50), 50, 50.01),
                (lambda t: 1 + jnp.sin(t) ** 200, 100 * np.pi, OF_SINE),
                (lambda t: jnp.where(t * t - 40 * t + 399.99 < 0, 6, 1), 100, 101),
            ]
        ),
    ],
)  # fmt: skip
def test_nothing_hides_from_the_integral(shape, age, right):
    model = by_hazard(lambda a, t: a * shape(t))(1.0)
    assert model.cumulative_hazard(float(age)) == pytest.approx(right, rel=1e-9)


class Cyclic(jh.Model):
    period: float = jh.positive()
    opens: float = jh.fraction()
    lasts: float = jh.fraction()
    step: float = jh.positive()

    def hazard(self, t):
        phase = t / self.period % 1
        window = (phase > self.opens) & (phase < self.opens + self.lasts * (1 - self.opens))
        return 1 + 30.0 * window + jnp.floor(t / self.step) + jnp.cos(t / self.period)


SHARES = st.floats(1e-4, 1 - 1e-4)


@settings(max_examples=40)
@given(st.floats(0.1, 50), SHARES, SHARES, st.floats(0.3, 200), st.floats(0.01, 100))
def test_random_steps_and_cycles_have_their_closed_form(period, opens, lasts, step, t):
    width, (whole, part), stairs = lasts * (1 - opens), divmod(t / period, 1), t // step
    inside = period * (whole * width + np.clip(part - opens, 0, width))
    right = t + 30 * inside + stairs * (t - step * (stairs + 1) / 2) + period * np.sin(t / period)
    assert Cyclic(period, opens, lasts, step).cumulative_hazard(t) == pytest.approx(right, rel=1e-8)


def test_ten_years_of_days_are_integrated_and_more_than_the_limit_refused():
    assert Daily(1.0).cumulative_hazard(87_600.0) == pytest.approx(3650 * 43, rel=1e-9)
    with pytest.warns(jh.FitWarning, match="more than 20,000 pieces"):
        assert np.isnan(Daily(1.0).cumulative_hazard(1e9))


@pytest.mark.exhaustive
def test_a_fit_and_a_mean_see_the_window():
    ages = np.array([10, 23.5, 47.2, 60, 95.5, 130])
    spent = ages + 19 * (ages // 24 + np.maximum(ages % 24 - 23, 0))
    assert jh.fit(Daily, ages).params["a"] == pytest.approx(6 / spent.sum(), rel=1e-8)
    day = -np.expm1(-0.23) / 0.01 + np.exp(-0.23) * -np.expm1(-0.2) / 0.2
    assert Daily(0.01).mean() == pytest.approx(day / -np.expm1(-0.43), rel=1e-8)


@slow
def test_residual_lives_and_quantiles_see_the_window():
    mean = Daily(0.01).mean()
    later = -np.expm1(-0.1) / 0.2 + np.exp(-0.1) * mean
    assert_allclose(Daily(0.01).mean_residual_life([0, 48, 23.5]), [mean, mean, later], 1e-8)
    assert Daily(0.01).quantile(-np.expm1(-4.3)) == pytest.approx(240)
    assert_allclose(by_hazard(lambda a, t: a / (1 + t))([0.9, 1.5]).mean(), [np.inf, 2])


@slow
def test_a_step_that_moves_with_a_parameter_has_its_derivatives(x64):
    def spent(a):  # It is 30 - 2 sqrt(a).
        return by_hazard(lambda a, t: jnp.where(t * t > a, 3, 1))(a).cumulative_hazard(10.0)

    slope, curve = jax.jit(lambda a: jax.jvp(jax.jacfwd(spent), (a,), (1.0,)))(4.0)
    assert_allclose([slope, curve], [-1 / 2, 1 / 16], 1e-8)


@slow
def test_a_choice_inside_a_loop_gets_a_warning():
    def looped(a, t):
        return jax.lax.fori_loop(0, 2, lambda i, x: x + jnp.where(t > i, a, 0.0), a)

    with pytest.warns(jh.FitWarning, match="a loop in the hazard"):
        by_hazard(looped)(1.0).survival(3.0)


@slow
@pytest.mark.parametrize(("activation", "tolerance"), [(jnp.tanh, 1e-4), (jax.nn.relu, 1e-3)])
def test_a_network_for_each_row(activation, tolerance):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(3, 32)).astype("f"), rng.normal(size=32).astype("f") / 8

    class Neural(jh.Model):
        x: jax.Array = jh.real(size=2)

        def hazard(self, t):
            return jnp.exp(activation(jnp.append(self.x, t) @ first) @ second)

    x, ages = rng.normal(size=(6, 2)).astype("f"), np.float32([0.1, 0.5, 1, 1, 2, 5])
    grid = np.linspace(0, ages, 4001, axis=1)
    units = np.asarray(activation((x @ first[:2])[:, None] + grid[..., None] * first[2]))
    right = integrate.simpson(np.exp(units @ second), x=grid)
    assert_allclose(Neural(jnp.array(x)).cumulative_hazard(ages), right, tolerance)


@slow
def test_what_the_integral_cannot_be_sure_of_draws_a_warning():
    pole = by_hazard(lambda a, t: jnp.where(t > 5, a * jnp.maximum(t - 5, 0) ** -0.9, 0))
    with pytest.warns(jh.FitWarning, match="infinite at age 5"):
        pole(0.1).cumulative_hazard(6.0)
    peaks = by_hazard(lambda a, t: jax.lax.map(lambda c: jnp.exp(-a * (t - c) ** 2), TABLE).sum())
    with pytest.warns(jh.FitWarning, match="a loop in the hazard"):
        peaks(1e4).cumulative_hazard(50.0)
    with pytest.warns(jh.FitWarning, match="a moment is NaN"):
        Daily(2e-6).mean()


@slow
@pytest.mark.parametrize("kind", ["time", "hazard"])
def test_the_mean_of_a_cyclic_hazard_under_a_covariate(kind):
    def mean(a):
        day = integrate.quad(lambda t: np.exp(-a * (t + 19 * max(t - 23, 0))), 0, 24, points=[23])
        return day[0] / -np.expm1(-43 * a)

    model = jh.Regression(Daily(0.001), **{kind: "x"}).with_coefficients({f"{kind}:x": 1.0})
    right = np.e * mean(0.001) if kind == "time" else mean(0.001 * np.e)
    assert model.given(x=1.0).mean() == pytest.approx(right, rel=1e-8)


@slow
def test_a_quantile_of_a_hazard_has_two_derivatives(x64):
    def life(a):  # H is log(1 + a t), so this is expm1(2) / a.
        return by_hazard(lambda a, t: a / (1 + a * t))(a).from_exponential(2.0)

    found = jax.jit(jax.value_and_grad(jax.jacfwd(life)))(0.5)
    assert_allclose(found, np.expm1(2) * np.array([-4, 16]), 1e-8)


@slow
def test_quantiles_of_a_hazard_with_a_last_age():
    p, ends = np.linspace(0.05, 0.95, 19), np.array([[4.0], [10.0], [1000.0]])
    assert_allclose(by_hazard(lambda a, t: 1 / (a - t))(ends).quantile(p), ends * p, 1e-7)


class Humped(jh.Model):
    k: float = jh.positive()
    s: float = jh.positive()

    def hazard(self, t):
        return self.k * t ** (self.k - 1) / (self.s**self.k + t**self.k)


@pytest.mark.parametrize(
    ("late", "dtype", "tolerance"),
    [
        (False, np.float64, 1e-7),
        pytest.param(True, np.float64, 1e-7, marks=slow),
        pytest.param(False, np.float32, 2e-5, marks=slow),
    ],
)
def test_a_smooth_hazard_over_a_wide_span_of_ages_needs_no_adaptive_rule(
    late, dtype, tolerance, monkeypatch
):
    monkeypatch.setattr(Loss, "_exact", lambda *_: pytest.fail("The fixed rule fell short."))
    rng = np.random.default_rng(1)
    lives, limits = (
        stats.fisk.ppf(rng.random(80), 3, 0, 100),
        np.append(0.05, rng.exponential(250, 79)),
    )
    time, event, weight = np.minimum(lives, limits), lives < limits, rng.integers(0, 4, 80)
    entry = time * rng.random(80) * (np.arange(80) % 2) * late

    def minus_loglik(u):
        law = stats.fisk(np.exp(u[0]), scale=np.exp(u[1]))
        return -weight @ (np.where(event, law.logpdf(time), law.logsf(time)) - law.logsf(entry))

    best = optimize.minimize(minus_loglik, [1, 4], method="Nelder-Mead", tol=1e-11)
    data = jh.Lifetimes(time, event, weight=weight, entry=entry if late else None)
    fit = jh.fit(Humped, data, dtype=dtype)
    assert_allclose(list(fit.params.values()), np.exp(best.x), tolerance)
    assert fit.loglik == pytest.approx(-best.fun, rel=tolerance / 10)


@slow
def test_no_start_in_a_batch_is_so_poor_as_to_need_the_adaptive_rule(monkeypatch):
    monkeypatch.setattr(Loss, "_exact", lambda *_: pytest.fail("The fixed rule fell short."))
    lives = stats.fisk.ppf(np.random.default_rng(0).random((500, 100)), 3, 0, 100)
    shape, _, scale = stats.fisk.fit(lives[0], floc=0)
    assert_allclose(list(jh.fit(Humped, lives)[0].params.values()), [shape, scale], 1e-4)


@pytest.mark.parametrize(("centre", "is_inside"), [(-0.006, True), (0.006, False)])
def test_crowded_nodes_show_whether_a_peak_lies_before_the_last(centre, is_inside):
    def at(x):
        none = jnp.zeros(0)
        return Inner(none, -((1e3 * (x[None] - centre)) ** 2), none, none)

    watch = Watch(at, np.zeros(0, bool), np.zeros(0, bool), False, True, False)
    with jax.numpy_rank_promotion("allow"):
        assert look(watch, jnp.float32([-40, -20, -1, -0.02, 0])).blurred == is_inside


class Fatigue(jh.Model):
    k: float = jh.positive()
    s: float = jh.positive()

    def hazard(self, t):
        return self.k * t ** (self.k - 1) / (self.s**self.k + t**self.k)


@pytest.mark.parametrize("seed", [0, 6])
def test_a_stray_search_neither_hides_the_maximum_nor_stalls(seed):
    random = np.random.default_rng(seed)
    entry = random.uniform(0, 5000, 30) * (random.random(30) < 0.5)
    lives = 1e4 * ((1 + (entry / 1e4) ** 3) / random.random(30) - 1) ** (1 / 3)
    time, failed = np.minimum(lives, 7000), lives < 7000

    def loss(logs):
        law = stats.fisk(np.exp(logs[0]), scale=np.exp(logs[1]))
        return (law.logsf(entry) - np.where(failed, law.logpdf(time), law.logsf(time))).sum()

    best = optimize.minimize(loss, [1, 9], method="Nelder-Mead", tol=1e-10)
    fit = jh.fit(Fatigue, jh.Lifetimes(time, failed, entry=entry))
    assert_allclose(list(fit.params.values()), np.exp(best.x), 1e-6)


def test_a_formula_with_more_rounding_than_the_tolerance_is_integrated_or_given_up():
    assert Fatigue(1e7, 1e4).cumulative_hazard(1e4) == pytest.approx(np.log(2), rel=1e-6)
    with pytest.warns(jh.FitWarning, match="could not be integrated"):
        assert np.isnan(Fatigue(1e13, 0.17).cumulative_hazard(7000.0))
