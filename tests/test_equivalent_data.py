"""The same data, written in another way, give the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhaz as jh

rng = np.random.default_rng(4)
LOT = np.arange(60) // 5
X = rng.normal(size=60)
LIVES = 100 * rng.weibull(1.5, 60) * np.exp(rng.normal(0, 0.6, 12)[LOT] + 0.3 * X)


def test_the_mean_cumulative_of_part_of_a_fleet():
    system = np.repeat(np.arange(200), 2)
    fleet = jh.Lifetimes.repairs(system, np.tile([3.0, 9.0], 200) + system / 200, [1, 0] * 200)
    # Each of the last ten systems fails once, while all ten are watched.
    assert jh.mean_cumulative(fleet[-20:]).mean_failures(5).value == pytest.approx(1)


def in_periods(per_unit):
    """Whole lives, and the same with one arm cut into periods whose ends nearly meet."""
    periods, arm = np.ceil(LIVES / 10).astype(int), np.arange(60) % 2
    rows = [
        (k / per_unit, k / per_unit + 1 / per_unit, k == count - 1, 1)
        for count in periods[arm == 1]
        for k in range(count)
    ]
    rows += [(0, count / per_unit, True, 0) for count in periods[arm == 0]]
    start, stop, event, arms = map(np.array, zip(*rows, strict=True))
    return periods, arm, jh.Lifetimes(stop, event, entry=start, covariates={"arm": arms})


@pytest.mark.parametrize("per_unit", [10, 12])
def test_the_log_rank_test_of_periods_in_any_unit(per_unit):
    periods, arm, data = in_periods(per_unit)
    expected = stats.logrank(periods[arm == 0], periods[arm == 1]).pvalue
    assert jh.log_rank(data, "arm").pvalue == pytest.approx(expected, rel=1e-9)


@pytest.mark.exhaustive
def test_a_traced_curve_of_periods():
    periods, _, data = in_periods(12)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: jh.kaplan_meier(x).survival(11.5 / 12))(data)
    assert float(found) == pytest.approx(np.mean(periods > 11.5))


@pytest.mark.exhaustive
def test_long_labels_stay_apart_when_traced():
    @jax.jit
    def error(labels):
        return jh.fit(jh.Exponential, jh.Lifetimes(LIVES, cluster=labels)).stderr["rate"]

    rate = 1 / LIVES.mean()
    expected = rate * np.linalg.norm(np.bincount(LOT, 1 - rate * LIVES)) / len(LIVES)
    assert error(jnp.asarray(202401001 + LOT)) == pytest.approx(expected, rel=1e-4)
    assert np.isnan(error(jnp.full(60, 7)))
    assert np.isnan(error(jnp.asarray(202401001 + LOT, jnp.float32)))


def test_a_cluster_of_no_weight_is_not_counted():
    with pytest.raises(jh.DataError, match="one cluster"):
        jh.Lifetimes(LIVES, weight=LOT == 0, cluster=LOT)
    with pytest.warns(jh.FitWarning, match="only 3 clusters"):
        fit = jh.fit(jh.Weibull, jh.Lifetimes(LIVES, weight=LOT < 3, cluster=LOT))
    assert "within 3 clusters" in str(fit)


@pytest.mark.exhaustive
def test_pooled_data_sets_keep_their_own_clusters():
    sites = {
        f"site {i}": jh.Lifetimes(LIVES[i == LOT // 2], cluster=LOT[i == LOT // 2])
        for i in range(6)
    }
    pooled = jh.RandomEffects(jh.Weibull, "site", "scale")
    with pytest.warns(jh.FitWarning):
        ranking = jh.compare(jh.Lifetimes.stack(sites), {"plain": jh.Weibull, "pooled": pooled})
    whole = jh.fit(jh.Weibull, jh.Lifetimes(LIVES, cluster=LOT))
    assert ranking["plain"].stderr == pytest.approx(whole.stderr)


@pytest.mark.exhaustive
def test_the_covariates_of_an_absent_row_do_not_matter():
    family = jh.AcceleratedTime(jh.Weibull, "x")
    plain = jh.fit(family, jh.Lifetimes(LIVES, covariates={"x": X}))
    weight, table = np.append(0, np.ones(60)), {"x": np.append(-9999, X)}
    fit = jh.fit(family, jh.Lifetimes(np.append(5, LIVES), weight=weight, covariates=table))
    assert fit.params == pytest.approx(plain.params)
    assert jh.profile_interval(fit, "time:x") == pytest.approx(jh.profile_interval(plain, "time:x"))
    assert fit.data.covariates["x"][0] == -9999


def test_a_slice_needs_no_family_for_a_cause_that_it_lacks():
    data = jh.Lifetimes([2, 3, 5, 10, 4], cause=["wear", "surge", "wear", "wear", "leak"])
    family = jh.CompetingRisks(wear=jh.Exponential, surge=jh.Exponential)
    assert jh.fit(family, data[:4]).params["wear.rate"] == pytest.approx(3 / 20)
    with pytest.raises(jh.DataError, match="cause leak"):
        jh.fit(family, data)


def test_bands_of_exposure_that_differ_between_groups():
    ages = np.append(np.arange(50.0, 90, 5), np.arange(50.0, 90, 10))
    table = {"sex": ["m"] * 8 + ["f"] * 4}
    with pytest.warns(jh.FitWarning, match="taken to be 5 wide.* 10 apart"):
        jh.Lifetimes.exposure(ages, np.ones(12), np.ones(12), covariates=table)
    # Neither cohorts that are seen every fifth year, nor one missing band, are a sign of that.
    age, year = (x.ravel() for x in np.meshgrid(np.arange(60, 90), np.arange(0, 25, 5)))
    jh.Lifetimes.exposure(age, np.ones(150), np.ones(150), covariates={"cohort": year - age})
    ages = np.append(np.arange(50.0, 90, 5), [50, 55, 65, 70])
    jh.Lifetimes.exposure(ages, np.ones(12), np.ones(12), covariates=table)


def test_ages_of_exposure_that_nearly_agree_are_one():
    data = jh.Lifetimes.exposure([0.2, 0.3, 0.4, 0.2, 3 * 0.1, 0.4], np.ones(6), np.ones(6))
    np.testing.assert_allclose(data.upper - data.lower, 0.1)


@pytest.mark.exhaustive
def test_bins_in_any_order_can_be_drawn_again():
    lower, counts = np.arange(0.0, 80, 10), np.array([6, 14, 22, 22, 12, 5, 2, 4])
    upper = np.append(lower[1:], np.inf)
    errors = [
        jh.bootstrap(jh.fit(jh.Weibull, data), 100, method="parametric").stderr
        for data in (
            jh.Lifetimes.grouped(lower, counts),
            jh.Lifetimes.between(lower[::-1], upper[::-1], weight=counts[::-1]),
        )
    ]
    assert errors[1] == pytest.approx(errors[0])


def test_fractional_weights_are_pointed_out():
    data = jh.Lifetimes(LIVES, weight=np.full(60, 2.5), covariates={"arm": LOT % 2})
    assert "sampling weights" in str(jh.fit(jh.Weibull, data))
    with pytest.warns(jh.FitWarning, match="fractions"):
        jh.log_rank(data, "arm")


def test_a_member_that_fills_its_padding_in_a_ragged_stack():
    lives = [np.arange(1.0, size + 1) for size in (64, 200)]
    stack = jh.Lifetimes.stack(
        jh.Lifetimes(x, cause=np.where(x % 4 == 0, "wear", "surge")) for x in lives
    )
    np.testing.assert_allclose(jh.aalen_johansen(stack).incidence("wear", 200), 0.25)
    fits = jh.fit(jh.Weibull, jh.Lifetimes.stack(lives))
    np.testing.assert_allclose(fits.residuals().weight.sum(-1), [64, 200])


def test_a_member_of_a_batch_is_checked_as_it_would_be_alone():
    ages = np.array([[3.0, 5, 9, 12], [2, 6, 7, 11]])
    fits = jh.fit(jh.Exponential, jh.Lifetimes.repairs(np.zeros((2, 4)), ages, [1, 1, 1, 1]))
    with pytest.raises(jh.DataError, match="ends at a failure"):
        jh.forecast(fits[0], 5)
    with pytest.raises(jh.DataError, match="One system"):
        jh.sandwich(fits[0])
    late = jh.Lifetimes([1, 5, 6], entry=[0, 2, 2])
    with pytest.warns(jh.FitWarning, match="falls to 0"):
        jh.kaplan_meier(late[:])


@pytest.mark.exhaustive
def test_what_is_refused_is_nan_when_traced():
    def answers(ages):
        fit = jh.fit(jh.Exponential, jh.Lifetimes.repairs([0, 0, 0], ages, [1, 1, 1]))
        return jh.forecast(fit, 5).value, jh.sandwich(fit)

    assert all(np.isnan(x).all() for x in jax.jit(answers)(jnp.array([3.0, 5, 9])))


@pytest.mark.exhaustive
def test_any_traced_index_of_rows_parts_spells_from_their_past():
    one = jh.Lifetimes.spells([0, 0, 1], [0, 5, 0], [5, 9, 4], [0, 1, 1], covariates={"x": X[:3]})
    model = jh.AcceleratedTime(jh.Exponential(0.1), "x").with_coefficients({"time:x": 1.0})
    batch, order = jax.tree.map(lambda x: np.stack([x, x]), one), jnp.array([1, 2, 0])

    def traced(pick):
        return jax.jit(lambda i: jh.log_likelihood(model, pick(i)))(order)

    assert np.isnan(traced(lambda i: batch[:, i])).all()
    assert np.isnan(traced(lambda i: one[i[None]])).all()
    np.testing.assert_allclose(traced(lambda i: batch[i[0]]), jh.log_likelihood(model, one), 1e-5)


def test_a_system_that_is_drawn_twice_counts_twice():
    fleet = jh.Lifetimes.repairs(list("aaab"), [3, 5, 9, 9], [1, 1, 0, 0])
    drawn = fleet[np.array([0, 1, 2, 3, 0, 1, 2])]
    assert jh.mean_cumulative(drawn).mean_failures(6).value == pytest.approx(4 / 3)


@pytest.mark.exhaustive
def test_few_failures_among_millions_in_float32():
    weight, event = np.array([1, 1, 1e7]), np.array([1, 1, 0])
    rare = jh.Lifetimes([250.0, 750, 2500], event, weight=weight)
    found = jax.jit(lambda x: jh.grid_hazard(x, [0, 500, 1000]).hazard(300))(rare)
    assert found == pytest.approx(1 / 500 / 1e7, rel=1e-4)
    late = jh.Lifetimes([1.0, 2, 40], [1, 0, 0], weight=weight, entry=[0, 0, 30])
    assert jax.jit(lambda x: jh.kaplan_meier(x).survival(1.5))(late) == pytest.approx(0.5)


@pytest.mark.exhaustive
def test_the_gradient_of_a_curve_that_ends_in_a_failure():
    def survival(weight):
        return jh.kaplan_meier(jh.Lifetimes([1.0, 2, 3], weight=weight)).survival(1.5)

    np.testing.assert_allclose(jax.grad(survival)(jnp.ones(3)), [-2 / 9, 1 / 9, 1 / 9], 1e-5)


@pytest.mark.exhaustive
def test_a_written_plan_sees_no_padding():
    def until_half_fail(lives, key):
        stop = jnp.sort(lives)[len(lives) // 2 - 1]
        return jh.Lifetimes(jnp.minimum(lives, stop), lives <= stop)

    fits = jh.fit(jh.Exponential, jh.Lifetimes.stack([LIVES[:30], LIVES]))
    drawn = jh.bootstrap(fits, 20, method="parametric", censoring=until_half_fail).fits.data
    np.testing.assert_array_equal((drawn.event * drawn.weight).sum(-1), [[15, 30]] * 20)
