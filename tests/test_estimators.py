"""The papers' estimators, against their recomputed values."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PAPERS, recomputed
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes, Status, datasets

IRRIGATORS, TABLE = datasets.oral_irrigators(), datasets.us_white_females_1969_71()
LIFE_TABLE = "acar_1978/us_white_females_1969_71"


def acar_values(entry):
    return {"rate": entry["lambda"], "alpha": entry["alpha"], "beta": entry["beta"]}


def test_least_squares_on_the_irrigators():
    fold = jh.fit_quantiles(jh.AcarBathtub, IRRIGATORS[:96])
    assert fold.sse == pytest.approx(56417.417, abs=1e-3) and fold.status == Status.BOUNDARY
    assert_allclose(fold.model.rho, [1452.904, 1.632478, 1.632478], 1e-6)
    assert jh.fit_quantiles(jh.Bathtub, IRRIGATORS[:96]).sse == pytest.approx(25831.67, abs=5e-3)
    with_survivors = recomputed("acar_1978/oral_irrigators/bathtub/least_squares_i_over_99")
    assert jh.fit_quantiles(jh.AcarBathtub, IRRIGATORS).sse == pytest.approx(with_survivors["sse"])
    points = fold.residuals()
    assert_allclose(points.probability, np.arange(1, 97) / 97)
    assert (points.residual**2).sum() == pytest.approx(fold.sse)


@pytest.mark.exhaustive
def test_least_squares_reaches_the_optimum_from_any_start():
    rho = np.array(list(itertools.product([1, 100, 1400, 1e5], *[[0.01, 1, 1.6, 100]] * 2)))
    fit = jh.fit_quantiles(jh.AcarBathtub.from_rho(*rho.T), IRRIGATORS[:96])
    assert_allclose(fit.sse, 56417.417, atol=1e-3)


def test_the_starts_of_acars_table_ii_reach_one_optimum():
    for rho in [(50, 2, 30), (10, 10, 0.5), (80, 80, 5), (1, 1, 1)]:
        fit = jh.fit_quantiles(jh.AcarBathtub.from_rho(*rho), IRRIGATORS[:96])
        assert fit.sse == pytest.approx(56417.417, abs=1e-3)
        assert_allclose(fit.model.rho, [1452.904, 1.632478, 1.632478], 1e-6)


@pytest.mark.exhaustive
def test_least_squares_on_the_life_table():
    assert jh.fit_quantiles(jh.AcarBathtub, TABLE).sse == pytest.approx(4289.890, abs=1e-3)
    free = jh.fit_quantiles(jh.AcarGammaBathtub, TABLE)
    assert free.sse == pytest.approx(2104.727, abs=1e-3)
    assert free.params["gamma"] == pytest.approx(0.918815, abs=1e-6)


def test_the_scan_over_gamma():
    gammas = [1, 0.97, 0.95, 0.93, 0.9, 0.85, 0.75, 0.7]
    with pytest.warns(jh.FitWarning, match="1 NO_SOLUTION"):
        fit = jh.fit_quantiles(jh.AcarGammaBathtub, TABLE, fixed={"gamma": gammas})
    expected = [recomputed(f"{LIFE_TABLE}/bathtub_gamma/least_squares_gamma_{g}") for g in gammas]
    assert_allclose(fit.sse[:-1], [entry["sse"] for entry in expected[:-1]], 1e-9)
    assert_allclose(fit.params["alpha"][:-1], [entry["alpha"] for entry in expected[:-1]], 1e-5)


def test_plotting_positions_follow_johnsons_adjusted_ranks():
    data = Lifetimes([10, 30, 45, 49, 82, 90, 96, 100], [0, 1, 0, 1, 1, 1, 1, 0])
    rank, ranks = 0, []
    for behind in np.arange(8, 0, -1)[data.event]:
        ranks.append(rank := rank + (9 - rank) / (behind + 1))
    fit = jh.fit_quantiles(jh.Weibull, data, positions="median")
    p = (np.array(ranks) - 0.3) / 8.4
    assert_allclose(fit.residuals().probability, p)
    peer = optimize.least_squares(
        lambda x: stats.weibull_min.ppf(p, x[0], scale=x[1]) - data.time[data.event],
        [2, 90],
        xtol=1e-14,
        ftol=1e-14,
    )
    assert_allclose(list(fit.params.values()), peer.x, 1e-6)
    assert fit.loglik == pytest.approx(jh.log_likelihood(fit.model, data).sum())
    assert np.isnan(fit.survival(50).lower) and "no Wald" in fit.summary()
    for name in ("stderr", "covariance", "aic"):
        with pytest.raises(jh.FitError, match="no Wald covariance"):
            getattr(fit, name)


@pytest.mark.parametrize(
    ("family", "key", "edge"),
    [
        (jh.AcarDecreasing, "dfr", "c"),
        (jh.AdditiveBathtub, "additive_2_50", "random"),
        (jh.AdditiveSquareBathtub, "additive_3_11", "random"),
    ],
)
def test_edge_optima_on_the_irrigators(family, key, edge):
    fit = jh.fit(family, IRRIGATORS)
    expected = recomputed(f"acar_1978/oral_irrigators/{key}/mle_censored")
    assert fit.status == Status.BOUNDARY and fit.params[edge] == 0
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-8)


def test_three_percentiles_from_given_quantiles():
    entries = [
        e["values"] for k, e in PAPERS.items() if "three_percentile" in k and "z" in e["values"]
    ]
    p, z = ([entry[name] for entry in entries] for name in "pz")
    with pytest.warns(jh.FitWarning, match="3 NO_SOLUTION"):
        fit = jh.fit_percentiles(jh.AcarBathtub, probabilities=p, quantiles=z)
    for member, entry in zip(fit, entries, strict=True):
        assert member.ok == entry["feasible"]
        assert not member.ok or member.params == pytest.approx(acar_values(entry), rel=1e-8)


def test_three_percentiles_from_a_life_table():
    entry = recomputed(f"{LIFE_TABLE}/bathtub/three_percentile_ages_17_56_109")
    fit = jh.fit_percentiles(jh.AcarBathtub, TABLE, entry["p"])
    assert fit.params == pytest.approx(acar_values(entry), rel=1e-7)


@pytest.mark.exhaustive
def test_three_percentiles_from_samples_of_which_half_have_no_solution():
    x = np.random.default_rng(0).exponential(10, (400, 50))
    samples = x**2 / (1 + x) / (1 + 0.05 * x)
    with pytest.warns(jh.FitWarning):
        fit = jh.fit_percentiles(jh.AcarBathtub, samples, [0.1, 0.5, 0.9])
    e = -np.log1p(-np.array([0.1, 0.5, 0.9]))
    c = np.linalg.solve(np.vander(1 / e), 1 / np.sort(samples)[:, [4, 24, 44]].T)
    feasible = (c > 0).all(0) & (c[1] ** 2 >= 4 * c[0] * c[2])
    assert list(fit.status) == list(np.where(feasible, Status.CONVERGED, Status.NO_SOLUTION))
    assert_allclose(fit.params["beta"][feasible], c[2, feasible], 1e-8)


def test_percentiles_of_any_family_within_bins():
    data = Lifetimes.grouped([0, 10, 20], [20, 40, 40])
    fit = jh.fit_percentiles(jh.Weibull, data, [0.1, 0.5])
    assert_allclose(fit.model.quantile([0.1, 0.5]), [5, 17.5], 1e-10)
    with pytest.raises(jh.FitError, match="lower `probabilities`"):
        jh.fit_percentiles(jh.Weibull, data, [0.1, 0.9])
    with pytest.raises(ValueError, match="2 parameters are free"):
        jh.fit_percentiles(jh.Weibull, data, [0.1, 0.2, 0.3])


def test_data_that_an_estimator_cannot_take():
    with pytest.raises(jh.DataError, match=r"censored.*rows 96, 97.*jh\.fit"):
        jh.fit_moments(jh.Weibull, IRRIGATORS)
    with pytest.raises(jh.DataError, match="overlap"):
        jh.fit_quantiles(jh.Weibull, Lifetimes.between([0, 1, 5], [2, 3, 6]))
    assert (
        jax.jit(lambda d: jh.fit_moments(jh.Exponential, d).status)(IRRIGATORS)
        == Status.INVALID_DATA
    )


FARMELO = {
    "main_rotor_blade": datasets.main_rotor_blade(),
    "rotor_brake_assembly": datasets.rotor_brake_assembly(),
    "list_8_9_10_11_12": [8, 9, 10, 11, 12],
    "list_1_1_2_3_30": [1, 1, 2, 3, 30],
}


@pytest.mark.parametrize("name", FARMELO)
@pytest.mark.parametrize("method", ["moments", "truncated_normal"])
def test_farmelos_methods(name, method):
    expected = recomputed(f"farmelo_1970/{name}/linear_failure_rate/{method}")

    def run():
        if method == "moments":
            return jh.fit_moments(jh.LinearHazard, FARMELO[name])
        return jh.fit_truncated_normal(FARMELO[name], expected.get("t0", 1.5))

    if expected["solvable"]:
        assert_allclose(list(run().params.values()), [expected["a"], expected["b"]], 1e-7)
    else:
        with pytest.raises(jh.FitError, match="no member of the family solves"):
            run()


@pytest.mark.exhaustive
def test_three_moments():
    t = IRRIGATORS.time[:96]
    model = jh.fit_moments(jh.Bathtub, t).model
    assert_allclose(
        [model.mean(), model.variance(), model.skewness()], [t.mean(), t.var(), stats.skew(t)], 1e-8
    )


@pytest.mark.parametrize(
    "name", ["davis_fifth_bus_motor", "davis_third_bus_motor", "davis_r348_resistor"]
)
def test_kumar_and_gupta(name):
    data, fixed = getattr(datasets, name)(), {"shape": 4 / 3}
    for method, fit in {
        "midpoint_mle": jh.fit(jh.Weibull, data.midpoints(), fixed=fixed),
        "midpoint_moments": jh.fit_moments(jh.Weibull, data.midpoints(), fixed=fixed),
        "interval_mle": jh.fit(jh.Weibull, data, fixed=fixed),
    }.items():
        expected, test = (
            recomputed(f"kumar_gupta/{name}/weibull_4_3/{method}"),
            jh.chi_square(fit, data),
        )
        assert fit.params["scale"] == pytest.approx(expected["scale"], rel=1e-9)
        assert_allclose(test.expected, expected["expected"], 1e-8)
        assert test.statistic == pytest.approx(expected["chi_square"], rel=1e-7)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, len(data) - 2))


def test_known_shape_when_the_test_stops_at_a_failure():
    t = np.array([3.0, 7.0, 8.0])
    fit = jh.fit(jh.Weibull, Lifetimes.stopped(t, units=10), fixed={"shape": 4 / 3})
    assert fit.params["scale"] == pytest.approx(
        (((t ** (4 / 3)).sum() + 7 * 8 ** (4 / 3)) / 3) ** 0.75
    )


def test_chi_square_counts_the_empty_open_bin_and_refuses_single_times():
    test = jh.chi_square(jh.Exponential(np.log(2)), Lifetimes.grouped([0, 1, 2], [5, 3]))
    assert test.statistic == pytest.approx(stats.chisquare([5, 3, 0], [4, 2, 2]).statistic)
    with pytest.raises(jh.DataError, match="adjoining bins"):
        jh.chi_square(jh.Exponential(1.0), Lifetimes([1, 2]))


@pytest.mark.parametrize("name", ["main_rotor_blade", "rotor_brake_assembly"])
def test_pham(name):
    data, expected = getattr(datasets, name)(), recomputed(f"pham/{name}/loglog/mle")
    fit = jh.fit(jh.Loglog, data)
    a = fit.estimate(lambda m: m.a)
    assert_allclose([a.value - 1, a.stderr**2], [expected["a"] - 1, expected["var_a"]], 1e-5)
    assert fit.survival(1000).stderr == pytest.approx(expected["se_reliability_1000"], rel=1e-5)
    assert jh.fit(jh.Normal, data).loglik == pytest.approx(
        recomputed(f"pham/{name}/normal/mle")["loglik"]
    )
