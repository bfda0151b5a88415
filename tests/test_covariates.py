"""Covariates in written families, stated regressions, contrasts, spells and clusters."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxhaz as jh

DATA, KEY, slow = Path(__file__).parent / "data", jax.random.key(0), pytest.mark.exhaustive
TABLE = pd.read_csv(DATA / "gbsg.csv")
GBSG = jh.Lifetimes(TABLE.years, TABLE.status, covariates=TABLE[["hormon", "age", "nodes"]])
TREATED, UNTREATED = {"hormon": 1}, {"hormon": 0}


@pytest.fixture(scope="module")
def fit():
    return jh.fit(jh.AcceleratedTime(jh.Weibull, "hormon + age + log(nodes)"), GBSG)


def test_the_table_of_a_fit(fit):
    row = fit.to_frame().loc["time:hormon"]
    assert_allclose([fit.loglik, row.estimate, row.stderr], [-827.66684, 0.319321, 0.093609], 1e-5)
    assert row.p == pytest.approx(2 * stats.norm.sf(0.319321 / 0.093609), rel=1e-3)
    assert_allclose([row.lower, row.upper], stats.norm.interval(0.95, 0.319321, 0.093609), 1e-4)
    assert np.isnan(fit.to_frame().p["shape"])


def test_standardised_differences(fit):
    gain = fit.contrast(lambda m: m.restricted_mean(5), TREATED, UNTREATED)
    assert gain.value == pytest.approx(0.415531, abs=1e-6)
    assert gain.stderr == pytest.approx(0.116928, rel=2e-4)  # R's is by finite differences.
    assert repr(gain).startswith("Estimate(value=0.41553")
    alone = fit.contrast(lambda m: m.restricted_mean(5), TREATED)
    assert alone.value == pytest.approx(3.9035, rel=1e-6)
    with pytest.raises(jh.DataError, match="no covariate hormone"):
        fit.contrast(lambda m: m.mean(), {"hormone": 1}, UNTREATED)


@slow
def test_standardised_ratios(fit):
    gain = fit.contrast(lambda m: m.survival(3), TREATED, UNTREATED)
    assert gain.value == pytest.approx(0.107294, abs=1e-6)
    assert gain.stderr == pytest.approx(0.030130, rel=2e-4)
    ratio = fit.contrast(lambda m: m.hazard([1, 5]), TREATED, UNTREATED, ratio=True)
    assert_allclose(ratio.value, [0.655494, 0.702908], 1e-5)
    for quantity in (lambda m: m.mean(), lambda m: m.quantile(0.1)):
        factor = fit.contrast(quantity, TREATED, UNTREATED, ratio=True)
        assert_allclose(np.log([factor.lower, factor.upper]), fit.confint()["time:hormon"], 1e-6)


def test_the_mean_the_cdf_and_the_restricted_mean():
    lives = np.array([3.0, 5, 9, 14, 20])
    fit, mean = jh.fit(jh.Exponential, lives), lives.mean()
    spread = np.exp(stats.norm.ppf([0.025, 0.975]) / 5**0.5)
    assert_allclose(fit.mean(), [mean, mean / 5**0.5, *mean * spread])
    assert_allclose(fit.cdf(4)[2:], -np.expm1(-4 / mean * spread))
    assert fit.restricted_mean(4).value == pytest.approx(mean * -np.expm1(-4 / mean))
    with pytest.raises(ValueError, match=r"B10 is p=0\.1"):
        fit.quantile(10)


@slow
@pytest.mark.parametrize(
    "model",
    [jh.Cured(jh.Weibull(3.0, 1.0), 0.3), jh.Lomax(0.5, 2.0), jh.Weibull(20.0, 1.0)],
    ids=str,
)
def test_the_restricted_mean_is_the_area_under_the_survival_curve(model):
    right = [integrate.quad(model.survival, 0, t, points=[t / 4])[0] for t in (0.5, 4)]
    assert_allclose(model.restricted_mean([0, 0.5, 4]), [0, *right], 1e-7)


class WithBackground(jh.Model):
    hormon: float = jh.covariate()
    age: float = jh.covariate()
    shape: float = jh.positive(time=0)
    scale: float = jh.positive(time=1)
    effect: float = jh.real(time=0)

    def hazard(self, t):
        scale = self.scale * jnp.exp(self.effect * self.hormon)
        excess = self.shape / scale * (t / scale) ** (self.shape - 1)
        return excess + 5e-5 * jnp.exp(0.09 * (self.age + t))


def test_a_hazard_of_time_and_covariates(tmp_path):
    fit = jh.fit(WithBackground, GBSG)
    assert_allclose(list(fit.params.values()), [1.284090, 5.770736, 0.349383], 1e-5)
    jh.save(fit, tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json", [WithBackground]).params == fit.params
    with pytest.raises(jh.DataError, match="no covariate hormon"):
        jh.fit(WithBackground, GBSG.time)
    with pytest.raises(jh.DataError, match="no covariate age"):
        fit.survival(1, given=TREATED)
    with pytest.raises(TypeError, match="use `given`"):
        fit.model.survival(1)


@slow
def test_such_a_family_may_be_a_part_and_be_compared():
    class Background(jh.Model):
        rate: float = jh.positive(time=-1)
        age: float = jh.covariate()

        def cumulative_hazard(self, t):
            return self.rate * jnp.exp(0.09 * self.age) * jnp.expm1(0.09 * t) / 0.09

    both = jh.Regression(jh.Series(jh.Weibull, Background), **{"0.scale": "hormon"})
    fit = jh.fit(both, GBSG, fixed={"1.rate": 5e-5})
    assert fit.params["0.scale:hormon"] == pytest.approx(0.349383, rel=1e-5)
    ranking = jh.compare(GBSG, [Background, jh.Series(jh.Weibull, Background)])
    assert list(ranking.to_frame().status) == ["CONVERGED", "NO_SOLUTION"]


@slow
def test_an_effect_on_the_slope_of_a_spline():
    knots = np.quantile(np.log(TABLE.years[TABLE.status == 1]), [0, 1 / 3, 2 / 3, 1])

    class Spline(jh.Model):
        gamma: jax.Array = jh.real(size=4)
        effect: jax.Array = jh.real(size=2)
        hormon: float = jh.covariate()

        def cumulative_hazard(self, t):
            x = jnp.log(t)
            cubes, share = jnp.maximum(x - knots, 0) ** 3, (knots[3] - knots[1:3]) / np.ptp(knots)
            bends = cubes[1:3] - share * cubes[0] - (1 - share) * cubes[3]
            line = self.gamma[:2] + self.hormon * self.effect
            return jnp.exp(line[0] + line[1] * x + self.gamma[2:] @ bends)

    fit = jh.fit(Spline, GBSG)
    assert fit.loglik == pytest.approx(-843.486784, abs=1e-5)
    ratio = fit.contrast(lambda m: m.hazard([1, 3, 5]), TREATED, UNTREATED, ratio=True)
    assert_allclose(ratio.value, [0.642869, 0.740682, 0.782551], 1e-3)


@slow
def test_a_vector_of_covariates_and_a_category_in_a_batch_and_under_grad(x64):
    class Linear(jh.Model):
        rate: float = jh.positive()
        b: jax.Array = jh.real(size=3)
        x: jax.Array = jh.covariate(size=2)
        lot: float = jh.covariate()

        def cumulative_hazard(self, t):
            return self.rate * t * jnp.exp(self.b @ jnp.append(self.x, self.lot))

    rng = np.random.default_rng(0)
    table, t = (
        {"x": rng.normal(size=(40, 2)), "lot": ["a", "b"] * 20},
        rng.exponential(size=(3, 40)),
    )
    families = Linear, jh.ProportionalHazards(jh.Exponential)
    own, same = (jh.fit(f, jh.Lifetimes(t, covariates=table)) for f in families)
    assert_allclose(own.loglik, same.loglik)
    unit = {"x": [0.5, 1.0], "lot": "b"}
    assert_allclose(own.survival(1, given=unit), same.survival(1, given=unit), 1e-5)

    def rate(stretch):
        return jh.fit(Linear, jh.Lifetimes(stretch * t[0], covariates=table)).params["rate"]

    assert jax.jit(jax.grad(rate))(1.0) == pytest.approx(-own.params["rate"][0])


def test_regressions_nest_and_take_a_vector_by_its_name():
    nested = jh.fit(jh.AcceleratedTime(jh.Regression(jh.Weibull, shape="hormon"), "age"), GBSG)
    assert (
        nested.params == jh.fit(jh.Regression(jh.Weibull, shape="hormon", time="age"), GBSG).params
    )
    steps = jh.Regression(jh.PiecewiseExponential([2.0]), rates="hormon")
    stated = {"rates[0]": 1, "rates[1]": 2, "rates[0]:hormon": 0, "rates[1]:hormon": np.log(3)}
    assert_allclose(steps.with_coefficients(stated).given(hormon=1).hazard([1, 3]), [1, 6])


def test_a_regression_needs_values():
    trial = jh.ProportionalHazards(jh.Exponential(0.2), "arm + age")
    with pytest.raises(ValueError, match="with_coefficients"):
        trial.given(arm=1, age=3)
    with pytest.raises(ValueError, match="value for hazard:age"):
        trial.with_coefficients({"hazard:arm": 1})
    truth = trial.with_coefficients({"hazard:arm[drug]": np.log(0.5), "hazard:age": 0})
    table = {"arm": ["placebo", "drug"], "age": [50, 60]}
    assert_allclose(truth.given(table).hazard(1), [0.2, 0.1])
    data = jh.Lifetimes([1.0, 1.0], covariates=table)  # Its own reference is the drug.
    assert_allclose(jh.log_likelihood(truth, data), np.log([0.2, 0.1]) - [0.2, 0.1])


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_proportional_hazards_on_a_calendar_year(dtype):
    lives = [55, 103, 151, 70, 120, 190, 69, 124, 189, 79, 143, 212]
    data = jh.Lifetimes(lives, covariates={"year": np.repeat(np.arange(2019, 2023), 3)})
    fit = jh.fit(jh.ProportionalHazards(jh.Weibull), data, dtype=dtype)
    assert_allclose([fit.loglik, fit.params["hazard:year"]], [-63.140725, -0.289677], 2e-5)
    if dtype == "float64":
        assert jh.log_likelihood(fit.model, data).sum() == pytest.approx(fit.loglik)
        rate = jh.fit(jh.ProportionalHazards(jh.Exponential), data)
        assert jh.log_likelihood(rate.model, data).sum() == pytest.approx(rate.loglik)


def test_limits_on_a_calendar_year():
    lives = np.array([55, 103, 151, 70, 120, 190, 69, 124, 189, 79, 143, 212])
    x = np.repeat(np.arange(4), 3)
    data = jh.Lifetimes(lives, covariates={"year": 2019 + x})
    fit = jh.fit(jh.ProportionalHazards(jh.Weibull), data)

    def deviance(b):
        def loss(k):  # With the best rate for this shape.
            rate = 12 / (np.exp(b * x) * lives**k).sum()
            return 12 - (np.log(rate * k * lives ** (k - 1)) + b * x).sum()

        return 2 * (optimize.minimize_scalar(loss, bounds=(1, 9)).fun - 63.140725)

    limits = jh.profile_interval(fit, "hazard:year")
    assert_allclose([deviance(b) for b in limits], stats.chi2.ppf(0.95, 1), 1e-5)

    # The rate in year 0 is about 1e157, whose square no float can hold.
    lives = lives * np.exp(0.08 * x)
    data = jh.Lifetimes(lives, covariates={"year": 2019 + x})
    found = jh.fit(jh.ProportionalHazards(jh.Exponential), data).quantile(0.5, given={"year": 2020})
    spent = lives * np.log(2) / found.value * np.exp(-0.1820414 * (x - 1))
    design = np.stack([x**0, x - 1])
    variance = np.linalg.inv(design * spent @ design.T)[0, 0]
    assert found.stderr == pytest.approx(found.value * variance**0.5, rel=1e-5)


def test_indexing_keeps_each_subject_whole():
    stops, x = [2, 3, 2, 5, 2, 2.5, 2, 4], [0, 1, 0, 1, 0, 2, 1, 0]
    data = jh.Lifetimes.spells(
        np.arange(8) // 2, [0, 2] * 4, stops, [0, 1] * 4, covariates={"x": x}
    )
    model = jh.AcceleratedTime(jh.Weibull(2.0, 5.0), "x").with_coefficients({"time:x": -0.7})
    assert_allclose(jh.log_likelihood(model, data[::-1]), jh.log_likelihood(model, data))
    assert "4 subjects" in repr(data[np.argsort(data.time)])
    assert np.isnan(jax.jit(lambda i: jh.log_likelihood(model, data[i]))(jnp.array([1, 3]))).all()
    with pytest.raises(jh.DataError, match="overlap"):
        data[[0, 0, 1]]


def test_doubtful_categories_and_clusters_draw_warnings():
    class Dose(jh.Model):
        rate: float = jh.positive()
        dose: float = jh.covariate()

        def cumulative_hazard(self, t):
            return self.rate * (1 + self.dose) * t

    with pytest.warns(UserWarning, match=r"\(0, 10, 50\) reach the formula as 0, 1"):
        jh.fit(Dose, jh.Lifetimes([3, 2, 1], covariates={"dose": pd.Categorical([0, 10, 50])}))
    pairs = jh.Lifetimes([1, 2, 3, 5], cluster=[0, 0, 1, 1])
    with pytest.warns(jh.FitWarning, match="only 2 clusters"):
        jh.fit(jh.Exponential, pairs)
    with pytest.warns(jh.FitWarning, match="ignores `cluster`"):
        jh.fit_likelihood(jh.log_likelihood, jh.Exponential(1.0), pairs)


def test_log_rank():
    assert jh.log_rank(GBSG, "hormon").statistic == pytest.approx(8.564781, rel=1e-6)


@slow
def test_log_rank_with_ties_and_several_groups_in_a_batch():
    rng = np.random.default_rng(0)
    t, event, lot = rng.integers(1, 9, (2, 60)), rng.random(60) < 0.7, rng.choice(list("abc"), 60)
    found = jh.log_rank(jh.Lifetimes(t, event, covariates={"lot": lot}), "lot")
    for ages, statistic in zip(t, found.statistic, strict=True):
        excess, variance, groups = 0, 0, lot == np.array([["a"], ["b"]])
        for age in np.unique(ages[event]):
            alive, failing = ages >= age, event & (ages == age)
            n, d, share = alive.sum(), failing.sum(), groups[:, alive].mean(1)
            excess += groups[:, failing].sum(1) - d * share
            variance += d * (n - d) / (n - 1) * (np.diag(share) - np.outer(share, share))
        assert statistic == pytest.approx(excess @ np.linalg.solve(variance, excess))


def test_one_null_fit_against_a_batch():
    markers = np.stack([TABLE.age, TABLE.nodes])
    data = jh.Lifetimes(TABLE.years, TABLE.status, covariates={"x": markers})
    null, each = jh.fit(jh.Weibull, GBSG), jh.fit(jh.AcceleratedTime(jh.Weibull), data)
    assert_allclose(jh.likelihood_ratio(null, each).statistic, 2 * (each.loglik - null.loglik))


def test_spells_under_proportional_hazards():
    heart = pd.read_csv(DATA / "heart.csv").sample(frac=1, random_state=0)
    columns = heart[["age", "surgery", "transplant"]]
    data = jh.Lifetimes.spells(heart.id, heart.start, heart.stop, heart.event, covariates=columns)
    fit = jh.fit(jh.ProportionalHazards(jh.Weibull), data)
    found = fit.loglik, fit.params["hazard:transplant"], fit.stderr["hazard:transplant"]
    assert_allclose(found, [-490.952126, -0.091344, 0.311653], 2e-5)
    assert fit.bic == pytest.approx(5 * np.log(103) - 2 * fit.loglik)
    drawn = jh.resample(data, 3)
    assert_allclose((drawn.weight * (drawn.entry == 0)).sum(-1), 103)
    later = np.flatnonzero(data.entry > 0)
    assert_allclose(drawn.weight[:, later], drawn.weight[:, later - 1])
    with pytest.raises(jh.DataError, match="subject b has spells that overlap"):
        jh.Lifetimes.spells(list("abb"), [0, 0, 3], [2, 4, 5], [1, 0, 1])


def test_age_accumulates_in_a_step_stress_test(tmp_path):
    lives = np.array([4.0, 7, 9, 10.5, 11, 11.2, 12, 13.5])  # The load rises at 10.
    late = np.flatnonzero(lives > 10)
    data = jh.Lifetimes.spells(
        np.r_[np.arange(8), late], np.r_[0 * lives, 10 + 0 * late],
        np.r_[np.minimum(lives, 10), lives[late]], np.r_[lives < 10, late >= 0],
        covariates={"load": np.r_[100 + 0 * lives, 101 + 0 * late]},
    )  # fmt: skip

    def minus_loglik(p):
        age = np.minimum(lives, 10) + np.maximum(lives - 10, 0) * np.exp(-p[2])
        return len(late) * p[2] - stats.weibull_min.logpdf(age, p[0], scale=p[1]).sum()

    best = optimize.minimize(minus_loglik, [2, 10, -1], method="Nelder-Mead", tol=1e-10)
    jh.save(jh.fit(jh.AcceleratedTime(jh.Weibull), data), tmp_path / "fit.json")
    fit = jh.load(tmp_path / "fit.json")
    assert_allclose([fit.loglik, fit.params["time:load"]], [-best.fun, best.x[2]], 1e-6)
    assert jh.log_likelihood(fit.model, fit.data).sum() == pytest.approx(-best.fun)


def test_errors_in_clusters():
    eyes = pd.read_csv(DATA / "diabetic.csv")
    data = jh.Lifetimes(eyes.time, eyes.status, covariates=eyes[["trt", "risk"]], cluster=eyes.id)
    fit = jh.fit(jh.AcceleratedTime(jh.Weibull), data)
    assert_allclose([fit.stderr["time:trt"], fit.stderr["time:risk"]], [0.186840, 0.073994], 2e-5)
    assert "within 197 clusters" in str(fit)
    assert_allclose(np.ptp(jh.profile_interval(fit, "time:trt")), 3.92 * 0.186840, 0.03)
    weights = jh.resample(data, 2).weight.reshape(2, 197, 2)
    assert_allclose(weights[..., 0], weights[..., 1])


def test_fractional_weights_get_a_warning():
    fit = jh.fit(jh.Exponential, jh.Lifetimes([1.0, 2, 4], weight=[1.5, 2.2, 1]))
    with pytest.warns(jh.FitWarning, match="cluster"):
        jh.bootstrap(fit, 5)


TRIAL = jh.ProportionalHazards(jh.Exponential(0.2), "arm").with_coefficients({"hazard:arm": -0.4})
PLANS = [jh.StaggeredEntry(accrual=2.0, follow_up=3.0), jh.CensorRandomly(jh.Exponential(0.05))]


def chance_of_an_event(rate):
    def seen_by(end):
        return rate / (rate + 0.05) * -np.expm1(-(rate + 0.05) * end)

    return integrate.quad(seen_by, 3, 5)[0] / 2


EVENTS = np.array([chance_of_an_event(0.2), chance_of_an_event(0.2 * np.exp(-0.4))])


def test_a_trial_is_simulated_and_planned():
    data = jh.simulate(TRIAL, KEY, 20_000, PLANS, covariates={"arm": np.arange(20_000) % 2})
    assert_allclose(data.event.reshape(-1, 2).mean(0), EVENTS, atol=0.015)
    information = jh.fisher_information(TRIAL, PLANS, [100, 200], covariates={"arm": [0, 1]})
    assert np.linalg.inv(information)[1, 1] == pytest.approx((1 / EVENTS / [100, 200]).sum())


@slow
def test_the_power_of_a_trial():
    study = jh.sweep(
        TRIAL, sizes=300, replications=2000, censoring=PLANS,
        covariates=lambda key, n: {"arm": jnp.arange(n) % 2},
        estimators={"fit": jh.fit, "test": lambda data: jh.log_rank(data, "arm")},
    )  # fmt: skip
    power = study.to_frame().set_index("quantity").power
    right = stats.norm.cdf(0.4 / (1 / EVENTS / 150).sum() ** 0.5 - 1.96)
    assert_allclose(power[["hazard:arm", "pvalue"]], right, atol=0.03)


def test_plans_in_a_list():
    from jaxhaz._simulation.censoring import as_plan

    lives = np.array([5.0, 1, 9, 4])
    assert_allclose(as_plan([jh.CensorAfter(3), jh.CensorAt(4.5)])(lives).time, [4.5, 1, 4.5, 4])
    assert_allclose(as_plan([jh.CensorAfter(2), jh.CensorAt(4.5)])(lives).time, [4, 1, 4, 4])
    seen = as_plan([jh.Inspections(2.0, 9), jh.CensorAt(5.5)])(lives)
    assert_allclose([seen.lower, seen.upper], [[4, 0, 4, 2], [np.inf, 2, np.inf, 4]])


def test_limits_where_the_baseline_hazard_alone_would_underflow():
    year = np.repeat(np.arange(2015.0, 2021), 30)
    lives = 1e3 * np.exp(-0.225 * (year - 2018)) * np.random.default_rng(0).weibull(2, 180)
    data = jh.Lifetimes(lives, covariates={"year": year})
    fit = jh.fit(jh.ProportionalHazards(jh.Weibull, "year"), data)
    assert fit.params["hazard:year"] * 2018 > np.log(np.finfo(float).max)
    # For a Weibull, accelerated time is the same model.
    same = jh.fit(jh.AcceleratedTime(jh.Weibull, "center(year)"), data)
    found, expected = (x.survival(500.0, given={"year": 2018.0}) for x in (fit, same))
    assert_allclose(found, expected, 1e-5)


def test_log_rank_of_groups_that_are_at_risk_only_in_pairs():
    rng, group = np.random.default_rng(0), np.arange(40) % 4
    entry = 100.0 * (group > 1)
    time = entry + rng.exponential(5, 40) * (1 + group % 2)

    def of_pair(first):
        lives = [time[group == x] for x in (first, first + 1)]
        return stats.logrank(*lives).statistic ** 2

    found = jh.log_rank(jh.Lifetimes(time, entry=entry, covariates={"g": group}), "g")
    assert found.statistic == pytest.approx(of_pair(0) + of_pair(2), rel=1e-10)
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.statistic, 2), rel=1e-10)
