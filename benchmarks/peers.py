"""The same fits by other hands. Each returns the parameters in jaxhaz's order."""

from typing import Any

import numpy as np
from survival import regression

Array = Any


def censored_weibull(sets: int, units: int, seed: int = 0) -> tuple[Array, Array]:
    """Shape 1.5 and scale 100, with 30% censored at random."""
    rng = np.random.default_rng(seed)
    lives, limits = (100 * rng.weibull(1.5, (sets, units)) for _ in range(2))
    limits *= (7 / 3) ** (1 / 1.5)
    return np.minimum(lives, limits), lives <= limits


def rust(times: Array, status: Array, law: str = "weibull", upper: Array = None) -> Array:
    """`survreg_fit` on each row. Its status codes: 0 running, 1 exact, 2 left, 3 interval."""
    distribution = regression.SurvregDistribution(law)
    ones, status = np.ones((times.shape[1], 1)), status.astype(np.int32)
    found = np.empty((len(times), 2))
    for i in range(len(times)):
        data = regression.SurvregData(
            times[i], status[i], ones, None if upper is None else upper[i]
        )
        found[i] = regression.survreg_fit(data, distribution).coefficients
    location, spread = found[:, 0], np.exp(found[:, 1])
    return np.stack([location, spread] if law == "lognormal" else [1 / spread, np.exp(location)], 1)


def numpy_weibull(times: Array, events: Array) -> Array:
    """Newton's method on the profile likelihood, in blocks that stay in cache. No covariance."""
    found = []
    for first in range(0, len(times), 250):
        t, failed = times[first : first + 250], events[first : first + 250]
        x = np.log(t)
        top = x.max(1, keepdims=True)
        x -= top
        squares, failures = x * x, failed.sum(1)
        mean, shape = np.einsum("ij,ij->i", x, failed) / failures, 1.28 / x.std(1)
        while True:
            tilted = np.exp(shape[:, None] * x)
            mass = tilted.sum(1)
            m1, m2 = (np.einsum("ij,ij->i", tilted, y) / mass for y in (x, squares))
            step = (1 / shape + mean - m1) / (1 / shape**2 + m2 - m1**2)
            if np.abs(step / shape).max() < 1e-7:
                break
            shape = np.maximum(shape + step, shape / 2)
        found.append(np.stack([shape, np.exp(top[:, 0]) * (mass / failures) ** (1 / shape)], 1))
    return np.concatenate(found)


def lifelines_weibull(times: Array, events: Array) -> Array:
    from lifelines import WeibullFitter

    fits = (WeibullFitter().fit(t, e) for t, e in zip(times, events, strict=True))
    return np.array([[fit.rho_, fit.lambda_] for fit in fits])


def surpyval_weibull(times: Array, events: Array) -> Array:
    from surpyval import Weibull

    return np.array(
        [Weibull.fit(t, c=1 - e).params[::-1] for t, e in zip(times, events, strict=True)]
    )


def scipy_weibull(times: Array, events: Array) -> Array:
    from scipy import stats

    sets = (stats.CensoredData.right_censored(t, ~e) for t, e in zip(times, events, strict=True))
    return np.array([stats.weibull_min.fit(data, floc=0)[::2] for data in sets])


def _each(fit: Any) -> Any:
    return lambda times, events: np.array([fit(t, e) for t, e in zip(times, events, strict=True)])


def _scipy_gamma(t: Array, e: Array) -> Array:
    from scipy import stats

    return stats.gamma.fit(stats.CensoredData.right_censored(t, ~e), floc=0)[::2]


def _surpyval_gamma(t: Array, e: Array) -> Array:
    from surpyval import Gamma

    shape, rate = Gamma.fit(t, c=1 - e).params
    return shape, 1 / rate


def _reliability_gamma(t: Array, e: Array) -> Array:
    from reliability.Fitters import Fit_Gamma_2P

    fit = Fit_Gamma_2P(t[e], t[~e], show_probability_plot=False, print_results=False)
    return fit.beta, fit.alpha


GAMMA = {
    "SciPy": _each(_scipy_gamma),
    "surpyval": _each(_surpyval_gamma),
    "reliability": _each(_reliability_gamma),
}
