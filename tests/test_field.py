"""Truncation, causes, repairs, exposure, formulas and forecasts."""

import io
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import DATA, FIELD, maximum, weibull_estimate
from scipy import integrate, stats

import jaxhaz as jh
from jaxhaz._data.lifetimes import records
from jaxhaz._files.store import _digest
from jaxhaz._model.contract import for_data

RNG = np.random.default_rng(0)
SEATS = jh.Lifetimes.repairs(*(FIELD["valveseat"][x] for x in ("id", "time", "status")))
FANS = jh.Lifetimes(FIELD["genfan"]["hours"], FIELD["genfan"]["status"])
WEAR, SURGE = 10 * RNG.weibull(3, 60), RNG.exponential(20, 60)
TIMES = np.minimum(np.minimum(WEAR, SURGE), 11)
LABELS = np.where(TIMES == 11, None, np.where(WEAR < SURGE, "wear", "surge"))
CAUSED = jh.Lifetimes(TIMES, TIMES < 11, cause=LABELS)
RISKS = jh.CompetingRisks(wear=jh.Weibull, surge=jh.Exponential)


def values(fit):
    return [*fit.params.values(), fit.loglik]


def saved(fit, folder):
    jh.save(fit, folder / "fit.json")
    return jh.load(folder / "fit.json")


def test_right_truncation(tmp_path):
    t, horizon = 10 * RNG.weibull(2, 100), RNG.uniform(6, 20, 100)
    t, horizon = t[t < horizon][:60], horizon[t < horizon][:60]
    entry, lower = t * (np.arange(60) % 3 == 0) / 2, np.where(np.arange(60) % 4, t, 0.8 * t)

    def loglik(x):
        law = stats.weibull_min(x[0], scale=x[1])
        chance = np.where(lower == t, law.pdf(t), law.cdf(t) - law.cdf(lower))
        return np.log(chance / (law.cdf(horizon) - law.cdf(entry))).sum()

    fit = jh.fit(jh.Weibull, jh.Lifetimes.between(lower, t, entry=entry, horizon=horizon))
    assert_allclose(values(fit), np.hstack(maximum(loglik, [2, 10])), 1e-6)
    assert_allclose(saved(fit, tmp_path).data.horizon, horizon)
    for event, time, message in [(1, 9, "outlives"), (0, 3, "still running")]:
        with pytest.raises(jh.DataError, match=message):
            jh.Lifetimes([time], [event], horizon=5)


@pytest.mark.parametrize(
    "data",
    [jh.Lifetimes([1, 2, 3], horizon=5), SEATS, jh.Lifetimes.exposure([0, 1], [2, 3], [90, 80])],
    ids=["horizon", "repairs", "exposure"],
)
def test_nothing_ignores_what_it_cannot_honour(data):
    fit = jh.fit(jh.Exponential, data)
    for attempt in [
        *(lambda f=f: f(data) for f in (jh.kaplan_meier, jh.turnbull, jh.grid_hazard)),
        *(lambda f=f: f(jh.Weibull, data) for f in (jh.fit_ranks, jh.fit_spacings, jh.fit_moments)),
        *(lambda f=f: f(fit) for f in (jh.goodness_of_fit, jh.chi_square, jh.cox_snell)),
        lambda: jh.bootstrap(fit, method="parametric"),
        lambda: jh.plots.probability(fit),
    ]:
        with pytest.raises(jh.DataError, match=r"cannot|exact failure times"):
            attempt()


def test_known_causes_are_fits_of_their_own(tmp_path):
    fit = saved(jh.fit(RISKS, CAUSED), tmp_path)
    expected = *weibull_estimate(TIMES, LABELS == "wear"), np.sum(LABELS == "surge") / TIMES.sum()
    assert list(fit.params) == ["wear.shape", "wear.scale", "surge.rate"]
    assert_allclose(list(fit.params.values()), expected, 1e-9)
    assert list(fit.data.cause) == list(LABELS)
    law, rate = stats.weibull_min(expected[0], scale=expected[1]), expected[2]
    wear = [integrate.quad(lambda t: law.pdf(t) * np.exp(-rate * t), 0, t)[0] for t in (0, 6, 99)]
    assert_allclose(fit.model.incidence("wear", [0, 6, np.inf]), wear, 1e-8)
    assert fit.model.without("surge").mean() == pytest.approx(law.mean())
    assert len(jh.plots.incidence(fit).lines) == 4


def test_unknown_causes_and_mistaken_ones():
    labels = np.where(np.arange(60) % 5, LABELS, None)

    def loglik(x):
        wear, surge = x[0] / x[1] * (TIMES / x[1]) ** (x[0] - 1), x[2]
        hazard = wear * (labels != "surge") + surge * (labels != "wear")
        return np.log(hazard[TIMES < 11]).sum() - ((TIMES / x[1]) ** x[0] + x[2] * TIMES).sum()

    fit = jh.fit(RISKS, jh.Lifetimes(TIMES, TIMES < 11, cause=labels))
    assert_allclose(values(fit), np.hstack(maximum(loglik, [3, 10, 0.05])), 1e-6)
    with pytest.raises(jh.DataError, match="cause waer"):
        jh.fit(RISKS, jh.Lifetimes([1, 2], cause=["waer", "surge"]))
    with pytest.raises(jh.FitError, match="cause surge has no failures"):
        jh.fit(RISKS, jh.Lifetimes([1, 2, 4], cause=["wear"] * 3))
    with pytest.raises(jh.DataError, match="no causes"):
        jh.fit(RISKS, TIMES)


@pytest.mark.exhaustive
def test_causes_under_grad_and_in_a_stack():
    family = jh.CompetingRisks(b=jh.Exponential, a=jh.Exponential)

    def rate(t):
        return jh.fit(family, jh.Lifetimes(t, cause=["a", "b", "a"])).params["a.rate"]

    assert_allclose(jax.grad(rate)(np.float32([1, 2, 5])), -2 / 64, 1e-4)
    sets = [jh.Lifetimes([1, 3], cause=["a", "b"]), jh.Lifetimes([1, 1, 8], cause=list("bba"))]
    assert_allclose(jh.fit(family, jh.Lifetimes.stack(sets)).params["b.rate"], [1 / 4, 2 / 10])
    drawn = jh.simulate(
        jh.CompetingRisks(b=jh.Exponential(1.0), a=jh.Exponential(3.0)), jax.random.key(0), 4000
    )
    assert np.mean(drawn.cause == "a") == pytest.approx(0.75, abs=0.03)


def test_aalen_johansen_with_ties_and_censoring():
    data = jh.Lifetimes(
        [1, 2, 2, 3, 4, 5], [1, 1, 1, 0, 1, 0], cause=["a", "b", "a", None, None, "a"]
    )
    curves = jh.aalen_johansen(data)
    assert_allclose(curves.incidence("a", [0.5, 2, 5, 6]), [0, 1 / 3, 1 / 3, np.nan])
    assert_allclose([curves.incidence("b", 4), curves.incidence(None, 4)], [1 / 6, 1 / 4])


def test_minimal_repair_and_nelsons_curve(tmp_path):
    fit = saved(jh.fit(jh.Weibull, SEATS), tmp_path)
    assert_allclose(values(fit), [1.399579, 553.6430, -346.49030], 1e-6)
    system, age, event = (FIELD["valveseat"][x] for x in ("id", "time", "status"))
    last = {s: age[system == s].max() for s in set(system)}
    days = np.unique(age[(event == 1) & (age <= 600)])
    counts = np.array(
        [[np.sum((system == s) & (age == d) & (event == 1)) for d in days] for s in last]
    )
    watched = np.array([[end >= d for d in days] for end in last.values()])
    shares = watched * (counts - counts.sum(0) / watched.sum(0)) / watched.sum(0)
    found = jh.mean_cumulative(SEATS).mean_failures(600)
    assert_allclose(found[:2], [1.0142641, np.sqrt((shares.sum(1) ** 2).sum())], 1e-7)
    assert len(jh.plots.mean_failures(fit).lines) == 2
    with pytest.raises(jh.DataError, match=r"after its last age in row 0"):
        jh.Lifetimes.repairs(["a", "a"], [9, 5], [1, 0])


def test_repairs_are_resampled_and_sandwiched_by_system():
    weights, system = jh.resample(SEATS, 8).weight, records(SEATS).columns.system
    assert all(np.ptp(weights[:, system == s], axis=1).max() == 0 for s in range(41))
    assert (weights[:, ~SEATS.event].sum(1) == 41).all()
    counts = np.bincount(system.astype(int), SEATS.event)
    ends = SEATS.time[~SEATS.event]
    robust = np.sum((counts - ends * counts.sum() / ends.sum()) ** 2) / ends.sum() ** 2
    assert jh.sandwich(jh.fit(jh.Exponential, SEATS)).item() == pytest.approx(robust)


@pytest.mark.exhaustive
def test_imperfect_repair_reaches_both_ends(x64):
    truths = np.array([0.3, 0, 0, 0, 1, 1, 1, 1])
    fleet = jh.simulate_repairs(
        jh.Weibull(2.5, 10.0), jax.random.key(0), 25.0, 20, repair=truths, max_failures=30
    )
    fit = jh.fit(jh.Repaired(jh.Weibull), fleet)
    assert {0, 1} < set(fit.params["repair"]) and jh.Status.BOUNDARY in fit.status
    for member, truth in zip(fit, truths, strict=True):
        rows = member.data[member.data.weight > 0]

        def loglik(x, rows=rows):
            start = np.clip(x[2], 0, 1) * rows.entry
            end, law = start + rows.time - rows.entry, stats.weibull_min(x[0], scale=x[1])
            hazard = np.log(x[0] / x[1]) + (x[0] - 1) * np.log(end / x[1])
            return (rows.event * hazard + law.logsf(end) - law.logsf(start)).sum()

        best = maximum(loglik, [2.5, 10, np.clip(truth, 0.01, 0.9)])
        assert member.loglik == pytest.approx(loglik(list(member.params.values())), abs=1e-8)
        assert member.loglik >= best[1] - 1e-7


def test_histories_are_fitted_in_running_time():
    fleet = jh.Histories(np.array([[2.0, 7, np.inf]]), np.array([[3.0, 12, np.inf]]), 10.0)
    assert jh.fit(jh.Exponential, fleet).params["rate"] == pytest.approx(2 / 6)


def test_exposure_is_a_poisson_regression(tmp_path):
    age = np.arange(50.0, 95, 5)
    exposure = 4000 * np.exp(-(((age - 50) / 25) ** 2))
    deaths = RNG.poisson(exposure * 2e-5 * np.exp(0.1 * age)) * (age > 50)
    design, b = np.stack([1 + 0 * age, age], 1), np.array([-11, 0.1])
    for _ in range(30):
        mean = exposure * np.exp(design @ b)
        b = b + np.linalg.solve(design.T * mean @ design, design.T @ (deaths - mean))
    expected = (
        b[1],
        np.exp(b[0]) * 5 * b[1] / np.expm1(5 * b[1]),
        stats.poisson.logpmf(deaths, mean).sum(),
    )
    rows = "".join(f"{x},{d},{e}\n" for x, d, e in zip(age, deaths, exposure, strict=True))
    fit = saved(jh.fit(jh.Gompertz, jh.read(io.StringIO("Age,Deaths,Exposure\n" + rows))), tmp_path)
    assert_allclose(values(fit), expected, 1e-8)
    error = np.linalg.inv(design.T * mean @ design)[1, 1] ** 0.5
    assert fit.stderr["shape"] == pytest.approx(error, rel=1e-5)


def test_arrhenius_on_the_motors(tmp_path):
    table = FIELD["imotor"]
    data = jh.Lifetimes(table["time"], table["status"], covariates={"temp": table["temp"]})
    fit = saved(jh.fit(jh.AcceleratedTime(jh.LogNormal, "arrhenius(temp)"), data), tmp_path)
    assert_allclose(values(fit), [-13.85750, 0.596787, 0.855258, -148.53731], 1e-6)
    median = np.exp(-13.85750 + 0.855258 * 11604.518 / 403.15)
    assert fit.quantile(0.5, given={"temp": 130}).value == pytest.approx(median, rel=1e-4)
    assert jh.plots.life_stress(fit, span=(130, 220)).lines[0].get_ydata()[0] == pytest.approx(
        median, rel=1e-4
    )

    document = json.loads(
        (tmp_path / "fit.json").read_text().replace("arrhenius(temp)", "open('x', 'w')")
    )
    (tmp_path / "fit.json").write_text(
        json.dumps(document | {"sha256": _digest(document["content"])})
    )
    with pytest.raises(jh.DataError, match="Cannot use"):
        jh.load(tmp_path / "fit.json").model.given(temp=130)


def test_a_formula_has_the_columns_that_one_would_make_by_hand():
    a, b, m, lot = (
        RNG.uniform(1, 3, 60),
        RNG.uniform(1, 3, 60),
        RNG.choice(list("xy"), 60),
        np.arange(60) % 3,
    )
    table = {"a": a, "b (V)": b, "m": m, "lot": lot}
    family = jh.AcceleratedTime(jh.Exponential, "log(a) * I(`b (V)` ** 2) + C(lot) + m:a")
    fit = jh.fit(family, jh.Lifetimes(TIMES, covariates=table))
    columns = np.stack(
        [np.log(a), b**2, lot == 1, lot == 2, np.log(a) * b**2, a * (m == "x"), a * (m == "y")], 1
    )
    by_hand = jh.fit(jh.AcceleratedTime(jh.Exponential), jh.Lifetimes(TIMES, covariates=columns))
    assert_allclose(values(fit), values(by_hand), 1e-7)
    assert "time:C(lot)[2]" in fit.params
    with pytest.raises(jh.DataError, match="one that the fit has seen"):
        fit.model.given({"a": 1, "b (V)": 1, "m": "x", "lot": 7})
    named = for_data(jh.AcceleratedTime(jh.Exponential, "b (V)"), fit.data)
    assert list(named.params) == ["rate", "time:b (V)"]
    for formula, message in [
        ("log(a - 2)", "has no value"),
        ("eval(a)", "Cannot use"),
        ("log(c)", "no covariate c"),
    ]:
        with pytest.raises(jh.DataError, match=message):
            jh.fit(jh.AcceleratedTime(jh.Exponential, formula), fit.data)


def test_the_forecast_of_the_fans():
    fit = jh.fit(jh.Weibull, FANS)
    found = jh.forecast(fit, [0, 5000])
    assert_allclose(found.value, [0, 9.868], 1e-4, atol=1e-12)
    centre, t = np.array(list(fit.params.values())), FANS.time[~FANS.event]

    def rise(k, s):
        return ((t + 5000) / s) ** k - (t / s) ** k

    steps = 1e-6 * np.diag(centre)
    logs = [np.log(rise(*(centre + x)).sum() / rise(*(centre - x)).sum()) for x in steps]
    slopes = np.array(logs) / (2e-6 * centre)
    factors = RNG.lognormal(0, (slopes @ fit.covariance @ slopes) ** 0.5, (100_000, 1))
    counts = (RNG.exponential(size=(100_000, len(t))) < factors * rise(*centre)).sum(1)
    assert_allclose([found.lower[1], found.upper[1]], np.quantile(counts, [0.025, 0.975]), atol=1)
    assert found.stderr[1] == pytest.approx(counts.std(), rel=0.03) and found.upper[0] == 0
    new = jh.forecast(fit, [0, 5000], ages=np.zeros(70), side="lower")
    assert new.value[1] == pytest.approx(70 * fit.model.cdf(5000)) and new.upper[1] == 70
    assert jh.plots.forecast(fit, 5000).lines[0].get_ydata()[-1] == pytest.approx(9.868, rel=1e-4)


@pytest.mark.exhaustive
def test_a_forecast_from_few_failures_keeps_its_level_on_both_sides():
    lives = 100 * np.random.default_rng(0).weibull(1.5, (1000, 256))
    lives = lives[(lives < 8).sum(1) > 1]
    found = jh.forecast(jh.fit(jh.Weibull, jh.CensorAt(8.0)(lives)), 8)
    came = ((lives > 8) & (lives <= 16)).sum(1)
    assert 0.005 < np.mean(came < found.lower) < 0.04 and np.mean(came > found.upper) < 0.04


def test_a_forecast_of_repairs_and_its_gradient():
    fit = jh.fit(jh.Exponential, SEATS)
    slope = jax.grad(lambda ahead: jh.forecast(fit, ahead).value)(100.0)
    assert slope == pytest.approx(41 * fit.params["rate"], rel=1e-4)


def test_field_data_are_read():
    def read(text, **options):
        return jh.read(io.StringIO(text), **options)

    assert list(read("t,status,mode\n1,F,a\n2,F,\n3,S,", cause="mode").cause) == ["a", None, None]
    assert read("t,horizon\n1,4\n2,").horizon.tolist() == [4, np.inf]
    dated = read("sold,claimed,cut\n2020-01-01,2020-01-03,2020-01-11", horizon="cut")
    assert (dated.time, dated.horizon) == (2, 10)
    assert read("id,t,status\nb,4,0\na,9,0\na,5,1", system="id").entry.tolist() == [0, 5, 0]
    assert list(read("t,Volts,x\n1,2,3", covariates="log(volts)").covariates) == ["volts"]


def test_stored_files_of_format_2_open():
    causes, repairs, formula = (
        jh.load(DATA / "saved_2" / f"{x}.json") for x in ("causes", "repairs", "formula")
    )
    assert causes.params["a.rate"] == pytest.approx(2 / 8) and causes.data.horizon[0] == 1e3
    assert repairs.params["repair"] == 1 and repairs.loglik == pytest.approx(-346.49030)
    assert formula.model.given(temp=130).quantile(0.5) == pytest.approx(47135, rel=1e-3)
    assert jh.load(DATA / "saved_2" / "exposure.json").params["rate"] == pytest.approx(6 / 210)
    assert jh.load(DATA / "saved_2" / "ranks.json").params["shape"] == pytest.approx(1.251151)
    assert jh.load(DATA / "saved_2" / "spacings.json").params["rate"] == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("own", "other", "laws"),
    [
        (jh.Weibull(0.3, 1e4), jh.LogNormal(5.0, 0.01), (0.3, 0.01)),
        (jh.Weibull(0.5, 1e4), jh.LogNormal(5.0, 0.1), (0.5, 0.1)),
    ],
)
def test_incidence_of_causes_on_different_scales(own, other, laws):
    slow, sharp = stats.weibull_min(laws[0], scale=1e4), stats.lognorm(laws[1], scale=np.exp(5))
    expected = sharp.expect(slow.sf, lb=sharp.ppf(1e-13), ub=sharp.isf(1e-13))
    model = jh.CompetingRisks(a=own, b=other)
    assert_allclose([model.incidence(x, 1e3) for x in "ab"], [1 - expected, expected], 1e-7)


def test_causes_that_spare_some_units():
    model = jh.CompetingRisks(a=jh.Gompertz(-0.1, 0.01), b=jh.Gompertz(-0.5, 0.1))
    assert model.survival(np.inf) == pytest.approx(np.exp(-0.3))
    t = np.linspace(0, 400, 400_001)
    density = 0.01 * np.exp(-0.1 * t + 0.1 * np.expm1(-0.1 * t) + 0.2 * np.expm1(-0.5 * t))
    assert_allclose(model.incidence("a", [1e3, np.inf]), np.trapezoid(density, t), 1e-7)


def test_a_likelihood_with_causes_is_not_compared_with_one_without():
    with pytest.raises(ValueError, match="cannot be compared"):
        jh.compare(CAUSED, [RISKS, jh.Weibull])
    with pytest.raises(ValueError, match="cannot be compared"):
        jh.likelihood_ratio(jh.fit(jh.Weibull, CAUSED), jh.fit(RISKS, CAUSED))
    assert list(jh.compare(TIMES, [RISKS, jh.Weibull]).fits) == ["Weibull"]


@pytest.mark.parametrize(
    ("kind", "target"), [(jh.AcceleratedTime, "time"), (jh.ProportionalHazards, "hazard")]
)
def test_each_cause_keeps_its_incidence_under_a_regression(kind, target):
    risks = jh.CompetingRisks(wear=jh.Weibull(3.0, 10.0), surge=jh.Exponential(0.05))
    law = kind(risks, "x").with_coefficients({f"{target}:x": np.log(2)}).given(x=1)
    stretch, factor = (2, 1) if target == "time" else (1, 2)

    def density_of_wear(t):
        return factor * 0.3 * (t / 10) ** 2 * np.exp(-factor * ((t / 10) ** 3 + 0.05 * t))

    right = integrate.quad(density_of_wear, 0, 8 / stretch)[0]
    assert_allclose(law.incidence("wear", 8.0), right, rtol=1e-7)


def test_a_contrast_counts_each_repaired_system_once():
    system, age = np.repeat([0, 1, 2], [6, 2, 3]), [1, 2, 4, 6, 7, 10, 5, 10, 3, 8, 10]
    table = {"x": np.array([1.0, 0, 0])[system], "z": np.array([0.0, 0, 1])[system]}
    data = jh.Lifetimes.repairs(system, age, np.less(age, 10), covariates=table)
    fit = jh.fit(jh.ProportionalHazards(jh.Exponential), data)
    found = fit.contrast(lambda model: model.survival(2.0), {"z": 0}).value
    assert_allclose(found, np.exp(-2 * np.array([0.5, 0.1, 0.1])).mean(), rtol=1e-7)


def test_a_contrast_counts_each_band_by_its_exposure():
    table = {"x": [1, 0, 0], "z": [0, 0, 1]}
    data = jh.Lifetimes.exposure([0, 0, 0], [5, 9, 8], [10, 90, 40], width=1, covariates=table)
    fit = jh.fit(jh.ProportionalHazards(jh.Exponential), data)
    right = np.average(np.exp(-2 * np.array([0.5, 0.1, 0.1])), weights=[10, 90, 40])
    assert_allclose(fit.contrast(lambda model: model.survival(2.0), {"z": 0}).value, right, 1e-7)


def test_tied_repairs_that_leave_no_maximum_are_named_as_the_cause():
    ages = [1, 1, 2, 2, 2, 7, 7, 8, 20, 20, 21, 40, 40, 40]
    data = jh.Lifetimes.repairs([0] * 15, [*ages, 60], np.arange(15) < 14)
    with pytest.raises(jh.FitError, match="two repairs at one age"):
        jh.fit(jh.Repaired(jh.Weibull), data)


def test_the_mean_failures_of_a_few_systems_have_limits_that_cover():
    one = jh.Lifetimes.repairs([1] * 6, [10, 30, 45, 70, 90, 100], [1] * 5 + [0])
    assert jh.mean_cumulative(one).mean_failures(100.0).stderr == pytest.approx(5**0.5)
    # Three systems fail at a constant rate, five times each on average.
    model = jh.Exponential(np.full(1000, 0.05))
    histories = jh.simulate_repairs(model, jax.random.key(0), 100.0, 3, max_failures=24)
    found = jh.mean_cumulative(histories).mean_failures(99.0)
    assert 0.91 < np.mean((found.lower < 4.95) & (found.upper > 4.95)) < 0.98


def test_a_cause_that_pandas_has_made_a_float():
    data = jh.Lifetimes([2, 3, 5, 10], [1, 1, 1, 0], cause=[1.0, 2.0, 1.0, np.nan])
    assert jh.aalen_johansen(data).incidence(1.0, 6) == pytest.approx(0.5)


def test_few_bands_of_many_deaths_are_no_small_sample():
    table = jh.Lifetimes.exposure([60, 70, 80], [90, 150, 232], [9000, 5000, 2800])
    ranking = jh.compare(table, [jh.Exponential, jh.Gompertz])
    assert isinstance(ranking.best.model, jh.Gompertz)
    assert ranking.best.aicc == pytest.approx(ranking.best.aic + 12 / (472 - 3))


def test_sales_beside_longer_spans_are_doubted():
    with pytest.warns(jh.FitWarning, match="each unit of age"):
        jh.forecast(jh.fit(jh.Weibull, FANS), [30, 60, 90], sales=[10, 10, 10])
