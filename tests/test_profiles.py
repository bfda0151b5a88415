import functools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import weibull_estimate
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz import Lifetimes, datasets

BLADE, CUT = datasets.main_rotor_blade(), stats.chi2.ppf(0.95, 1) / 2
FEW = Lifetimes([31, 142, 290, 365], [1, 1, 1, 0], weight=[1, 1, 1, 19997])


def weibull_loglik(data, shape, scale):
    z = shape * np.log(data.time / scale)
    return (data.weight * (data.event * (np.log(shape / data.time) + z) - np.exp(z))).sum()


@pytest.mark.parametrize("data", [BLADE, FEW], ids=["blade", "three in 20,000"])
def test_profile_limits_are_where_the_likelihood_has_fallen_by_the_cut(data):
    fit, e = jh.fit(jh.Weibull, data), -np.log(0.9)

    def drop(model_of):
        best = optimize.minimize_scalar(
            lambda x: -weibull_loglik(data, *model_of(np.exp(x))), (-0.5, 0)
        )
        return fit.loglik + best.fun

    for limit in jh.profile_interval(fit, "scale"):
        assert drop(lambda k, s=limit: (k, s)) == pytest.approx(CUT, abs=1e-6)
    lower, upper = jh.profile_interval(fit, b10, positive=True)
    assert lower < b10(fit.model) < upper
    for limit in (lower, upper):
        assert drop(lambda k, q=limit: (k, q / e ** (1 / k))) == pytest.approx(CUT, abs=1e-6)


def b10(model):
    return model.quantile(0.1)


def test_profile_at_an_edge_and_in_a_batch():
    times = np.array([[1, 1, 2, 3, 30.0], [2, 3, 4, 6, 9]])
    fit = jh.fit(jh.LinearHazard, times)
    lower, upper = jh.profile_interval(fit, "b")
    assert_allclose(lower, 0, atol=1e-15)
    for t, b, top in zip(times, upper, fit.loglik, strict=True):
        best = optimize.minimize_scalar(
            lambda a, t=t, b=b: (a * t + b * t**2 - np.log(a + 2 * b * t)).sum(),
            bounds=(0, 1),
            options={"xatol": 1e-12},
        )
        assert top + best.fun == pytest.approx(CUT, abs=1e-6)


def test_a_profile_that_never_falls_has_no_limit():
    times = stats.lomax.ppf((np.arange(20) + 0.5) / 20, 3)
    assert jh.profile_interval(jh.fit(jh.Lomax, times), "shape").upper == np.inf


def weibull_sets(count, units):
    lives = 100 * np.random.default_rng(0).weibull(2.0, (count, units))
    return Lifetimes(np.minimum(lives, 150.0), lives < 150)


def drop_at_survival(fit, age, survival):
    """How far the likelihood falls when the survival at that age is held."""

    def loss(log_shape):
        time, event, shape = fit.data.time, fit.data.event, np.exp(log_shape)
        z = np.log(-np.log(survival)) + shape * np.log(time / age)
        return -(event * (np.log(shape / time) + z) - np.exp(z)).sum()

    return fit.loglik + optimize.minimize_scalar(loss, bounds=(-3, 4), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("units", [8, 100])
def test_every_set_of_a_batch_gets_limits_for_its_survival(units):
    fits = jh.fit(jh.Weibull, weibull_sets(100, units))
    limits = np.array(jh.profile_interval(fits, lambda m: m.survival(30.0)))
    assert fits.ok.all()
    assert ((limits > 0) & (limits < 1)).all()
    drops = [[drop_at_survival(fits[i], 30.0, x) for x in limits[:, i]] for i in range(100)]
    assert_allclose(drops, CUT, atol=1e-4)


def test_a_positive_quantity_is_followed_until_it_underflows():
    fit = jh.fit(jh.Weibull, BLADE)
    near, far = fit.params["scale"] * np.array([20.0, 70.0])
    lower, _ = jh.profile_interval(fit, lambda m: m.survival(near), positive=True)
    assert lower < 1e-40
    assert drop_at_survival(fit, near, lower) == pytest.approx(CUT, abs=1e-4)
    assert drop_at_survival(fit, far, 1e-280) < CUT
    assert jh.profile_interval(fit, lambda m: m.survival(far), positive=True).lower == 0


def test_survival_before_the_estimated_origin_is_not_called_certain():
    times = 20 + stats.expon.ppf((np.arange(30) + 0.5) / 30, scale=80)
    fit = jh.fit(jh.Shifted(jh.Exponential), times)
    # With the rate profiled out, twice the drop is 2 n log(mean life from there / from the first).
    earliest = times.mean() - (times.mean() - times[0]) * np.exp(-np.log(0.05) / 30)
    assert_allclose(jh.profile_interval(fit, "origin"), [earliest, times[0]], 1e-6)
    assert jh.profile_interval(fit, lambda m: m.survival(earliest / 4)) == (1, 1)
    with pytest.warns(jh.FitWarning, match="not found"):
        lower, upper = jh.profile_interval(fit, lambda m: m.survival(earliest + 1))
    assert np.isnan(lower)
    assert upper == 1


def test_an_origin_is_never_given_a_limit_beyond_the_first_failure():
    times = 20 + 80 * np.random.default_rng(0).weibull(2.5, (12, 30))
    fits = jh.fit(jh.Shifted(jh.Weibull), times)
    upper = jh.profile_interval(fits, "origin", side="upper", level=0.975).upper
    found = upper < times.min(1)
    assert found.sum() > 6 and (upper <= times.min(1)).all()
    for t, origin, top in zip(times[found], upper[found], fits.loglik[found], strict=True):
        held = stats.weibull_min(*stats.weibull_min.fit(t, floc=origin))
        assert top - held.logpdf(t).sum() == pytest.approx(CUT, abs=1e-4)


def bathtub_loglik(time, event, early, random, wearout):
    left = 1 - wearout * time
    if left.min() <= 0:
        return -np.inf
    gap = np.sqrt(time * (random**2 * time + 4 * early * left))
    spent = (random * time + gap) / (2 * left)
    return (event * np.log(spent**2 / (time * gap)) - spent).sum()


def hjorth_loglik(time, event, delta, theta, beta):
    spent = delta * time**2 / 2 + theta * np.log1p(beta * time) / beta
    return (event * np.log(delta * time + theta / (1 + beta * time)) - spent).sum()


def highest(loglik, held, others):
    """By brute force: a fine grid of the two other parameters, and then a polish of its best."""

    def loss(logarithms):
        with np.errstate(all="ignore"):
            found = loglik(**held, **dict(zip(others, np.exp(logarithms), strict=True)))
        return np.inf if np.isnan(found) else -found

    ranges = [slice(-16, 1, 0.25), slice(-6, 1, 0.1)]
    start = optimize.brute(loss, ranges, finish=None)
    return -optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-8).fun


@pytest.mark.parametrize(
    ("model", "loglik", "name", "others", "places"),
    [
        # The lower limit lies on another branch of the profile than the estimate does.
        (jh.Bathtub(0.01, 0.1, 0.05), bathtub_loglik, "random", ("early", "wearout"), [3, 21, 100]),
        # The profile has a hump, over which a weak spring slips.
        (jh.Hjorth(0.02, 0.6, 2.0), hjorth_loglik, "beta", ("delta", "theta"), [2, 68, 87]),
    ],
    ids=["branches", "hump"],
)
def test_limits_are_those_of_the_highest_branch(model, loglik, name, others, places):
    lives = np.asarray(model.quantile(np.random.default_rng(1).uniform(size=(120, 40))), float)
    end = np.quantile(lives, 0.85)
    times, events = np.minimum(lives, end)[places], (lives < end)[places]
    fits = jh.fit(model, Lifetimes(times, events))
    for time, event, top, *limits in zip(
        times, events, fits.loglik, *jh.profile_interval(fits, name), strict=True
    ):
        of_set = functools.partial(loglik, time, event)
        for limit in limits:
            assert top - highest(of_set, {name: limit}, others) == pytest.approx(CUT, abs=1e-3)


def test_a_shape_that_is_likely_until_the_scale_underflows_has_a_limit_of_zero():
    rng = np.random.default_rng(0)
    entry = rng.uniform(40, 120, (300, 30))[:24]
    lives = 100 * ((entry / 100) ** 1.5 + rng.exponential(size=entry.shape)) ** (1 / 1.5)
    time, event = np.minimum(lives, entry + 40), lives < entry + 40
    with pytest.warns(jh.FitWarning, match="1 of 24 fits have no estimate"):
        fits = jh.fit(jh.Weibull, Lifetimes(time, event, entry=entry))
    lower = jh.profile_interval(fits, "shape").lower

    def drop(shape, i):
        exposure = (entry[i] ** shape * np.expm1(shape * np.log(time[i] / entry[i]))).sum() / shape
        log_hazards = np.log(event[i].sum() / exposure) + (shape - 1) * np.log(time[i])
        return fits.loglik[i] - (event[i] * (log_hazards - 1)).sum() - CUT

    for i in np.flatnonzero(fits.ok):
        bracket = 1e-9, fits.params["shape"][i]
        expected = optimize.brentq(drop, *bracket, i) if drop(1e-9, i) > 0 else 0
        assert lower[i] == pytest.approx(expected, abs=1e-5)
    assert 5 < (lower == 0).sum() < 20


@pytest.mark.exhaustive
def test_a_profile_under_jit():
    def limits(data):
        return jh.profile_interval(jh.fit(jh.Weibull, data), lambda m: m.survival(30.0))

    data = weibull_sets(1, 100)[0]
    with jax.enable_x64():
        found = np.array(jax.jit(limits)(data))
    drops = [drop_at_survival(jh.fit(jh.Weibull, data), 30.0, x) for x in found]
    assert_allclose(drops, CUT, atol=1e-4)


@pytest.mark.exhaustive
def test_a_spike_neither_hides_a_limit_nor_is_taken_for_one():
    def at_origin(t, origin):
        shape, scale = weibull_estimate(t - origin, np.ones(len(t), bool))
        return stats.weibull_min.logpdf(t, shape, origin, scale).sum()

    def at_shape(t, shape):
        ages = t[:, None] - t.min() * (1 - np.geomspace(1, 1e-9, 4000))
        scale = np.mean(ages**shape, 0) ** (1 / shape)
        return stats.weibull_min.logpdf(ages, shape, scale=scale).sum(0).max()

    lives = 50 + 100 * np.random.default_rng(3).weibull(2.5, (9, 20))
    with warnings.catch_warnings(action="ignore", category=jh.FitWarning):
        fits = jh.fit(jh.Shifted(jh.Weibull), lives)
    (shape, _), (_, origin) = (jh.profile_interval(fits, x) for x in ("shape", "origin"))
    assert 2 < (shape > 0).sum() < fits.ok.sum() - 1
    for i in np.flatnonzero(fits.ok):
        t, level = lives[i], fits.loglik[i] - CUT
        gaps = (t.min() - fits.params["origin"][i]) * np.geomspace(1, 1e-6, 60)
        if min(at_origin(t, t.min() - gap) for gap in gaps) > level:
            assert (shape[i], origin[i]) == (0, t.min())
        else:
            assert_allclose([at_shape(t, shape[i]), at_origin(t, origin[i])], level, atol=2e-3)
    with pytest.warns(jh.FitWarning, match="may be unbounded"):
        lower = jh.profile_interval(fits, lambda model: model.survival(100.0)).lower
    assert (lower[shape > 0] > 0).all()
