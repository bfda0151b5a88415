"""A quick, seeded part of benchmarks/stress.py."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxhaz as jh
from benchmarks.scenarios import RoughLomax
from benchmarks.stress import trial

pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.filterwarnings("ignore::jaxhaz.FitWarning", "ignore::RuntimeWarning"),
]


def inspected(failed, running):
    return jh.Lifetimes.between([0] * len(failed) + running, failed + [np.inf] * len(running))


@pytest.mark.parametrize("name", ["Weibull", "Bathtub"])
def test_no_fit_is_silently_wrong(name):
    found = trial(name, 256, 64, 6)
    assert found["ok"].mean() > 0.85
    for fault in list(found)[3:]:
        assert not found[fault].any(), fault


@pytest.mark.parametrize(("family", "shape"), [(RoughLomax, 3.0), (jh.TruncatedNormal, 0.4)])
def test_an_asymptote_never_passes_for_a_maximum(family, shape):
    """Lomax needs a spread above the mean, and the truncated normal one below it."""
    times = np.random.default_rng(0).weibull(shape, (64, 60))
    assert ((times.std(1) > times.mean(1)) == (shape < 1)).all()
    assert (jh.fit(family, times).status == jh.Status.NO_SOLUTION).all()


@pytest.mark.parametrize("unit", [1e-7, 1e8])
def test_rounding_in_a_users_formula_hides_no_maximum(unit):
    """Far out its H rounds to 0 and its hazard does not, so the likelihood seems unbounded."""
    times = np.random.default_rng(0).pareto(0.7, (64, 60))
    event = np.arange(60) < np.full((64, 1), 20)
    fit = jh.fit(RoughLomax, jh.Lifetimes(unit * times, event))

    def profile(log_scale, t):
        spent = np.log1p(t / np.exp(log_scale))
        return 20 * (np.log(spent.sum() / 20) + log_scale) + spent[:20].sum()

    scales = [optimize.minimize_scalar(profile, (-1, 0), args=(t,), tol=1e-9).x for t in times]
    scales = np.where(np.array(scales) < 15, np.exp(scales), np.nan)  # One set has no maximum.
    np.testing.assert_allclose(fit.params["scale"], unit * scales, 1e-5)


def test_a_shallow_maximum_far_from_the_data_is_no_asymptote():
    """One inspection each, at either of two ages: the Weibull passes through both shares."""
    failed = np.array([1020, 1030, 1050])
    counts = np.stack(np.broadcast_arrays(1000, 9000, failed, 10_000 - failed), 1)
    data = jh.Lifetimes.between([0, 1, 0, np.e], [1, np.inf, np.e, np.inf], weight=counts)
    early, late = np.log(-np.log1p(-0.1)), np.log(-np.log1p(-failed / 10_000))
    fit = jh.fit(jh.Weibull, data)
    np.testing.assert_allclose(fit.params["shape"], late - early, 1e-6)
    np.testing.assert_allclose(np.log(fit.params["scale"]), early / (early - late), 1e-6)


def test_a_spline_reaches_a_steep_maximum():
    """Its likelihood is concave in the coefficients, so any search in them will do as a check."""
    data = jh.Lifetimes([2.82, 2.84, 2.84], [1, 1, 0], weight=[1, 1, 8])

    def loss(x):
        return -jh.log_likelihood(jh.RoystonParmar([1, 4, 12], x[0], np.abs(x[1:])), data).sum()

    best = optimize.minimize(loss, [-200, 200, 200], method="Nelder-Mead", tol=1e-7)
    assert jh.fit(jh.RoystonParmar([1, 4, 12]), data).loglik == pytest.approx(-best.fun, abs=1e-6)


def test_the_end_of_a_level_ridge_is_no_maximum():
    """Every inspection is past both edges, so only a sum of the first two rates is known."""
    data = jh.Lifetimes.between([0, 27, 110], [27, 55, 138], weight=[8, 3, 1])
    starts = jh.PiecewiseExponential([2, 5], [np.linspace(0.05, 0.5, 16), 0.0, 0.05])
    assert (jh.fit(starts, data).status == jh.Status.NO_SOLUTION).all()


def test_an_interval_that_opens_on_no_hazard_has_its_slope(x64):
    def loglik(rate):
        model = jh.PiecewiseExponential([2], [rate, 0.5])
        return jh.log_likelihood(model, jh.Lifetimes.between([1.0], [3.0])).sum()

    # The chance is exp(-rate) - exp(-2 rate - 0.5).
    assert jax.grad(loglik)(0.0) == pytest.approx(1 / np.expm1(0.5) - 1)


def test_a_local_maximum_below_a_limit_of_the_family_is_refused():
    t = np.array([0.275, 0.4312, 0.7938, 0.9666, 0.9967, 1.003, 1.038, 1.128, 1.135, 1.318])
    local = optimize.minimize(lambda x: stats.gengamma.nnlf([*x[:2], 0, x[2]], t), [0.15, 15, 1.2])
    power_law = stats.powerlaw.nnlf([-1 / np.log(t / t.max()).mean(), 0, t.max()], t)
    assert local.success and power_law < local.fun
    with pytest.raises(jh.FitError, match="no single maximum"):
        jh.fit(jh.GeneralizedGamma, t)


def test_a_local_maximum_below_the_power_law_is_refused():
    t = np.array([0.0006182, 0.003771, 0.006189, 0.0182, 0.02193, 0.03187, 0.04078, 0.06529,
                  0.1915, 0.2183, 0.6226, 0.6763, 0.971, 1.029, 1.151, 1.558, 2.66, 3.397, 7.016,
                  8.556, 13.58, 18.31, 21.81, 27.51, 42.42, 55.73])  # fmt: skip
    local = optimize.minimize(lambda x: stats.exponweib.nnlf([*x[:2], 0, x[2]], t), [0.9, 0.4, 4])
    power_law = stats.powerlaw.nnlf([-1 / np.log(t / t.max()).mean(), 0, t.max()], t)
    assert np.abs(local.jac).max() < 1e-3 and power_law < local.fun
    with pytest.raises(jh.FitError, match="no single maximum"):
        jh.fit(jh.ExponentiatedWeibull, t)


def acar_gamma_loss(values, t, failed):
    """With X found by bisection, and the density from the slope of log T in log X."""
    rate, alpha, beta, gamma = values
    low, high = np.full((2, len(t)), [[-60.0], [60.0]])
    for _ in range(60):
        x = np.exp(middle := (low + high) / 2)
        above = alpha * x**2 / (1 + alpha * x) / (1 + beta * x) ** gamma > t
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    slope = 1 + 1 / (1 + alpha * x) - gamma * beta * x / (1 + beta * x)
    return (rate * x - failed * np.log(rate * x / t / slope)).sum()


def test_both_sides_of_the_fold_are_searched():
    x = np.random.default_rng(0).exponential(10, (2, 1000, 100))[:, [351, 637]]
    x[1] *= 7 / 3
    lives, limits = 2 * x**2 / (1 + 2 * x) / (1 + 0.1 * x) ** 0.8
    t, failed = np.minimum(lives, limits), lives <= limits

    def best(i, start):
        loss = lambda u: acar_gamma_loss(np.exp(u), t[i], failed[i])  # noqa: E731
        bounds = [(-25, 25)] * 3 + [(-5, 0)]
        return optimize.minimize(loss, np.log(start), method="Nelder-Mead", bounds=bounds, tol=1e-9)

    fit = jh.fit(jh.AcarGammaBathtub, jh.Lifetimes(t, failed))
    near, far = best(0, [0.1, 2, 0.1, 0.8]), best(0, [0.004, 0.006, 0.5, 0.7])
    assert far.fun < near.fun - 0.1
    assert fit.loglik[0] == pytest.approx(-far.fun, abs=1e-6)
    near, endless = best(1, [0.1, 2, 0.1, 0.8]), best(1, [1e-8, 1e-8, 1, 0.8])
    assert endless.fun < near.fun - 0.1
    assert fit.status[1] == jh.Status.NO_SOLUTION


def test_a_local_maximum_below_a_step_is_refused():
    """If 7 in 11 fail at 0.4 and the rest never, the log-likelihood is -7.21. The best with no
    step, where none is cured, is -7.63."""
    failed = [0.4778, 0.8743, 0.9683, 1.403, 1.524, 1.914, 1.951]
    running = [0.07918, 0.2893, 0.8914, 1, 1.222, 1.463]
    with pytest.raises(jh.FitError, match="no single maximum"):
        jh.fit(jh.Cured(jh.Weibull), inspected(failed, running))


def test_a_likelihood_of_one_is_no_maximum():
    data = jh.Lifetimes.between([0.16, 0.3, 1.5, 0, 0], [np.inf, np.inf, np.inf, 3.9, 5.3])
    with pytest.raises(jh.FitError, match="one instant"):
        jh.fit(jh.ModifiedWeibull(1e4, 2.0, 0.0), data)


def test_a_likelihood_of_one_after_late_entry_is_no_maximum():
    """Each unit fails in its first interval, which is certain if the law ends before both."""
    entry = np.array([8.527901916437546, 12.846328041539653])
    for unit in (1, 3.7):
        data = jh.Lifetimes.between(unit * entry, unit * (entry + 3.7), entry=unit * entry)
        with pytest.raises(jh.FitError, match="no single maximum"):
            jh.fit(jh.Cured(jh.Weibull(28.6, unit * 8.46), 0.0), data)


def test_a_scale_that_is_about_to_overflow_is_no_estimate():
    """One early failure and no more: the likelihood rises as the shape falls to 0."""
    data = inspected([3.9e-5], list(np.linspace(1.3e-4, 8.7e-4, 29)))
    with pytest.raises(jh.FitError, match="no single maximum"):
        jh.fit(jh.Shifted(jh.Weibull), data)


def test_a_local_maximum_below_a_wall_is_refused():
    """A constant hazard with a wall at 85 has log-likelihood -9.50; a local maximum, -10.01."""
    failed = [43.15, 50.77, 58.01, 73.69, 75.49, 87.06, 102.6, 103.5, 125.9, 132.6, 134.2]
    running = [3.04, 3.53, 4.31, 14.92, 20.08, 23.55, 23.77, 44.49, 54.41, 54.61, 57.02, 58.71,
               62.72, 70.62, 83.48]  # fmt: skip
    with pytest.raises(jh.FitError, match="no single maximum"):
        jh.fit(jh.GompertzMakeham, inspected(failed, running))


def test_a_local_maximum_below_a_component_that_steps_is_refused():
    """With the Weibull a step at 76.4, the log-likelihood is -7.55; a local maximum has -8.43."""
    failed = [76.63, 84.28, 100, 101.2, 101.7]
    running = [34.46, 35.13, 37.85, 39.18, 40.06, 40.75, 51.88, 52.17, 56.21, 58.9, 66.84, 67.93,
               75.61, 76.19, 82.11, 86.88, 90.72, 91.91, 96.95, 98.91]  # fmt: skip
    with pytest.raises(jh.FitError, match="no single maximum"):
        jh.fit(jh.Parallel(jh.Exponential, jh.Weibull), inspected(failed, running))


def test_a_local_maximum_below_a_corner_is_refused():
    failed = [118.9, 152.6, 157.4, 170.5, 188.8, 207.4, 218.9, 248, 263.3, 286.4, 307.6, 333.2,
              333.2, 337.9, 339.9, 368, 374.1, 377.5, 387, 392, 418.9, 419.5, 422]  # fmt: skip
    running = [87.64, 107.4, 147]

    def loglik(shape, scale, origin):
        law = stats.weibull_min(shape, origin, scale)
        return law.logcdf(failed).sum() + law.logsf(running).sum()

    smooth = optimize.minimize(lambda x: -loglik(*x), [1.7, 46, 87.5])
    assert smooth.success and -smooth.fun < loglik(0.68, 15.1, 107.4) - 0.1
    with pytest.raises(jh.FitError, match="did not converge"):
        jh.fit(jh.Shifted(jh.Weibull), inspected(failed, running))
