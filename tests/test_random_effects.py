"""Random effects, against R and against brute-force integration."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxhaz as jh
from jaxhaz._data.joining import joined

slow, KEY = pytest.mark.exhaustive, jax.random.key(0)
PARTS = jh.RandomEffects(jh.Weibull, by="part", on="scale")
RNG, GRID = np.random.default_rng(1), np.linspace(-8, 8, 801)
NAMES = np.array([f"p{i:02}" for i in range(40)])
LIVES = 10 * np.exp(RNG.normal(0, 0.5, (40, 1))) * RNG.weibull(1.5, (40, 6))
TIMES, EVENTS, TABLE = np.minimum(LIVES, 6), LIVES < 6, {"part": NAMES.repeat(6)}
DATA = jh.Lifetimes(TIMES.ravel(), EVENTS.ravel(), covariates=TABLE)


def joint(shape, scale, variance):
    """The law at each effect on a grid, and its joint probability with each group's data."""
    law = stats.weibull_min(shape, scale=scale * np.exp(variance**0.5 * GRID)[:, None, None])
    terms = np.where(EVENTS, law.logpdf(TIMES), law.logsf(TIMES)).sum(-1)
    return law, np.exp(terms) * stats.norm.pdf(GRID)[:, None] * 0.02


def loglik(*values):
    return np.log(joint(*values)[1].sum(0)).sum()


@pytest.fixture(scope="module")
def fit():
    return jh.fit(PARTS, DATA)


def test_the_fit_is_the_maximum_of_the_marginal_likelihood(fit):
    values = np.array(list(fit.params.values()))
    assert fit.loglik == pytest.approx(loglik(*values), abs=1e-6)
    steps = 1e-3 * np.linalg.cholesky(fit.covariance).T
    rises = np.array(
        [[loglik(*(values + s * x)) - loglik(*values) for s in (1, -1)] for x in steps]
    )
    assert_allclose(rises, -0.5e-6, 0.05)


@pytest.mark.parametrize(
    ("law", "right"),
    [("gamma", [-332.187818, 0.51019]), pytest.param("normal", [-333.030184, 0.59263], marks=slow)],
)
def test_the_kidney_data(law, right):
    table = pd.read_csv(Path(__file__).parents[1] / "examples" / "kidney.csv")
    data = jh.Lifetimes(table.time, table.status, covariates=table[["id", "age", "sex"]])
    family = jh.RandomEffects(jh.ProportionalHazards(jh.Weibull), "id", "hazard", law)
    fit = jh.fit(family, data)
    assert_allclose([fit.loglik, fit.params["variance:hazard"]], right, 0, 1e-5)


def test_answers_for_a_group_and_for_a_new_one(fit):
    law, chances = joint(*fit.params.values())
    shares, survival = chances / chances.sum(0), law.sf(4)[:, 0, 0]
    known, new = fit.survival(4, given={"part": NAMES}), fit.survival(4)
    assert_allclose(known.value, survival @ shares, 1e-6)
    assert new.value == pytest.approx(survival @ stats.norm.pdf(GRID) * 0.02)
    assert (known.upper - known.lower < new.upper - new.lower).mean() > 0.5
    with pytest.raises(jh.DataError, match="no such part"):
        fit.survival(4, given={"part": "p99"})


def test_the_table_of_effects(fit):
    chances, table = joint(*fit.params.values())[1], fit.effects()
    shares, effects = chances / chances.sum(0), fit.params["variance:scale"] ** 0.5 * GRID
    assert list(table.index) == list(NAMES) and list(table.failures) == list(EVENTS.sum(1))
    assert_allclose(table.effect, effects @ shares, atol=1e-6)
    ratio = table.stderr / np.sqrt(effects**2 @ shares - table.effect**2)
    assert 1 < ratio.min() <= ratio.max() < 1.5


@slow
def test_a_forecast_for_each_group(fit):
    law, chances = joint(*fit.params.values())
    failing = -np.expm1(law.logsf(8) - law.logsf(6))[:, 0, 0]
    right = failing @ (chances / chances.sum(0)) * (~EVENTS).sum(1)
    each, whole = jh.forecast(fit, 2, given={"part": NAMES}), jh.forecast(fit, 2)
    assert_allclose([*each.value, whole.value], [*right, right.sum()], 1e-5)
    assert whole.lower < whole.value < whole.upper and (each.upper <= (~EVENTS).sum(1)).all()
    slope = np.diff(jh.forecast(fit, [1.999, 2.001]).value) / 0.002
    assert_allclose(jax.grad(lambda ahead: jh.forecast(fit, ahead).value)(2.0), slope, 1e-3)


def test_a_variance_of_zero_is_an_estimate(fit):
    alike = jh.Lifetimes(np.tile([1.0, 2, 3, 5, 6, 9], 40), covariates=TABLE)
    found, plain = jh.fit(PARTS, alike), jh.fit(jh.Weibull, alike)
    assert found.status == jh.Status.BOUNDARY and found.params["variance:scale"] == 0
    assert jh.likelihood_ratio(plain, found).pvalue == 1
    with pytest.warns(jh.FitWarning, match="leave out any difference between groups"):
        found.effects()
    test = jh.likelihood_ratio(jh.fit(jh.Weibull, DATA), fit)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    # A variance above 0 is on no edge.
    test = jh.likelihood_ratio(jh.fit(PARTS, DATA, fixed={"variance:scale": 0.05}), fit)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1), rel=1e-6)


def test_a_labelled_batch_is_pooled(fit):
    table = pd.DataFrame({"hours": TIMES.ravel(), "failed": EVENTS.ravel()} | TABLE)
    assert jh.fit(PARTS, jh.read(table, by="part")).params == pytest.approx(fit.params)
    with pytest.raises(jh.DataError, match="no covariate part"):
        jh.fit(PARTS, jh.read(table.rename(columns={"part": "site"}), by="site"))


@pytest.mark.exhaustive
def test_a_mean_over_a_gamma_frailty_can_be_infinite():
    variance = np.array([0.0, 0.5, 1.5, 4.0])
    model = jh.RandomEffects(jh.Exponential(1.0), "part", "hazard", "gamma", variance=variance)
    assert_allclose(model.given().mean(), [1, 2, np.inf, np.inf], 1e-6)  # It is a Lomax law.
    law = jh.RandomEffects(jh.Exponential(1.0), "part", "hazard", "gamma", variance=1.5).given()
    assert law.variance() == law.mean_residual_life(1.0) == np.inf


def test_pooling_keeps_the_subjects_of_each_group_apart():
    sites = {x: jh.Lifetimes.spells([7, 7], [0, 1], [1, 3], [0, 1]) for x in "abc"}
    assert "3 subjects in 6 spells" in repr(joined(jh.Lifetimes.stack(sites), "site"))


def test_mistakes():
    with pytest.raises(jh.DataError, match="same part"):
        jh.fit(PARTS, DATA[:6])
    with pytest.raises(jh.DataError, match="no covariate part"):
        jh.fit(PARTS, DATA.time)
    with pytest.raises(ValueError, match="gamma"):
        jh.RandomEffects(jh.Weibull, "part", "scale", "gamma")


def test_a_fit_on_few_failures_says_so():
    fit = jh.fit(jh.Weibull, jh.Lifetimes([5, 5.1, 5.1], [1, 0, 0]))
    assert "1 failure for 2 parameters" in str(fit) and "RandomEffects" in fit.message


@slow
def test_two_effects_with_intervals_weights_and_late_entry():
    model = jh.RandomEffects(
        jh.Weibull(1.5, 10.0), "part", ["scale", "shape"], variance=[0.3, 0.1], correlation=0.5
    )
    lower, upper, entry, weight = np.array([[2, 5, 7], [4, 6, np.inf], [0, 1, 2], [1, 2, 3]])
    data = jh.Lifetimes.between(
        lower, upper, entry=entry, weight=weight, covariates={"part": [1] * 3}
    )
    a, b = np.meshgrid(GRID[::8], GRID[::8])
    shape = 1.5 * np.exp(0.1**0.5 * (0.5 * a + 0.75**0.5 * b))
    law = stats.weibull_min(shape[..., None], scale=10 * np.exp(0.3**0.5 * a)[..., None])
    with np.errstate(all="ignore"):
        chances = np.nan_to_num(
            (((law.sf(lower) - law.sf(upper)) / law.sf(entry)) ** weight).prod(-1)
        )
    right = np.log((chances * stats.norm.pdf(a) * stats.norm.pdf(b)).sum() * 0.16**2)
    assert jh.log_likelihood(model, data).sum() == pytest.approx(right, abs=1e-4)


@slow
def test_repaired_systems_with_a_gamma_frailty_are_negative_binomial():
    counts = np.array([0, 1, 1, 9, 4, 0, 2, 14])
    system = np.repeat(np.arange(8), counts + 1)
    age = np.concatenate([np.linspace(0, 10, k + 2)[1:] for k in counts])
    data = jh.Lifetimes.repairs(system, age, age < 10, covariates={"system": system})
    fit = jh.fit(jh.RandomEffects(jh.Exponential, "system", "hazard", "gamma"), data)
    shape = 1 / fit.params["variance:hazard"]
    of_counts = stats.nbinom.logpmf(counts, shape, shape / (shape + counts.mean()))
    assert fit.params["rate"] == pytest.approx(counts.mean() / 10, rel=1e-5)
    assert fit.loglik == pytest.approx(
        (of_counts + special.gammaln(counts + 1) - counts * np.log(10)).sum()
    )


@slow
def test_it_is_saved_batched_and_differentiated(fit, tmp_path, x64):
    jh.save(fit, tmp_path / "fit.json")
    pd.testing.assert_frame_equal(jh.load(tmp_path / "fit.json").effects(), fit.effects())

    def scale(stretch):
        return jh.fit(
            PARTS, jh.Lifetimes(stretch * DATA.time, DATA.event, covariates=TABLE)
        ).params["scale"]

    assert_allclose(scale(np.array([[1], [3]])), np.array([1, 3]) * fit.params["scale"], 1e-6)
    assert jax.jit(jax.grad(scale))(1.0) == pytest.approx(fit.params["scale"], rel=1e-5)


@slow
def test_it_is_simulated_swept_and_bootstrapped(fit):
    truth = jh.RandomEffects(jh.Weibull(1.5, 10.0), "part", "scale", variance=0.25)
    study = jh.sweep(
        truth, sizes=300, replications=100, covariates=lambda _, n: {"part": jnp.arange(n) // 6}
    )
    assert_allclose(study.to_frame()["mean"], [1.5, 10, 0.25], 0.08)
    frail = jh.RandomEffects(jh.Exponential(1.0), "part", "hazard", "gamma", variance=0.5)
    lives = jh.simulate(frail, KEY, 2000, covariates={"part": np.arange(2000)}).time
    assert stats.kstest(np.asarray(lives), stats.lomax(2, scale=2).cdf).pvalue > 0.01
    again = jh.bootstrap(fit, 100, method="parametric")
    assert again.stderr["scale"] == pytest.approx(fit.stderr["scale"], rel=0.3)


def test_serial_numbers_too_long_for_a_float_stay_apart(fit):
    serials = 89014103211118510 + np.arange(40)
    data = jh.Lifetimes(TIMES.ravel(), EVENTS.ravel(), covariates={"part": serials.repeat(6)})
    own = jh.fit(PARTS, data)
    assert_allclose(own.loglik, loglik(*fit.params.values()), rtol=1e-8)
    assert list(own.effects().index) == list(map(str, serials))
    assert_allclose(
        own.survival(5.0, given={"part": serials[3]}), fit.survival(5.0, given={"part": "p03"})
    )


def test_a_mistyped_name_of_the_groups_is_warned_of(fit):
    with pytest.warns(jh.FitWarning, match="no column 'part'.* does not use: Part"):
        fit.survival(5.0, given={"Part": "p03"})


def average_weibull(shape, scale, variance, age):
    """The survival and the hazard of a unit from any group."""
    spent = (age / scale / np.exp(variance**0.5 * GRID)) ** shape
    alive = stats.norm.pdf(GRID) * (GRID[1] - GRID[0]) * np.exp(-spent)
    return alive.sum(), alive @ spent * shape / age / alive.sum()


def test_the_average_of_groups_that_differ_widely():
    on = ["scale", "shape"]
    two = jh.RandomEffects(jh.Weibull(2.0, 100.0), "part", on, variance=[1, 0], correlation=0)
    assert_allclose(two.given().hazard(824.0), average_weibull(2, 100, 1, 824)[1], 1e-4)
    model = jh.RandomEffects(jh.Weibull(5.0, 100.0), "part", "scale", variance=1.0).given()
    for age in 20.0, 150.0, 824.0:
        found = model.survival(age), model.hazard(age)
        assert_allclose(found, average_weibull(5, 100, 1, age), 1e-5)


@slow
def test_the_average_hazard_is_a_hump():
    model = jh.RandomEffects(jh.Weibull(1.5, 100.0), "part", "scale", variance=0.25).given()
    ages = np.linspace(50, 200, 1501)
    top = ages[np.argmax([average_weibull(1.5, 100, 0.25, age)[1] for age in ages])]
    assert model.hazard_shape() == jh.HazardShape.HUMP
    assert model.turning_point() == pytest.approx(top, abs=0.1)


@slow
def test_a_fit_of_groups_that_differ_widely():
    rng = np.random.default_rng(9)
    lives = rng.weibull(4.5, (30, 10)) * np.exp(rng.normal(0, 0.8, (30, 1)))
    end = np.quantile(lives, 0.35)
    times, failed = np.minimum(lives, end), lives < end

    def loss(x):
        shape, failures = np.exp(x[0]), failed.sum(1)
        log_scales = shape * (x[1] + x[2] * GRID)
        spent = np.outer((times**shape).sum(1), np.exp(-log_scales))
        each = -failures[:, None] * log_scales - spent
        groups = special.logsumexp(each + stats.norm.logpdf(GRID), 1, GRID[1] - GRID[0])
        return -groups.sum() - (x[0] + (shape - 1) * np.log(times[failed])).sum()

    x = optimize.minimize(loss, [1, 0, 0.5]).x
    table = {"part": NAMES[:30].repeat(10)}
    fit = jh.fit(PARTS, jh.Lifetimes(times.ravel(), failed.ravel(), covariates=table))
    assert_allclose(list(fit.params.values()), [*np.exp(x[:2]), x[2] ** 2], 1e-3)
    assert_allclose(fit.hazard(5.0).value, average_weibull(*fit.params.values(), 5.0)[1], 1e-5)
