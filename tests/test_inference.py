import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import recomputed
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes, datasets

BLADE = datasets.main_rotor_blade()


@pytest.mark.exhaustive
def test_resampling_the_exponential_mean():
    t = BLADE.time
    for data in (BLADE, Lifetimes(*np.unique(t)[None], weight=np.unique(t, return_counts=True)[1])):
        boot = jh.bootstrap(jh.fit(jh.Exponential, data), 4000)
        mean = boot.estimate(lambda m: m.mean())
        assert mean.stderr == pytest.approx(t.std() / 52**0.5, rel=0.04)
        assert boot.failed == 0 and mean.lower < t.mean() < mean.upper
    assert_allclose(boot.fits.data.weight.sum(1), 52)


def test_parametric_bootstrap_against_the_exact_law():
    fit = jh.fit(jh.Exponential, Lifetimes.stopped(np.arange(1.0, 9), units=20))
    boot = jh.bootstrap(fit, 4000, method="parametric", censoring=jh.CensorAfter(8))
    assert (
        stats.kstest(8 * fit.params["rate"] / boot.fits.params["rate"], stats.gamma(8).cdf).pvalue
        > 0.01
    )


@pytest.mark.exhaustive
def test_parametric_bootstrap_keeps_the_censoring_and_the_bins():
    fit = jh.fit(jh.Exponential, jh.CensorAt(2000.0)(BLADE.time))
    drawn = jh.bootstrap(fit, 4000, method="parametric").fits.data
    assert drawn.time.max() == 2000
    assert drawn.event.mean() == pytest.approx(fit.model.cdf(2000), abs=0.005)
    grouped = jh.fit(jh.Exponential, datasets.davis_fifth_bus_motor())
    counts = jh.bootstrap(grouped, 4000, method="parametric").fits.data.weight
    assert_allclose(counts.mean(0), jh.chi_square(grouped).expected, 0.03)


def test_failed_refits_are_counted_for_any_estimator():
    fit = jh.fit_percentiles(jh.Exponential, Lifetimes([1, 2, 3, 4], [1, 1, 0, 0]))
    with pytest.warns(jh.FitWarning, match="refits have no estimate"):
        boot = jh.bootstrap(fit, 4000)
    assert stats.binomtest(int(boot.failed), 4000, 5 / 16).pvalue > 0.01
    assert f"{boot.failed} have no estimate" in repr(boot)


def test_statistics_of_fit_match_scipy():
    fit = jh.fit(jh.Weibull, BLADE)
    found, law = (
        jh.goodness_of_fit(fit),
        stats.weibull_min(fit.params["shape"], scale=fit.params["scale"]),
    )
    u, ranks = law.cdf(np.sort(BLADE.time)), 2 * np.arange(1, 53) - 1
    assert found.kolmogorov_smirnov.statistic == pytest.approx(
        stats.kstest(BLADE.time, law.cdf).statistic
    )
    assert found.cramer_von_mises.statistic == pytest.approx(
        stats.cramervonmises(BLADE.time, law.cdf).statistic
    )
    assert found.anderson_darling.statistic == pytest.approx(
        -52 - (ranks * np.log(u * (1 - u[::-1]))).mean()
    )
    assert found.anderson_darling.pvalue < 0.01  # Stephens's 1% point is about 1.04.
    assert found.anderson_darling.statistic > 1.04
    assert jh.mean_squared_error(fit) == pytest.approx(
        recomputed("pham/main_rotor_blade/weibull/mle")["mse"]
    )
    assert_allclose(jh.cox_snell(fit).time, -law.logsf(BLADE.time))
    with pytest.raises(jh.DataError, match="chi_square"):
        jh.goodness_of_fit(jh.fit(jh.Weibull, datasets.davis_fifth_bus_motor()))


@pytest.mark.exhaustive
def test_p_values_are_uniform_under_the_true_model_with_censoring():
    def pvalues(data, key):
        tests = jh.goodness_of_fit(jh.fit(jh.Exponential, data), 99, seed=key)
        return {name: test.pvalue for name, test in zip("abc", tests, strict=False)}

    plan = jh.CensorRandomly(jh.Exponential(0.43))
    study = jh.sweep(
        jh.Exponential(1.0),
        sizes=30,
        replications=400,
        estimators=pvalues,
        censoring=plan,
        keep=True,
        block=2,
    )
    assert all(stats.kstest(row - 0.005, "uniform").pvalue > 0.01 for row in study.estimates)


def test_likelihood_ratio():
    simple, full = jh.fit(jh.Exponential, BLADE), jh.fit(jh.LinearHazard, BLADE)
    statistic = 2 * (-432.2391928 + 52 * (np.log(BLADE.time.mean()) + 1))
    assert_allclose(
        jh.likelihood_ratio(simple, full), [statistic, stats.chi2.sf(statistic, 1)], 1e-6
    )
    assert jh.likelihood_ratio(simple, full, on_edge=True).pvalue == pytest.approx(
        stats.chi2.sf(statistic, 1) / 2
    )
    with pytest.raises(jh.DataError, match="different data"):
        jh.likelihood_ratio(jh.fit(jh.Exponential, [1, 2]), full)


@pytest.mark.filterwarnings("error")
def test_likelihood_ratio_of_written_likelihoods_checks_their_sizes():
    def normal(mean, x):
        return -((x - mean) ** 2) / 2

    x = np.array([1.0, 2.0, 6.0, 3.0])
    simple = jh.fit_likelihood(normal, 0.0, x, fixed={"value": 0.0})
    full = jh.fit_likelihood(normal, 0.0, x)
    summed = jh.fit_likelihood(lambda mean, x: normal(mean, x).sum(), 0.0, x)
    for fit in (full, summed):
        assert_allclose(jh.likelihood_ratio(simple, fit).statistic, len(x) * x.mean() ** 2)
    with pytest.warns(jh.FitWarning, match="different sample sizes"):
        jh.likelihood_ratio(simple, jh.fit_likelihood(normal, 0.0, x[:3]))


def test_compare_ranks_the_default_families():
    comparison = jh.compare(BLADE)
    frame = comparison.to_frame().set_index("family")
    for name in ("Loglog", "LogNormal", "Weibull"):
        assert frame.loglik[name] == pytest.approx(
            recomputed(f"pham/main_rotor_blade/{name.lower()}/mle")["loglik"]
        )
    assert frame.aicc.is_monotonic_increasing and comparison.best is comparison[frame.index[0]]
    assert_allclose(frame.weight, np.exp(-frame.aicc / 2) / np.exp(-frame.aicc / 2).sum())
    assert (frame.hazard["Exponential"], frame.hazard["LogNormal"]) == ("constant", "hump")


def test_a_family_that_fails_is_a_marked_row():
    families = {"<b>": jh.Weibull, "spline": jh.RoystonParmar(3), "flat": jh.Exponential}
    comparison = jh.compare([7, 7, 7, 7], families)
    frame = comparison.to_frame()
    assert list(frame.family) == ["flat", "<b>", "spline"] and list(frame.weight) == [1, 0, 0]
    assert "one instant" in frame.reason[1] and "Use fewer" in repr(comparison)
    assert "&lt;b&gt;" in comparison._repr_html_()
    with pytest.raises(jh.FitError, match="No family"):
        _ = jh.compare(Lifetimes([1, 2], False), [jh.Weibull]).best


def test_the_chi_square_test_does_not_depend_on_the_order_of_the_bins():
    edges, counts, law = [0, 20, 40, 60], [8, 30, 27, 35], stats.weibull_min(2, scale=55)
    right = stats.chisquare(counts, 100 * np.diff(law.cdf([*edges, np.inf])))
    found = jh.chi_square(jh.Weibull(2.0, 55.0), Lifetimes.grouped(edges, counts)[::-1])
    assert_allclose([found.statistic, found.pvalue], right, rtol=1e-8)


def test_methods_that_ignore_clusters_say_so():
    with pytest.warns(jh.FitWarning, match="bound on life takes the units as independent"):
        jh.life_bound(jh.Exponential, Lifetimes([5, 6, 8, 9], cluster=[0, 0, 1, 1]))
    bins = Lifetimes.between([0, 2, 4], [2, 4, np.inf], weight=[9, 8, 7], cluster=[0, 1, 1])
    with pytest.warns(jh.FitWarning, match="chi-square test takes the units as independent"):
        jh.chi_square(jh.Exponential(0.3), bins)


@pytest.mark.exhaustive
def test_a_stack_with_counts_is_redrawn_as_its_repeated_rows_are():
    sets = [([3.0, 5, 9], [2, 1, 4]), ([1.0, 2, 4, 7], [1, 3, 1, 5])]
    counted = Lifetimes.stack(Lifetimes(t, weight=n) for t, n in sets)
    repeated = Lifetimes.stack(np.repeat(t, n) for t, n in sets)
    a, b = (
        jh.bootstrap(jh.fit(jh.Exponential, x), 50, method="parametric")
        for x in (counted, repeated)
    )
    assert_allclose(a.fits.params["rate"], b.fits.params["rate"], rtol=1e-7)


def test_each_set_of_a_stack_has_the_chi_square_test_that_it_has_alone():
    upper, counts = [2, 4, 8, 12, np.inf, np.inf], [5, 12, 30, 20, 40, 10]
    sets = [
        Lifetimes.between([0, 2, 4, 8, 4, 12], upper, weight=counts),
        Lifetimes.grouped([0, 3, 6, 9], [10, 20, 30, 40]),
        Lifetimes.grouped([0, 2, 4, 8, 12], [5, 12, 30, 20]),
    ]
    model = jh.Weibull(1.8, 9.0)
    together = jh.chi_square(model, Lifetimes.stack(sets))
    alone = [jh.chi_square(model, x)[:3] for x in sets]
    assert_allclose(np.transpose(together[:3]), alone, rtol=1e-9)


def test_the_influence_on_spacings_is_that_of_a_whole_gap():
    lives = np.array([3.0, 5, 6, 8, 9, 12, 13, 17])

    def rate(weight):
        def slope(rate):
            low, high = np.exp(-rate * np.r_[0, lives[:-1]]), np.exp(-rate * lives)
            return weight @ ((lives * high - np.r_[0, lives[:-1]] * low) / (low - high)) - lives[-1]

        return optimize.brentq(slope, 0.01, 1, xtol=1e-15)

    right = [(rate(1 + step) - rate(1 - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    assert_allclose(jh.influence(jh.fit_spacings(jh.Exponential, lives))["rate"], right, rtol=1e-5)


@pytest.mark.exhaustive
def test_draws_from_a_normal_that_reaches_below_zero_are_warned_of():
    lives = np.array([3.0, 5, 6, 8, 9, 12, 23, 37])
    share = stats.norm.cdf(0, lives.mean(), lives.std())
    with pytest.warns(jh.FitWarning, match=f"puts {share:.1%} of lives below 0"):
        jh.bootstrap(jh.fit(jh.Normal, lives), 20, method="parametric")
    jh.bootstrap(jh.fit(jh.Normal, lives + 100), 20, method="parametric")


def test_an_infinite_life_is_not_called_certain():
    lives = stats.fisk.ppf((np.arange(50) + 0.5) / 50, 0.9)
    fit = jh.fit(jh.LogLogistic, lives)
    assert fit.params["shape"] < 1 < fit.confint()["shape"][1]  # A shape above 1 has a mean.
    with pytest.warns(jh.FitWarning, match="infinite life"):
        mean = fit.mean()
    assert mean.value == mean.upper == np.inf and np.isnan([mean.lower, mean.stderr]).all()
    assert fit.quantile(1.0).lower == np.inf
