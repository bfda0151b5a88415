"""What an inner family does to the one that is built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from test_written import by_h

import jaxhaz as jh
from jaxhaz._model.layout import Layout
from jaxhaz._search.jumps import refuse_moving_steps

RNG = np.random.default_rng(0)
ARM = np.arange(60) % 2
LIVES = 20 + RNG.exponential(50, 60) * np.exp(-0.5 * ARM)
DATA = jh.Lifetimes(LIVES, covariates={"arm": ARM})
STEPS = jh.PiecewiseExponential([40.0])
WRITTEN_STEPS = by_h(lambda a, b, t: jnp.where(t < 40, a, b))


@pytest.mark.parametrize(
    ("family", "name"),
    [
        (jh.AcceleratedTime(STEPS, "arm"), "time:arm"),
        (jh.AcceleratedTime(WRITTEN_STEPS, "arm"), "time:arm"),
        (jh.Cured(jh.Shifted(STEPS)), "origin"),
        (jh.Shifted(jh.Series(jh.Weibull, STEPS)), "origin"),
        (jh.RandomEffects(STEPS, by="arm", on="time"), "variance:time"),
    ],
)
def test_no_parameter_may_move_failures_across_a_step(family, name):
    with pytest.raises(jh.FitError, match=f"whenever {name} moves a failure"):
        jh.fit(family, DATA)


def test_steps_that_stay_in_place_are_fitted():
    fit = jh.fit(jh.Shifted(STEPS), LIVES, fixed={"origin": 20})
    late = np.maximum(LIVES - 60, 0)
    assert fit.model.base.rates[1] == pytest.approx((late > 0).sum() / late.sum())


def test_a_steep_rise_is_no_step():
    steep = by_h(lambda a, b, t: a * jnp.exp(b * jnp.maximum(t - 5000, 0)))
    model = jh.Shifted(steep(1.0, 1.0), 1.0)
    assert refuse_moving_steps(Layout.of(model), (0, 1, 2), DATA) is None


@pytest.mark.exhaustive
def test_a_hazard_that_only_bends_takes_an_effect_on_time():
    bent = by_h(lambda a, b, t: a + b * jnp.maximum(t - 10, 0))

    def minus_loglik(x):
        age, (a, b) = LIVES * np.exp(-x[0] * ARM), np.exp(x[1:])
        past = np.maximum(age - 10, 0)
        return -(np.log(a + b * past) - x[0] * ARM - a * age - b * past**2 / 2).sum()

    fit = jh.fit(jh.AcceleratedTime(bent, "arm"), DATA, fixed={"a": 1e-3})
    best = optimize.minimize(lambda x: minus_loglik([x[0], np.log(1e-3), x[1]]), [0, -8])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.exhaustive
def test_repair_on_its_edge_is_reported_under_random_effects():
    rng, systems, ages = np.random.default_rng(0), [], []
    for system in range(15):
        failures = 100 * np.exp(0.15 * rng.normal()) * np.cumsum(rng.exponential(size=200)) ** 0.4
        ages += [*failures[failures < 300], 300]
        systems += [system] * (len(ages) - len(systems))
    data = jh.Lifetimes.repairs(systems, ages, np.array(ages) < 300, covariates={"unit": systems})
    fit = jh.fit(jh.RandomEffects(jh.Repaired(jh.Weibull), by="unit", on="hazard"), data)
    assert fit.params["repair"] == pytest.approx(1)
    assert fit.status == jh.Status.BOUNDARY and np.isnan(fit.stderr["repair"])


def test_repairs_that_rejuvenate_are_not_costed_as_minimal():
    base = jh.Weibull(2.5, 100.0)
    with pytest.raises(ValueError, match="not minimal"):
        jh.replacement_age(jh.Repaired(base, 0.15), 10, 3, repair="minimal")
    found = jh.replacement_age(jh.Repaired(base, 1.0), 10, 3, repair="minimal")
    assert found.age == pytest.approx(100 * (10 / 3 / 1.5) ** 0.4)


def test_a_few_units_that_never_fail_do_not_hide_the_age_of_replacement():
    def survival(t):
        return 0.001 + 0.999 * stats.weibull_min.sf(t, 3, scale=100)

    def cost(t):
        return (5 - 4 * survival(t)) / integrate.quad(survival, 0, t)[0]

    age = optimize.minimize_scalar(cost, bounds=(10, 100)).x
    with pytest.warns(jh.FitWarning, match=f"Replacement at age {age:.3f}"[:-1]):
        assert jh.replacement_age(jh.Cured(jh.Weibull(3.0, 100.0), 0.001), 1, 5).run_to_failure


@pytest.mark.exhaustive
def test_a_profile_limit_does_not_claim_a_derivative_of_zero():
    def limits(unit):
        fit = jh.fit(jh.Exponential, LIVES * unit)
        return jh.profile_interval(fit, "rate").lower, fit.params["rate"]

    assert np.isnan(jax.grad(lambda unit: limits(unit)[0])(1.0))
    assert jax.grad(lambda unit: limits(unit)[1])(1.0) == pytest.approx(-1 / LIVES.mean(), 1e-4)
