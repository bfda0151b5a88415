"""Few failures, none, or a likelihood with no maximum."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import FIELD, maximum
from scipy import optimize, stats

import jaxhaz as jh

AIRCRAFT = [12, 21, 26, 27, 29, 29, 48, 57, 59, 70, 74, 153, 326, 386, 502]
FANS = jh.Lifetimes(FIELD["genfan"]["hours"], FIELD["genfan"]["status"])
TIMES, EVENTS = np.array([3.0, 5, 5, 7, 9, 12, 15, 20]), np.array([1, 1, 1, 0, 1, 0, 1, 0], bool)
SMALL = jh.Lifetimes(TIMES, EVENTS)


@pytest.mark.exhaustive
def test_a_regular_maximum_is_the_estimate_whatever_the_spike():
    veterans = jh.Lifetimes(FIELD["veteran"]["time"], FIELD["veteran"]["status"])
    fit = jh.fit(jh.GompertzMakeham, veterans)
    t, failed = veterans.time, veterans.event

    def loglik(x):
        """In terms of the ageing part's height at the last age."""
        growth, last, constant = x
        ageing = last * np.exp(growth * (t - t.max()))
        return np.log(constant + ageing)[failed].sum() - (constant * t + ageing / growth).sum()

    assert fit.loglik == pytest.approx(maximum(loglik, [0.3, 0.5, 0.01])[1], abs=1e-6)
    assert "local maximum" in fit.summary()
    # With a shape of either sign there is a second maximum, at which the hazard falls.
    falling = jh.fit(jh.Series(jh.Gompertz(-0.01, 0.01), jh.Exponential(0.005)), veterans)
    assert falling.loglik == pytest.approx(-746.9061, abs=1e-4)
    fit = jh.fit(jh.Mixture(jh.Weibull, jh.Weibull), jh.datasets.main_rotor_blade())
    assert fit.loglik == pytest.approx(-424.1213, abs=1e-4)


def test_spacings_answer_where_the_likelihood_cannot():
    with pytest.raises(jh.FitError, match="fit_spacings") as caught:
        jh.fit(jh.Shifted(jh.Weibull), AIRCRAFT)
    assert caught.value.limit is None
    fit = jh.fit_spacings(jh.Shifted(jh.Weibull), AIRCRAFT)
    assert_allclose(list(fit.params.values()), [0.635, 95.4, 10.33], 1e-3)


@pytest.mark.exhaustive
def test_spacings_with_ties_suspensions_and_late_entry(x64):
    def objective(x):
        law = stats.weibull_min(x[0], scale=x[1])
        gaps = -np.diff([law.sf(2), *law.sf([3, 5, 9, 15]), 0])
        return np.log(gaps).sum() + law.logpdf(5) + law.logsf([7, 12, 20]).sum() - 9 * law.logsf(2)

    def shape(t):
        return jh.fit_spacings(jh.Weibull, jh.Lifetimes(t, EVENTS, entry=2.0)).params["shape"]

    expected = maximum(objective, [1.0, 10.0])[0]
    assert shape(TIMES) == pytest.approx(expected[0], rel=1e-6)
    counted = jh.Lifetimes(
        np.delete(TIMES, 1), np.delete(EVENTS, 1), entry=2.0, weight=[1, 2, 1, 1, 1, 1, 1]
    )
    assert_allclose(list(jh.fit_spacings(jh.Weibull, counted).params.values()), expected, 1e-6)
    step = 1e-4 * np.eye(8)[4]
    slope = (shape(TIMES + step) - shape(TIMES - step)) / 2e-4
    assert jax.grad(shape)(TIMES)[4] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("family", "limit", "data"),
    [
        (jh.Lomax, "Exponential", SMALL),
        (jh.GompertzMakeham, "Exponential", jh.Lifetimes([1, 2, 4, 9, 30, 99], [1, 1, 1, 1, 1, 0])),
        (jh.Series(jh.Exponential, jh.Exponential), "Exponential", SMALL),
    ],
)
def test_a_limit_is_named(family, limit, data):
    with pytest.raises(jh.FitError, match=f"its limit, {limit}") as caught:
        jh.fit(family, data)
    assert caught.value.limit.params["rate"] == pytest.approx(5 / data.time.sum())
    assert limit in jh.compare(data, [family]).to_frame().reason[0]


def test_a_category_with_no_failures_is_named():
    data = jh.Lifetimes(TIMES, EVENTS, covariates={"site": list("bbbabaca")})
    with pytest.raises(jh.FitError, match="category site = a has no failures"):
        jh.fit(jh.AcceleratedTime(jh.Exponential), data)


def median_ranks(events):
    rank, found = 0.0, []
    for i, failed in enumerate(events):
        rank += failed * (len(events) + 1 - rank) / (1 + len(events) - i)
        found += [(rank - 0.3) / (len(events) + 0.4)] * int(failed)
    return np.array(found)


def test_rank_regression_is_the_line_through_the_plotted_points():
    fit = jh.fit_ranks(jh.Weibull, FANS)
    assert_allclose(list(fit.params.values()), [1.251151, 16868.03], 1e-6)
    ages, heights = jh.plots.probability(fit).lines[0].get_data()
    assert 1 / np.polyfit(np.log(heights), np.log(ages), 1)[0] == pytest.approx(1.251151, rel=1e-6)
    counted = jh.Lifetimes(np.delete(TIMES, 1), np.delete(EVENTS, 1), weight=[1, 2, 1, 1, 1, 1, 1])
    assert jh.fit_ranks(jh.Weibull, counted).params == pytest.approx(
        jh.fit_ranks(jh.Weibull, SMALL).params
    )
    both = jh.Lifetimes.stack([counted, SMALL])
    for fits in (jh.fit_ranks(jh.Weibull, both), jax.jit(partial(jh.fit_ranks, jh.Weibull))(both)):
        assert_allclose(fits.params["shape"], jh.fit_ranks(jh.Weibull, SMALL).params["shape"], 1e-4)
    with pytest.raises(TypeError, match="no probability paper"):
        jh.fit_ranks(jh.Gamma, SMALL)


@pytest.mark.parametrize("on", ["x", "y"])
@pytest.mark.parametrize(
    ("family", "x", "y", "parameters"),
    [
        (jh.LogNormal, np.log, stats.norm.ppf, lambda slope, centre: (centre, slope)),
        (jh.Normal, np.array, stats.norm.ppf, lambda slope, centre: (centre, slope)),
        (jh.LogLogistic, np.log, stats.logistic.ppf, lambda s, c: (1 / s, np.exp(c))),
    ],
)
def test_each_paper(family, x, y, parameters, on):
    x, y = x(TIMES[EVENTS]), y(median_ranks(EVENTS))
    slope = np.polyfit(y, x, 1)[0] if on == "x" else 1 / np.polyfit(x, y, 1)[0]
    found = jh.fit_ranks(family, SMALL, on=on).params.values()
    assert_allclose(list(found), parameters(slope, x.mean() - slope * y.mean()), 1e-8)


@pytest.mark.exhaustive
def test_the_bound_on_life():
    events = np.array([[0] * 8, EVENTS])
    with pytest.raises(jh.FitError, match="life_bound"):
        jh.fit(jh.Weibull, jh.Lifetimes(TIMES, events[0]))
    expected = (2 * np.sum(TIMES**2.5) / stats.chi2.ppf(0.9, [2, 12])) ** 0.4

    def scale(t):
        return jh.life_bound(jh.Weibull, jh.Lifetimes(t, events), fixed={"shape": 2.5}).scale

    assert_allclose(scale(TIMES), expected, 1e-9)
    assert_allclose(jax.jacfwd(lambda k: scale(k * TIMES))(1.0), expected, 1e-4)
    with pytest.raises(ValueError, match="Fix every parameter but one"):
        jh.life_bound(jh.Weibull, SMALL)


def test_one_sided_limits_are_two_sided_ones_at_twice_the_risk():
    fit, curve = jh.fit(jh.Weibull, SMALL), jh.kaplan_meier(SMALL)
    resampled = jh.bootstrap(jh.fit(jh.Exponential, TIMES), 64)
    for limits, ends in [
        (lambda *a, **k: fit.quantile(0.1, *a, **k)[2:], (0, np.inf)),
        (lambda *a, **k: fit.survival(5.0, *a, **k)[2:], (0, 1)),
        (lambda *a, **k: fit.confint(*a, **k)["shape"], (0, np.inf)),
        (lambda *a, **k: fit.estimate(lambda m: m.shape, *a, **k)[2:], (-np.inf, np.inf)),
        (lambda *a, **k: curve.survival_band(6.0, *a, **k)[2:], (0, 1)),
        (lambda *a, **k: jh.profile_interval(fit, "shape", *a, **k), (0, np.inf)),
        (lambda *a, **k: resampled.confint(*a, **k)["rate"], (0, np.inf)),
    ]:
        lower, upper = limits(0.8)
        assert_allclose(limits(0.9, side="lower"), (lower, ends[1]))
        assert_allclose(limits(0.9, side="upper"), (ends[0], upper))
    with pytest.raises(ValueError, match="`side`"):
        fit.confint(side="left")


def test_survival_from_an_age_already_reached():
    fit = jh.fit(jh.Exponential, SMALL)
    rate, factor = 5 / TIMES.sum(), np.exp(stats.norm.ppf(0.975) / 5**0.5)
    found = fit.survival([4.0, 13.0], age=10.0)
    assert_allclose(
        np.array(found)[[0, 2, 3]], np.exp(-rate * np.outer([1, factor, 1 / factor], [0, 3]))
    )
    assert jh.Weibull(2.0, 1.0).survival(40.01, age=40.0) == pytest.approx(np.exp(-0.8001))


def test_membership_of_a_mixture():
    model = jh.Mixture(jh.Exponential(1.0), jh.Weibull(3.0, 4.0), weights=[0.3, 0.7])
    data = jh.Lifetimes.between([2, 2, 1], [2, np.inf, 3])
    laws = stats.expon(), stats.weibull_min(3, scale=4)
    joint = np.array([[x.pdf(2), x.sf(2), x.cdf(3) - x.cdf(1)] for x in laws]).T * [0.3, 0.7]
    assert_allclose(model.membership(data), joint / joint.sum(1, keepdims=True))


def test_tied_first_failures_share_their_spacing_under_a_shift():
    lives = np.array([12, 12, 21, 26, 27, 29, 48, 57, 59, 70, 74, 153, 326, 386, 502.0])

    def loss(x):
        cdf = stats.weibull_min.cdf(lives[1:], np.exp(x[0]), 12 - np.exp(x[2]), np.exp(x[1]))
        return -np.log(np.r_[cdf[0], np.diff(np.r_[0, cdf, 1])]).sum()

    best = np.exp(optimize.minimize(loss, [-0.4, 4.5, 0], method="Nelder-Mead", tol=1e-11).x)
    found = jh.fit_spacings(jh.Shifted(jh.Weibull), lives).params
    assert_allclose(list(found.values()), [best[0], best[1], 12 - best[2]], 1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-3)])
def test_ranks_of_a_few_failures_among_very_many_units(dtype, tolerance):
    time, units = np.array([110, 250, 390, 480, 700, 820, 930, 1000.0]), 1e7
    data = jh.Lifetimes(time, time < 1000, weight=np.where(time < 1000, 1, units - 7))
    x, y = time[:7], -np.log1p(-(np.arange(1, 8) - 0.3) / (units + 0.4))
    rate = jh.fit_ranks(jh.Exponential, data, on="y", dtype=dtype).params["rate"]
    assert_allclose(rate, x @ y / (x @ x), tolerance)
