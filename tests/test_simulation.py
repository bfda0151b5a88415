import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import jaxhaz as jh

KEY, MODEL, LAW = jax.random.key(0), jh.Weibull(2.0, 10.0), stats.weibull_min(2, scale=10)


@pytest.mark.parametrize(("method", "most"), [("antithetic", 0.15), ("stratified", 0.05)])
def test_variance_reduction_keeps_the_law_and_reduces_variance(method, most):
    draws = np.asarray(MODEL.sample(KEY, (2000, 20), method=method))
    assert stats.kstest(draws.ravel(), LAW.cdf).pvalue > 0.01
    assert draws.mean(1).var() < most * LAW.var() / 20


def test_sorted_samples_are_order_statistics():
    draws = np.asarray(MODEL.sample(KEY, (2000, 20), method="sorted"))
    assert (np.diff(draws) >= 0).all()
    assert stats.kstest(LAW.cdf(draws[:, 4]), stats.beta(5, 16).cdf).pvalue > 0.01


def test_common_random_numbers_and_control_variates():
    draws, near = (m.sample(KEY, (2000, 20)) for m in (MODEL, jh.Weibull(2.2, 10.0)))
    assert (draws - near).var() < 0.02 * 2 * LAW.var()
    sharp = jh.control_variate(draws, jh.Exponential(1.0).sample(KEY, (2000, 20)), 1.0)
    assert sharp.value.var() < 0.2 * LAW.var() / 20
    whole = jh.control_variate(draws.ravel(), near.ravel(), stats.weibull_min(2.2, scale=10).mean())
    assert whole.lower < LAW.mean() < whole.upper and whole.stderr < 0.1 * LAW.std() / 200


def test_a_constant_control_leaves_the_plain_mean():
    found = jh.control_variate([1.0, 2, 6], np.zeros(3), 0.01)
    assert_allclose([found.value, found.stderr], [3, stats.sem([1, 2, 6])])


def test_residual_life_and_gradients_through_draws(x64):
    left = np.asarray(MODEL.sample(KEY, 2000, age=15.0))
    assert stats.kstest(LAW.sf(15 + left) / LAW.sf(15), "uniform").pvalue > 0.01

    def mean_seen(early):
        return jh.simulate(
            jh.AdditiveBathtub(early, 1.0, 0.01, 0.1), KEY, 50, jh.CensorAt(5.0)
        ).time.mean()

    with pytest.warns(jh.FitWarning, match="change status"):
        slope = jax.grad(mean_seen)(0.3)
    assert slope == pytest.approx((mean_seen(0.3001) - mean_seen(0.2999)) / 2e-4, rel=1e-5)


def test_censoring_plans():
    lives = [5.0, 1.0, 9.0, 4.0]
    assert_array_equal(jh.CensorAt(4.5)(lives).upper, [np.inf, 1, np.inf, 4])
    assert_array_equal(jh.CensorAfter(2)(lives).time, [4, 1, 4, 4])
    seen = jh.Inspections(2.0, 3)(lives)
    assert_array_equal([seen.lower, seen.upper], [[4, 0, 6, 2], [6, 2, np.inf, 4]])
    assert (jh.simulate(MODEL, KEY, (5, 30), jh.CensorAfter(7)).event.sum(1) == 7).all()
    random = jh.simulate(MODEL, KEY, 20_000, jh.CensorRandomly(jh.Weibull(2.0, 20.0)))
    assert random.event.mean() == pytest.approx(0.8, abs=0.01)


def test_a_function_serves_as_a_plan():
    def stopped(lives, key):
        return jh.Lifetimes(jnp.minimum(lives, 8.0), lives < 8.0)

    lives, data = MODEL.sample(KEY, 20), jh.simulate(MODEL, KEY, 20, stopped)
    assert_array_equal(data.event, lives < 8.0)
    share = {"failed": lambda data: data.event.mean()}
    found = jh.sweep(MODEL, sizes=20, replications=500, censoring=stopped, estimators=share)
    assert found.to_frame()["mean"].item() == pytest.approx(LAW.cdf(8.0), abs=0.02)
    with pytest.raises(TypeError, match="has no formula"):
        jh.fisher_information(MODEL, stopped)


def test_renewal_and_minimal_repair_against_closed_forms():
    t = np.array([5.0, 20.0])
    for model, repair, expected in [
        (jh.Weibull(1.0, 2.0), "renewal", t / 2),
        (MODEL, "minimal", (t / 10) ** 2),
    ]:
        found = jh.simulate_repairs(model, KEY, 20, 4000, repair=repair).mean_failures(t)
        assert (np.abs(found.value - expected) < 4 * found.stderr).all()
        assert_allclose(found.stderr, np.sqrt(expected / 4000), 0.1)


def test_each_system_may_have_its_own_horizon():
    horizons = np.tile([10.0, 30.0], 32)  # As many systems as a history has places.
    fleet = jh.simulate_repairs(MODEL, KEY, horizons, 64, repair="minimal")
    runs, failures = fleet.lifetimes(), np.isfinite(fleet.failures).sum()
    assert_allclose(((runs.lower - runs.entry) * runs.weight).sum(), horizons.sum(), 1e-5)
    assert abs(failures - 32 * (1 + 9)) < 4 * np.sqrt(320)
    assert list(np.isnan(fleet.mean_failures([10, 20]).value)) == [False, True]


def test_imperfect_repair_against_a_plain_loop():
    rng, counts = np.random.default_rng(0), []
    for _ in range(4000):
        clock, count = 0.0, -1
        while clock <= 20:
            clock += np.sqrt((0.4 * clock) ** 2 + 100 * rng.exponential()) - 0.4 * clock
            count += 1
        counts.append(count)
    found = jh.simulate_repairs(MODEL, KEY, 20, 4000, repair=0.4).mean_failures(20)
    assert abs(found.value - np.mean(counts)) < 5 * found.stderr


def test_steady_state_availability():
    found = jh.simulate_repairs(MODEL, KEY, 200, 4000, downtime=jh.Exponential(0.5)).availability(
        [0, 200]
    )
    assert found.value[0] == 1
    assert abs(found.value[1] - LAW.mean() / (LAW.mean() + 2)) < 4 * found.stderr[1]


def test_a_history_that_is_cut_off_is_flagged():
    with pytest.warns(UserWarning, match="max_failures"):
        histories = jh.simulate_repairs(MODEL, KEY, 2000, 4000)
    assert histories.cut_off.all()
    assert list(np.isnan(histories.mean_failures([50, 2000]).value)) == [False, True]


def brute_force(shape):
    law = stats.weibull_min(shape, scale=10)

    def cost(age):
        return (1 + 4 * law.cdf(age)) / integrate.quad(law.sf, 0, age, epsabs=1e-13)[0]

    found = optimize.minimize_scalar(cost, (3, 6), tol=1e-10)
    return np.array([found.x, found.fun])


def test_replacement_age_and_its_gradient(x64):
    def best(shape):
        return jnp.stack(jh.replacement_age(jh.Weibull(shape, 10.0), 1, 5)[:2])

    assert_allclose(best(2.0), brute_force(2), 1e-6)
    assert_allclose(jax.jacrev(best)(2.0), (brute_force(2.01) - brute_force(1.99)) / 0.02, 1e-3)


def test_running_to_failure():
    for shape, planned in [(1.0, 1), (0.7, 1), (2.0, 5)]:
        model = jh.Weibull(shape, 10.0)
        answer = jh.replacement_age(model, planned, 5)
        assert answer == (np.inf, pytest.approx(5 / model.mean()), True)
        assert str(answer).startswith("Run to failure")


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: jh.simulate_repairs(MODEL, KEY, -20, 10), "horizon"),
        (lambda: jh.simulate_repairs(MODEL, KEY, [10, 20], 10), "horizon"),
        (lambda: jh.simulate_repairs(MODEL, KEY, 20, 10, max_failures=0), "max_failures"),
        (lambda: jh.fisher_information(MODEL, units=-5), "units"),
    ],
)
def test_a_span_or_count_out_of_range_is_refused(call, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        call()


@pytest.mark.parametrize("method", ["stratified", "sorted"])
def test_ordered_draws_are_not_dealt_to_covariates_in_order(method):
    arm = np.repeat([0, 1], 500)
    trial = jh.ProportionalHazards(MODEL, "arm").with_coefficients({"hazard:arm": 0.0})
    for model in (trial, MODEL):
        lives = jh.simulate(model, KEY, 1000, covariates={"arm": arm}, method=method).time
        assert stats.kstest(np.asarray(lives)[arm == 0], LAW.cdf).pvalue > 0.01


def test_the_information_where_some_units_never_fail():
    # With no end to the test, the share that is cured is binomial, and the rest are Weibull.
    shape = (np.pi**2 / 6 + (1 - np.euler_gamma) ** 2) / 4
    found = jh.fisher_information(jh.Cured(jh.Weibull(2.0, 1.0), 0.4))
    assert_allclose(np.diag(found), [0.6 * shape, 0.6 * 4, 1 / (0.4 * 0.6)], rtol=1e-6)


def test_a_test_that_ends_on_an_inspection_keeps_it():
    plans = [jh.Inspections(0.1, 3), jh.CensorAt(0.3)]
    with jax.enable_x64(True):
        alone, both = (jh.simulate(jh.Exponential(3.0), KEY, 50, x) for x in (plans[0], plans))
    assert_array_equal([alone.lower, alone.upper], [both.lower, both.upper])


def test_no_age_is_advised_for_a_saving_that_is_only_an_error_of_quadrature():
    def survival(t):
        return (0.4 + 0.6 * np.exp(-(t**3))) * np.exp(-0.2 * t)

    ages = np.linspace(0, 200, 200_001)
    lengths = integrate.cumulative_simpson(survival(ages), x=ages)
    costs = (5 - 4 * survival(ages[1:])) / lengths
    assert costs.min() > costs[-1] * (1 - 1e-12)
    model = jh.Series(jh.Cured(jh.Weibull(3.0, 1.0), 0.4), jh.Exponential(0.2))
    best = jh.replacement_age(model, 1, 5)
    assert best.run_to_failure
    assert_allclose(best.cost_rate, costs[-1], rtol=1e-6)
