import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import R_SURVIVAL, TURNBULL, lifetimes_of, recomputed
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes, Status, datasets

inf, nan = np.inf, np.nan
SHAPES = {"ifr": jh.increasing_hazard, "dfr": jh.decreasing_hazard, "u_shaped": jh.u_shaped_hazard}


@pytest.mark.parametrize("name", ["rotor_brake_assembly", "main_rotor_blade", "oral_irrigators"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_exact_step_functions(name, shape):
    expected = recomputed(f"barlow_van_zwet_1969/{name}/{shape}/mle")
    data = getattr(datasets, name)()
    estimate = SHAPES[shape](data)
    ages, rates = estimate.steps()
    assert_allclose(ages, expected["breaks"])
    assert_allclose(rates, expected["hazard"], 1e-11)
    at_failures = estimate.hazard(data.time[data.event])
    loglik = np.log(at_failures[at_failures < inf]).sum() - np.sum(at_failures < inf)
    assert loglik == pytest.approx(expected["loglik"], abs=1e-8)
    assert_allclose(estimate.cumulative_hazard(ages[1:-1]), np.cumsum(rates * np.diff(ages))[:-1])
    if shape == "u_shaped":
        assert_allclose(
            [*estimate.gap, estimate.turning_point], [*expected["gap"], np.mean(expected["gap"])]
        )


def test_the_ends():
    t = [-1, 0.5, 1, 2, 3, 4]
    complete, censored = Lifetimes([1, 2, 3]), Lifetimes([1, 2, 3], [1, 1, 0])
    assert_allclose(jh.increasing_hazard(complete).hazard(t), [0, 0, 0.5, 1, inf, inf])
    assert_allclose(jh.increasing_hazard(complete).survival(t), np.exp([0, 0, 0, -0.5, -inf, -inf]))
    assert_allclose(jh.increasing_hazard(censored).hazard(t), [0, 0, 0.5, 1, 1, nan])
    assert_allclose(jh.decreasing_hazard(complete).hazard(t), [0, 0.5, 0.5, 0.5, 0.5, nan])
    assert_allclose(jh.decreasing_hazard(censored).hazard(t), [0, 0.4, 0.4, 0.4, 0, nan])
    assert_allclose(
        jh.decreasing_hazard(censored).cumulative_hazard(t), [0, 0.2, 0.4, 0.8, 0.8, nan]
    )
    assert_allclose(
        jh.decreasing_hazard(Lifetimes([2, 3], entry=1)).hazard([0.5, 1.5]), [nan, 2 / 3]
    )


def min_max(a, b):
    def ratio(s, t):
        return a[s:t].sum() / b[s:t].sum() if b[s:t].sum() else inf

    size = len(a)
    return np.array(
        [
            min(max(ratio(s, t) for s in range(i + 1)) for t in range(i + 1, size + 1))
            for i in range(size)
        ]
    )


ROWS = st.lists(
    st.tuples(
        st.integers(1, 9),
        st.booleans(),
        st.sampled_from([0, 0, 0.3, 0.5, 0.9]),
        st.sampled_from([0, 0.5, 1, 3]),
    ),
    min_size=1,
    max_size=14,
).filter(lambda rows: any(event and weight for _, event, _, weight in rows))


@given(ROWS)
def test_shape_constrained_estimates_match_brute_force(rows):
    time, event, late, weight = map(np.array, zip(*rows, strict=True))
    data = Lifetimes(time, event, entry=np.floor(late * time), weight=weight)
    ages = np.unique(time[event & (weight > 0)])
    deaths = np.array([weight[event & (time == age)].sum() for age in ages])
    exposure = np.diff(
        [(weight * (np.minimum(time, x) - np.minimum(data.entry, x))).sum() for x in [0, *ages, 99]]
    )

    def split(v):
        falling = min_max(deaths[:v][::-1], exposure[:v][::-1])[::-1]
        return np.concatenate([falling, min_max(deaths[v:], exposure[v + 1 :])])

    def score(rates):
        return (deaths * np.log(rates))[rates < inf].sum()

    def at_failures(estimator):
        return estimator(data).hazard(np.resize(ages, 9))[: len(ages)]

    assert_allclose(at_failures(jh.increasing_hazard), split(0))
    assert_allclose(at_failures(jh.decreasing_hazard), split(len(ages)))
    best = max(score(split(v)) for v in range(len(ages) + (exposure[-1] > 0)))
    assert score(at_failures(jh.u_shaped_hazard)) == pytest.approx(best)


@pytest.mark.parametrize("name", ["rotor_brake_assembly", "main_rotor_blade"])
def test_grid_estimators(name):
    expected = recomputed(f"barlow_van_zwet_1969/{name}/grid/estimators")
    for key, options in {
        "basic_2_1": {},
        "graphical_2_2": {"method": "graphical"},
        "isotonic_2_7": {"monotone": "increasing"},
        "isotonic_2_8": {"method": "graphical", "monotone": "increasing"},
        "antitonic_2_7": {"monotone": "decreasing"},
    }.items():
        estimate = jh.grid_hazard(getattr(datasets, name)(), expected["grid"], **options)
        assert_allclose(estimate.hazard(expected["grid"][:-1]), expected[key], 1e-11, 1e-18)


def test_grid_rules_weights_and_bands():
    t = np.arange(1.0, 33)
    assert_allclose(jh.grid_hazard(t, c=20).steps()[0], [0, 10, 20, 30, 40])
    assert_allclose(np.diff(jh.grid_hazard(t).steps()[0]), t.std() / 2)
    assert_allclose(jh.grid_hazard(t, "order", alpha=0.4).steps()[0], [0, 8, 16, 24, 32])
    assert_allclose(
        jh.grid_hazard(t, "order", alpha=1).hazard([0.5, 30.5, 40]), [1 / 32, 1 / 2, nan]
    )
    assert jh.grid_hazard(t, c=20, method="graphical").hazard(35) == inf
    own = jh.grid_hazard(t, [0, 16, 24], monotone="decreasing", weights=[3, 1])
    assert own.hazard(1) == pytest.approx((3 / 32 + 1 / 16) / 4)
    band = jh.grid_hazard(t, [0, 16, 24]).hazard_band(1)
    assert_allclose(
        band, np.array([1, 1 / 4, np.exp(-1.959964 / 4), np.exp(1.959964 / 4)]) / 32, 1e-6
    )
    with pytest.raises(jh.FitError, match="raise `c`"):
        jh.grid_hazard(t, c=1e-3)


def test_grid_hazard_of_a_life_table():
    table = datasets.us_white_females_1969_71()
    assert_allclose(
        jh.grid_hazard(table).hazard([0.5, 1, 109.5, 111]), [1532 / 1e5, 100 / 98468, 6 / 17, nan]
    )
    assert jh.grid_hazard(table, [0, 2]).hazard(1) == pytest.approx(1632 / 2e5)
    with pytest.raises(jh.DataError, match="splits the bin in row 1"):
        jh.grid_hazard(table, [0, 1.5])


def test_kaplan_meier_and_nelson_aalen_against_r():
    r = {key: np.array(value, float) for key, value in R_SURVIVAL["aml"].items()}
    data = Lifetimes(r["time"], r["event"], entry=r["entry"], weight=r["weight"])
    band = jh.kaplan_meier(data).survival_band(r["at"])
    assert_allclose(
        [band.value, band.lower, band.upper], [r["survival"], r["lower"], r["upper"]], 1e-10
    )
    band = jh.nelson_aalen(data).cumulative_hazard_band(r["at"])
    assert_allclose(band[:2], [r["cumulative"], r["cumulative_stderr"]], 1e-10)
    assert_allclose(jh.turnbull(data).survival(r["at"]), r["survival"], 1e-6)
    assert_allclose(jh.kaplan_meier(data).survival([0, 1e3]), [1, nan])
    assert_allclose(jh.kaplan_meier([1, 2]).survival([1, 2, 3]), [0.5, 0, 0])
    assert_allclose(
        jh.nelson_aalen(Lifetimes([1, 2, 4, 5], [1, 0, 1, 0])).hazard([1, 3, 5, 6]),
        [1 / 4, 1 / 6, 0, nan],
    )


def test_turnbull_against_lifelines():
    assert_allclose(
        jh.turnbull(lifetimes_of(TURNBULL)).survival(TURNBULL["at"]),
        TURNBULL["survival"],
        atol=1e-5,
    )
    grouped = jh.turnbull(Lifetimes.grouped([0, 10, 20], [2, 4, 4]))
    assert_allclose(grouped.survival([5, 10, 20, 21]), [0.9, 0.8, 0.4, nan], 1e-7)


def test_turnbull_on_current_status_data_is_isotonic_regression():
    rng = np.random.default_rng(0)
    seen = np.sort(rng.uniform(0, 2, 1000))
    failed = rng.exponential(size=1000) < seen
    estimate = jh.turnbull(
        Lifetimes.between(np.where(failed, 0, seen), np.where(failed, seen, inf))
    )
    assert_allclose(1 - estimate.survival(seen), optimize.isotonic_regression(failed).x, atol=1e-7)


def test_kernel_hazard_is_right_up_to_the_boundaries():
    lives = np.asarray(jh.LinearHazard(1.0, 1.0).sample(jax.random.key(0), 60_000))
    data, t = Lifetimes(np.minimum(lives, 1), lives < 1), np.array([0, 0.1, 0.5, 0.9, 1])
    for bandwidth in (None, 0.2):
        estimate = jh.kernel_hazard(data, bandwidth)
        assert_allclose(estimate.hazard(t), 1 + 2 * t, 0.04)
        assert_allclose(estimate.cumulative_hazard(t), t + t**2, 0.03)
    assert np.isnan(estimate.hazard(1.1))


def test_the_automatic_bandwidth_follows_a_bathtub():
    model = jh.AdditiveBathtub(0.3, 0.3, 0.05, 0.0)
    lives = np.asarray(model.sample(jax.random.key(0), 60_000))
    entry = np.where(np.arange(60_000) % 2, np.minimum(lives, 1.0), 0) * (lives > 1)
    data = Lifetimes(lives, entry=entry, weight=(np.arange(60_000) % 2 == 0) | (lives > 1))
    t = [0.5, 1, 2, 5, 8]
    assert_allclose(jh.kernel_hazard(data).hazard(t), model.hazard(t), 0.1)


@pytest.mark.parametrize(
    ("law", "step"),
    [(stats.weibull_min(2, scale=100), 30), (stats.weibull_min(300), 0), (stats.lognorm(2), 0)],
    ids=["rounded", "narrow", "long tail"],
)
def test_the_automatic_bandwidth_suits_the_spread_and_the_rounding(law, step):
    lives = law.rvs(60_000, random_state=0)
    lives = (lives // step + 0.5) * step if step else lives
    t = law.ppf(np.linspace(0.3, 0.9, 5))
    assert_allclose(jh.kernel_hazard(lives).hazard(t), law.pdf(t) / law.sf(t), 0.06)


def test_total_time_on_test():
    points = jh.total_time_on_test([4, 1, 2])
    assert_allclose(points, [[0, 1 / 3, 2 / 3, 1], [0, 3 / 7, 5 / 7, 1]])


ESTIMATORS = [
    *SHAPES.values(),
    jh.grid_hazard,
    jh.kaplan_meier,
    jh.nelson_aalen,
    jh.turnbull,
    jh.kernel_hazard,
]
SLOW_TO_TRACE = {jh.turnbull: pytest.mark.exhaustive, jh.kernel_hazard: pytest.mark.exhaustive}


@pytest.mark.parametrize(
    "estimator", [pytest.param(x, marks=SLOW_TO_TRACE.get(x, ())) for x in ESTIMATORS]
)
def test_batched_and_traced(estimator):
    rng = np.random.default_rng(1)
    times, events, t = rng.weibull(2, (3, 20)), rng.random((3, 20)) < 0.8, np.array([0.4, 0.8])
    single = [estimator(Lifetimes(*row)).hazard(t) for row in zip(times, events, strict=True)]
    assert_allclose(estimator(Lifetimes(times, events))[1].hazard(t), single[1], 1e-6)
    times[2, 0] = -1
    traced = jax.jit(jax.vmap(lambda *row: estimator(Lifetimes(*row))))(times, events)
    assert list(traced.status) == [0, 0, Status.INVALID_DATA]
    assert_allclose(traced.hazard(t), [*single[:2], [nan, nan]], 5e-3)


@pytest.mark.parametrize("estimator", [e for e in ESTIMATORS if e is not jh.turnbull])
def test_the_error_names_the_estimator_that_can(estimator):
    with pytest.raises(jh.DataError, match=r"jh\.turnbull"):
        estimator(Lifetimes.between([0, 1], [2, 3]))


def test_the_raw_hazard_takes_the_whole_jump_of_tied_failures():
    lives, shares = [1, 1, 1, 1, 2, 2, 2, 3, 4, 4], np.array([4 / 10, 3 / 6, 1 / 3])
    assert_allclose(jh.nelson_aalen(lives).hazard([0.5, 2, 2.5]), shares)
    assert_allclose(jh.kaplan_meier(lives).hazard([0.5, 2, 2.5]), -np.log1p(-shares))
