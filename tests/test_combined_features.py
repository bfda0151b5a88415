"""Features that are each right alone, and must be right together."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxhaz as jh

KEY, MODEL = jax.random.key(0), jh.Weibull(2.0, 10.0)
LOTS = np.arange(12).repeat(10)
POOLED = jh.RandomEffects(MODEL, "lot", "scale", variance=1.0)


@pytest.mark.exhaustive
def test_long_labels_of_groups_are_never_merged():
    short, long = (
        jh.simulate(POOLED, KEY, 120, covariates={"lot": LOTS + x}) for x in (0, 2024010001)
    )
    assert_array_equal(short.time, long.time)
    assert np.isnan(jax.jit(jh.log_likelihood)(POOLED, long)).all()
    assert jax.jit(lambda data: jh.fit(POOLED, data).status)(long) == jh.Status.INVALID_DATA
    with pytest.raises(jh.DataError, match="too long for float32"):
        jh.fit(POOLED, long, dtype=np.float32)
    fit = jh.fit(jh.AcceleratedTime(jh.Weibull, "C(lot)"), long)
    with pytest.raises(jh.DataError, match="too long for float32"):
        jax.jit(jh.log_likelihood)(fit.model, long)


@pytest.mark.parametrize("method", ["stratified", "sorted"])
def test_ordered_draws_are_dealt_at_random_among_benches(method):
    data = jh.simulate(MODEL, KEY, 4000, jh.CensorAt(np.repeat([5.0, 15.0], 2000)), method=method)
    right = stats.weibull_min.cdf([5, 15], 2, scale=10)
    assert_allclose(np.reshape(data.event, (2, -1)).mean(1), right, atol=0.03)


def test_a_plan_of_ones_own_keeps_its_rows_and_its_covariates():
    risks, bench = jh.CompetingRisks(wear=MODEL, surge=jh.Exponential(0.1)), np.arange(30) % 2
    data = jh.simulate(risks, KEY, 30, lambda t, _: jh.Lifetimes(t, covariates={"bench": bench}))
    assert_array_equal(data.covariates["bench"], bench)
    ends = np.linspace(0.01, 0.3, 30)  # These rise, yet no row has moved.
    assert len(jh.simulate(risks, KEY, 30, lambda t, _: jh.CensorAt(ends)(t))) == 30
    for plan in (lambda t, _: jh.Lifetimes(np.sort(t)), lambda t, _: jh.Lifetimes(t[t > 3])):
        with pytest.raises(ValueError, match="a row for each unit"):
            jh.simulate(risks, KEY, 30, plan)


def test_failures_just_after_an_origin_are_of_its_cause():
    wear = jh.Shifted(jh.Weibull(0.3, 10.0), 1000.0)
    data = jh.simulate(jh.CompetingRisks(surge=jh.Exponential(1e-4), wear=wear), KEY, 40_000)
    worn = np.exp(-0.1) * integrate.quad(lambda e: np.exp(-e - 1e-3 * e ** (1 / 0.3)), 0, 50)[0]
    assert np.mean(data.cause == "wear") == pytest.approx(worn, abs=0.005)


def test_labels_follow_a_batch_through_any_index():
    batch = jh.Lifetimes.stack({"x": [1, 2, 3], "y": [4, 5, 6], "z": [7, 8, 9]})
    assert batch[:, :2].groups == batch[..., 1:].groups == ("x", "y", "z")
    assert batch[["z", "x"], :2].groups == ("z", "x")
    assert batch["y", :2].time.tolist() == batch[jnp.int32(1)][:2].time.tolist() == [4, 5]
    assert jh.Lifetimes.stack({"old": batch, "new": batch})["old"].groups is None
    binned = jh.Lifetimes.stack({"a": jh.Lifetimes.grouped([0, 1, 2], [3, 4, 5])})
    assert binned.midpoints().groups == ("a",)


@pytest.mark.exhaustive
def test_a_groups_late_entrants_are_drawn_from_its_own_curve():
    lives = np.asarray(jh.simulate(POOLED, KEY, 120, covariates={"lot": LOTS}).time)
    seen = lives > 4
    data = jh.Lifetimes(lives[seen], entry=4, covariates={"lot": LOTS[seen]})
    fit = jh.fit(POOLED, data)
    for lot in np.unique(LOTS[seen])[:3]:
        lines = jh.plots.survival(fit, t=[4.0], given={"lot": lot}).lines
        assert lines[0].get_ydata() == pytest.approx(lines[1].get_ydata())
    clustered = jh.Lifetimes(lives, cluster=LOTS, covariates={"lot": LOTS})
    assert len(jh.plots.probability(jh.fit(jh.Weibull, clustered), by="lot").lines) == 24
    plt.close("all")


@pytest.mark.parametrize("estimator", [jh.decreasing_hazard, jh.u_shaped_hazard])
def test_failures_at_age_zero_stay_in_a_falling_hazards_curve(estimator):
    days = np.floor(stats.weibull_min.ppf((np.arange(500) + 0.5) / 500, 0.5, scale=30))
    ages = np.array([0.0, 10.0, 100.0])
    assert_allclose(estimator(days).survival(ages), (days[:, None] > ages).mean(0), atol=0.015)


def test_a_failure_at_age_zero_does_not_decide_a_test_of_fit():
    fit = jh.fit(jh.Exponential, [0, 3, 7, 12, 18, 25, 33, 45, 62, 95])
    test = jh.goodness_of_fit(fit, 99).anderson_darling
    u = stats.expon.cdf([1.5, 3, 7, 12, 18, 25, 33, 45, 62, 95], scale=30)
    right = -10 - np.mean(np.arange(1, 20, 2) * (np.log(u) + np.log1p(-u[::-1])))
    assert test.statistic == pytest.approx(right) and test.pvalue > 0.5


def test_a_lone_first_entrant_who_fails_is_pointed_out():
    ages, entry = np.array([10, 50, 60, 70, 90.0]), np.array([0, 20, 20, 30, 30.0])
    data = jh.Lifetimes(ages, entry=entry, cause=list("ababa"))
    for method in (jh.kaplan_meier, jh.aalen_johansen, lambda x: jh.fit_ranks(jh.Weibull, x)):
        with pytest.warns(jh.FitWarning, match="entered first all failed"):
            method(data)
    assert jh.kaplan_meier(jh.Lifetimes(ages, entry=entry.clip(0, 5))).survival(10) == 0.8


def test_a_pace_that_changes_between_repairs_is_pointed_out():
    system, ages = np.arange(24) % 4, np.sqrt(np.arange(1.0, 25))

    def fit(load):
        data = jh.Lifetimes.repairs(system, ages, np.arange(24) < 20, covariates={"load": load})
        return jh.fit(jh.AcceleratedTime(jh.Weibull), data)

    assert fit(system % 2).ok
    with pytest.warns(jh.FitWarning, match="load changes within a system"):
        fit(np.arange(24) % 3)
