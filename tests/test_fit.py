"""Maximum likelihood: right answers, and honest reports where there is none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import HARD_CASES, lifetimes_of, recomputed
from scipy import stats

import jaxhaz as jh
from jaxhaz import Lifetimes, Status, datasets

inf = np.inf
FAMILIES = {name.lower(): getattr(jh, name) for name in jh.__all__}


@pytest.mark.parametrize("case", HARD_CASES, ids=lambda case: case["name"])
def test_hard_cases(case):
    family, expect = FAMILIES[case["family"].replace("_", "")], case["expect"]
    if "no_mle" in expect:
        with pytest.raises(jh.FitError, match="has no estimate"):
            jh.fit(family, lifetimes_of(case))
        return
    fit = jh.fit(family, lifetimes_of(case))
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-8)
    assert fit.params == pytest.approx(expect["params"], rel=1e-7, abs=0)
    assert fit.stderr == pytest.approx(expect["stderr"], rel=1e-4, abs=0)


def test_loglog_on_the_rotor_blade():
    fit = jh.fit(jh.Loglog, datasets.main_rotor_blade())
    assert fit.params["shape"] == pytest.approx(1.1075034, abs=1e-7)
    assert fit.loglik == pytest.approx(-430.8222031, abs=1e-7)
    assert fit.model.mean() == pytest.approx(1612.711, abs=1e-3)


@pytest.mark.parametrize("family", [jh.Bathtub, jh.AcarBathtub, jh.AcarBathtub(4e-4, 6e-4, 1e-3)])
def test_bathtubs_on_the_irrigators(family):
    fit = jh.fit(family, datasets.oral_irrigators())
    assert fit.loglik == pytest.approx(-629.910193, abs=1e-6)
    if family is not jh.Bathtub:
        expected = recomputed("acar_1978/oral_irrigators/bathtub/mle_censored")
        assert fit.params["alpha"] == pytest.approx(expected["alpha"], rel=1e-6)
        assert_allclose(list(fit.stderr.values()), list(expected["se"].values()), 1e-4)


def test_the_fold_is_an_edge_with_no_wald_errors():
    fit = jh.fit(jh.AcarBathtub, datasets.oral_irrigators()[:96])
    assert fit.status == Status.BOUNDARY and fit.ok
    assert fit.loglik == pytest.approx(-619.171663, abs=1e-6)
    assert fit.params["alpha"] == pytest.approx(fit.params["beta"], rel=1e-14)
    assert np.isnan(list(fit.stderr.values())).all()


def test_a_fixed_shape_on_grouped_data():
    fit = jh.fit(jh.Weibull, datasets.davis_fifth_bus_motor(), fixed={"shape": 4 / 3})
    assert fit.params == pytest.approx({"shape": 4 / 3, "scale": 39.20727}, rel=2e-7)
    assert fit.stderr == pytest.approx({"shape": 0, "scale": 3.379701}, rel=1e-5)
    assert fit.aic == pytest.approx(2 - 2 * fit.loglik)


def test_linear_hazard_inside_and_on_both_edges():
    assert jh.fit(jh.LinearHazard, datasets.main_rotor_blade()).loglik == pytest.approx(
        -432.2391928, abs=1e-7
    )
    flat, rising = jh.fit(jh.LinearHazard, [[1, 1, 2, 3, 30], [8, 9, 10, 11, 12]])
    assert flat.status == rising.status == Status.BOUNDARY
    assert flat.params == pytest.approx({"a": 5 / 37, "b": 0}, abs=0, rel=1e-10)
    assert rising.params == pytest.approx({"a": 0, "b": 5 / 510}, abs=0, rel=1e-10)
    assert flat.stderr["a"] == pytest.approx(5**0.5 / 37) and np.isnan(flat.stderr["b"])
    assert np.isnan(flat.confint()["b"]).all()


DEGENERATE = {
    "no failures": Lifetimes([3, 4, 5], False),
    "tied": Lifetimes([7, 7, 7]),
    "one unit": Lifetimes([7e-9]),
    "the only failure is last": Lifetimes([3, 4, 5], [0, 0, 1]),
    "tied with the survivors": Lifetimes([5, 5, 5], [0, 1, 1]),
    "intervals share a stretch": Lifetimes.between([1, 2, 3], [6, 7, 8]),
    "intervals touch": Lifetimes.between([1, 5], [5, 9]),
    "an interval holds the one failure time": Lifetimes.between([1, 5], [9, 5]),
    "all had failed": Lifetimes.between([0, 0], [2, 3]),
    "one inspection": Lifetimes.grouped([0, 5], [3, 7]),
}


@pytest.mark.parametrize(
    "family",
    [jh.Weibull, jh.LogNormal, jh.Bathtub]
    + [pytest.param(x, marks=pytest.mark.exhaustive) for x in (jh.Loglog, jh.AcarBathtub)],
)
def test_data_with_no_maximum_are_never_fitted(family):
    with pytest.warns(jh.FitWarning, match="10 of 10"):
        fit = jh.fit(family, Lifetimes.stack(DEGENERATE.values()))
    assert dict(zip(DEGENERATE, fit.status, strict=True)) == dict.fromkeys(
        DEGENERATE, Status.NO_SOLUTION
    )


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (jh.Exponential, DEGENERATE["no failures"], "no failures"),
        (jh.LinearHazard, DEGENERATE["no failures"], "no failures"),
        (jh.Weibull, DEGENERATE["tied"], "one instant"),
        (jh.Weibull, [0, 2, 3, 5], "failed at time 0"),
        (jh.LogNormal, [0, 2, 3, 5], "failed at time 0"),
        (jh.Exponential, [0, 0], "failed at time 0"),
        # Fewer had failed at the later inspection: the best Weibull is flat.
        (
            jh.Weibull,
            Lifetimes.between([0, 1, 0, 2], [1, inf, 2, inf], weight=[6, 4, 3, 7]),
            "keeps improving",
        ),
    ],
)
def test_the_error_names_the_cause(family, data, message):
    with pytest.raises(jh.FitError, match=message):
        jh.fit(family, data)


def test_a_fixed_shape_rescues_degenerate_data():
    assert jh.fit(jh.Weibull, [7, 7, 7], fixed={"shape": 2}).params["scale"] == pytest.approx(7)
    assert jh.fit(jh.Weibull, [0, 2, 4], fixed={"shape": 1}).params["scale"] == pytest.approx(2)


def test_narrow_intervals_are_as_good_as_exact_times():
    t = np.array([300.0, 700, 900, 1500])
    exact = jh.fit(jh.Weibull, t)
    for width in (1e-9, 1e-4, 1e-2):
        fit = jh.fit(jh.Weibull, Lifetimes.between(t - width, t + width))
        assert fit.params == pytest.approx(exact.params, rel=1e-7)
        assert fit.loglik == pytest.approx(exact.loglik + 4 * np.log(2 * width), abs=1e-3)


def test_rows_of_no_weight_do_not_count():
    data = datasets.oral_irrigators()
    more = Lifetimes([*data.time, 1e9, 0], [*data.event, 1, 1], weight=[1] * 98 + [0, 0])
    assert jh.fit(jh.Bathtub, more).loglik == pytest.approx(-629.910193, abs=1e-6)


def test_fixed_values():
    with pytest.raises(ValueError, match=r"no parameter 'k'.*shape, scale"):
        jh.fit(jh.Weibull, [1, 2], fixed={"k": 1})
    with pytest.raises(ValueError, match="shape must be"):
        jh.fit(jh.Weibull, [1, 2], fixed={"shape": 0})
    with pytest.raises(jh.FitError, match="fixed values allow"):
        jh.fit(jh.Bathtub, [1, 2, 4], fixed={"wearout": 0.5})
    everything = jh.fit(jh.Weibull, [1, 2], fixed={"shape": 2, "scale": 3})
    assert everything.loglik == pytest.approx(stats.weibull_min(2, scale=3).logpdf([1, 2]).sum())
    scan = jh.fit(jh.Weibull, [1, 2], fixed={"shape": [1, 2]})
    assert_allclose(scan.params["scale"], [1.5, 2.5**0.5])
    assert_allclose(scan[1].data.time, [1, 2])


def test_log_likelihood_of_each_kind_of_row():
    peer = stats.weibull_min(1.5, scale=4)
    data = Lifetimes.between(
        [2, 3, 0, 1, 0, 0, 0], [2, inf, 5, 2, 4, inf, 0], entry=[0, 1, 0, 0, 2, 0, 0], weight=2
    )
    expected = [
        peer.pdf(2),
        peer.sf(3) / peer.sf(1),
        peer.cdf(5),
        peer.cdf(2) - peer.cdf(1),
        (peer.cdf(4) - peer.cdf(2)) / peer.sf(2),
        1,
    ]
    assert_allclose(
        jh.log_likelihood(jh.Weibull(1.5, 4), data), [*2 * np.log(expected), -inf], 1e-12
    )


def test_intervals_bands_and_criteria_against_the_exponential_in_closed_form():
    fit = jh.fit(jh.Exponential, Lifetimes([2, 3, 5, 7, 8], [1, 1, 0, 1, 1]))
    rate, factor = 4 / 25, np.exp(stats.norm.ppf(0.95) / 2)
    limits, loglik = np.array([rate / factor, rate * factor]), 4 * np.log(rate) - 4
    assert_allclose(fit.covariance, [[rate**2 / 4]])
    assert_allclose(fit.confint(0.9)["rate"], limits)
    assert_allclose(fit.hazard(3, 0.9)[2:], limits)
    assert_allclose(fit.survival(30, 0.9)[2:], np.exp(-30 * limits[::-1]))
    assert_allclose(fit.survival(0), [1, 0, 1, 1])
    assert_allclose(fit.quantile(0.1, 0.9)[2:], -np.log(0.9) / limits[::-1])
    mean = fit.estimate(lambda m: m.mean())
    assert_allclose(mean, [6.25, 3.125, *stats.norm(6.25, 3.125).interval(0.95)])
    assert_allclose([fit.aic, fit.aicc, fit.bic], np.array([2, 2 + 4 / 3, np.log(5)]) - 2 * loglik)
    assert "rate" in fit.summary() and "0.16" in fit.summary()
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        fit.confint(95)
