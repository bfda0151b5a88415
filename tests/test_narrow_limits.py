"""Limits that would be far too narrow must be widened, or must say so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxhaz as jh

SHARES = (np.arange(60) + 0.5) / 60
LIVES = stats.weibull_min.ppf(SHARES, 2, scale=100)


def covered(found, truth):
    return ((found.lower <= truth) & (truth <= found.upper)).mean(0)


def test_the_spread_of_few_systems_is_not_trusted():
    ages, failed = np.sqrt(np.arange(1.0, 31)), np.arange(30) < 27
    one = jh.fit(jh.Weibull, jh.Lifetimes.repairs([0] * 30, ages, np.arange(30) < 29))
    three = jh.fit(jh.Weibull, jh.Lifetimes.repairs(np.arange(30) % 3, ages, failed))
    for errors in (jh.sandwich, jh.bootstrap):
        with pytest.raises(jh.DataError, match="One system has no spread"):
            errors(one)
    with pytest.warns(jh.FitWarning, match="spread of 3 systems"):
        jh.bootstrap(three, 20)


def test_a_category_in_few_clusters_has_no_sound_robust_error():
    lot = np.arange(60) % 12

    def fit(supplier):
        data = jh.Lifetimes(LIVES, covariates={"supplier": supplier}, cluster=lot)
        return jh.fit(jh.AcceleratedTime(jh.Weibull), data)

    assert fit(np.where(lot < 6, "a", "b")).ok
    data = jh.Lifetimes(LIVES, covariates={"z": np.sin(np.arange(60))}, cluster=lot)
    assert jh.fit(jh.AcceleratedTime(jh.Weibull, "C(z > 0)"), data).ok
    with pytest.warns(jh.FitWarning, match="supplier = a lies in only 2 of the clusters"):
        fit(np.where(lot < 2, "a", np.where(lot < 7, "b", "c")))


def test_a_curve_from_an_edge_says_that_its_limits_are_too_narrow():
    fit = jh.fit(jh.LinearHazard, stats.weibull_min.ppf(SHARES, 2.5, scale=100))
    with pytest.warns(jh.FitWarning, match="of a is on an edge"):
        assert fit.hazard(0.0).upper == 0
    with pytest.warns(jh.FitWarning, match="of a is on an edge"):
        fit.estimate(lambda model: model.a)
    assert jh.profile_interval(fit, "a").upper > 0


def test_a_test_for_one_more_part_says_that_it_has_no_chi_square_law():
    lives = np.append(LIVES[::2], 8 * LIVES[1::2])
    one, two = (jh.fit(x, lives) for x in (jh.Weibull, jh.Mixture(jh.Weibull, jh.Weibull)))
    with pytest.warns(jh.FitWarning, match="no chi-square law"):
        jh.likelihood_ratio(one, two)


def test_no_failures_show_no_more_than_the_binomial_law_allows():
    unfailed = jh.kaplan_meier(jh.Lifetimes([10.0] * 5, False))
    assert_allclose(unfailed.survival_band([0, 10], side="lower").lower, [1, 0.05 ** (1 / 5)])
    first, last, beyond = np.transpose(jh.kaplan_meier(LIVES).survival_band([1, LIVES[-2], 1e3]))
    assert first[2] == pytest.approx(stats.binomtest(60, 60).proportion_ci().low)
    assert beyond[3] == last[3] > stats.binomtest(0, 60).proportion_ci().high
    spent = jh.nelson_aalen(jh.Lifetimes([2, 5, 9], [0, 0, 1], weight=[90, 9, 1]))
    assert_allclose(
        spent.cumulative_hazard_band([1, 4]).upper, -np.log(0.025) / np.array([100, 10])
    )


def test_the_ends_of_a_band_count_only_the_units_that_were_watched():
    entering = jh.Lifetimes([20, 30], entry=[0, 10], weight=[1, 99])
    assert jh.kaplan_meier(entering).survival_band(9).lower == pytest.approx(0.025)
    tied, weighted = jh.Lifetimes([1, 2, 5, 5, 5]), jh.Lifetimes([1, 2, 5], weight=[1, 1, 3])
    assert_allclose(*(jh.kaplan_meier(x).survival_band(6) for x in (tied, weighted)))


def test_the_graphical_estimate_has_the_error_of_a_logarithm():
    curve = jh.grid_hazard(LIVES, [0, 100, 150], method="graphical")
    share = np.mean(LIVES <= 100)
    assert curve.hazard_band(50).stderr == pytest.approx(np.sqrt(share / (1 - share) / 60) / 100)


def test_an_early_restricted_mean_keeps_its_level():
    fits = jh.fit(jh.Weibull, 100 * np.random.default_rng(0).weibull(3, (1000, 40)))
    ages = np.array([10.0, 30.0, 100.0, 300.0])
    truth = 100 / 3 * stats.gamma.cdf((ages / 100) ** 3, 1 / 3) * special.gamma(1 / 3)
    assert_allclose(covered(fits.restricted_mean(ages, side="lower"), truth), 0.95, atol=0.025)


def test_a_restricted_mean_from_few_failures_keeps_a_limit_that_rises_with_age():
    fit = jh.fit(jh.LogNormal, jh.Lifetimes([80, 95, 100], [1, 1, 0], weight=[1, 1, 20]))
    ages = np.linspace(10, 100, 10)
    lower = fit.restricted_mean(ages).lower
    assert (np.diff(lower) > 0).all() and (lower > 0.85 * ages).all()


def test_a_value_outside_its_scale_has_no_limits():
    fit = jh.fit(jh.Weibull, LIVES)
    with pytest.warns(jh.FitWarning, match="logit for shares"):
        found = fit.estimate(lambda model: model.cdf(60.0) * np.array([1, 100]), scale="logit")
    assert np.isnan(found.lower).tolist() == np.isnan(found.upper).tolist() == [False, True]


@pytest.mark.exhaustive
def test_groups_that_may_never_reach_a_quantile_leave_its_other_limit_alone():
    rng, group = np.random.default_rng(0), np.arange(30).repeat(20)
    factor = np.exp(rng.normal(0, 0.25, 30))[group]
    lives = jh.Cured(jh.Weibull(1.5, 100), 0.3).from_exponential(rng.exponential(1 / factor))
    data = jh.Lifetimes(np.minimum(lives, 300), lives < 300, covariates={"g": group})
    fit = jh.fit(jh.RandomEffects(jh.Cured(jh.Weibull), "g", "hazard"), data)
    shape, scale, cured, _ = rng.multivariate_normal([*fit.params.values()], fit.covariance, 9999).T
    factor = np.exp(rng.normal(0, fit.params["variance:hazard"] ** 0.5, 9999))
    left = (0.5 ** (1 / factor) - cured) / (1 - cured)
    medians = scale * (-np.log(left.clip(1e-300))) ** (1 / shape)
    found = fit.quantile([0.5, 0.65])
    assert found.lower[0] == pytest.approx(np.quantile(medians, 0.025), rel=0.15)
    assert found.upper[1] == np.inf and found.lower[1] > found.lower[0]
    assert_allclose(fit.cdf(0.0, given={"g": 0}), 0)


@pytest.mark.exhaustive
def test_a_pooled_forecast_keeps_its_level_far_ahead():
    rng, group = np.random.default_rng(0), np.arange(25).repeat(20)
    lives = 100 * np.exp(rng.normal(0, 0.8, (100, 25)))[:, group] * rng.weibull(1.5, (100, 500))
    data = jh.Lifetimes(np.minimum(lives, 15), lives < 15, covariates={"g": group})
    fits = jh.fit(jh.RandomEffects(jh.Weibull, "g", "scale"), data)
    inside, ahead = np.flatnonzero(fits.status == 0), np.array([40, 320, 640])
    came = ((lives[..., None] > 15) & (lives[..., None] <= 15 + ahead)).sum(1)[inside]
    assert (covered(jh.forecast(fits[inside], ahead), came) > 0.89).all()
    periods = jh.forecast(fits[inside], ahead, cumulative=False)
    assert (covered(periods, np.diff(came, prepend=0)) > 0.89).all()


def test_systems_with_no_failure_have_poissons_limit():
    fleet = jh.Lifetimes.repairs(list("abcde"), [50, 100, 100, 100, 100], [0] * 5)
    upper = jh.mean_cumulative(fleet).mean_failures([0, 40, 100]).upper
    assert_allclose(upper, stats.gamma.ppf(0.975, 1) / np.array([np.inf, 5, 4]))


@pytest.mark.exhaustive
def test_an_origin_at_the_first_failure_keeps_its_level():
    lives = np.random.default_rng(0).exponential(80, (600, 30))
    fits = jh.fit(jh.Shifted(jh.Exponential), 200 + lives)
    assert covered(jh.profile_interval(fits, "origin"), 200) == pytest.approx(0.95, abs=0.025)
    plain, shifted = (jh.fit(x, lives) for x in (jh.Exponential, jh.Shifted(jh.Exponential)))
    rejected = np.mean(jh.likelihood_ratio(plain, shifted).pvalue < 0.05)
    assert rejected == pytest.approx(0.05, abs=0.025)
    with pytest.warns(jh.FitWarning, match="later than the truth"):
        jh.bootstrap(fits[0], 20)


def test_a_function_that_some_refits_lack_is_not_summarised_in_silence():
    fit = jh.fit(jh.Weibull, LIVES)
    with pytest.warns(jh.FitWarning, match="NaN for .* of the refits"):
        jh.bootstrap(fit, 50).estimate(lambda model: (model.shape - 1.95) ** 0.5)


def test_a_ranking_of_clustered_data_says_that_it_is_too_sure():
    with pytest.warns(jh.FitWarning, match="AICc takes the units as independent"):
        jh.compare(jh.Lifetimes(LIVES, cluster=np.arange(60) % 12), [jh.Weibull])
