"""Acar's bathtub by likelihood and by least squares, beside a SciPy loop on the same objective."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import jaxhaz as jh

from .harness import bound, race, report
from .peers import Array

SETS, UNITS, COMPARED = 10_000, 50, 1_000
EXPONENTIALS = -np.log1p(-np.arange(1, UNITS + 1) / (UNITS + 1))


def _minus_loglik(c: Array, t: Array) -> float:
    left = 1 / t - c[2]
    cumulative = (c[1] + np.sqrt(c[1] ** 2 + 4 * c[0] * left)) / (2 * left)
    return (cumulative - np.log(cumulative**3 / (t**2 * (2 * c[0] + c[1] * cumulative)))).sum()


def _squares(c: Array, t: Array) -> float:
    return ((t - 1 / (c[0] / EXPONENTIALS**2 + c[1] / EXPONENTIALS + c[2])) ** 2).sum()


def _scipy(objective: Any, t: Array) -> float:
    """One bounded quasi-Newton search, on parameters scaled to the data."""
    t = np.sort(t)
    size = np.array([0.1 / t.mean(), 0.5 / t.mean(), 1 / t[-1]])
    limits = [(0, None), (1e-9, None), (0, 0.9999 if objective is _minus_loglik else None)]
    return optimize.minimize(lambda u: objective(u * size, t), [1, 1, 0.7], bounds=limits).fun


def bathtub() -> None:
    e = np.random.default_rng(0).exponential(size=(SETS, UNITS))
    times = 1 / (0.01 / e**2 + 0.105 / e + 0.05)
    for name, estimator, objective in [
        ("likelihood", jh.fit, _minus_loglik),
        ("least squares", jh.fit_quantiles, _squares),
    ]:
        with warnings.catch_warnings(action="ignore"):
            ours, theirs = race(
                partial(estimator, jh.Bathtub, times),
                lambda f=objective: [_scipy(f, t) for t in times[:COMPARED]],
                3,
            )
        found = np.stack(list(ours.result.params.values()), 1)[:COMPARED]
        values = np.array([objective(c, np.sort(t)) for c, t in zip(found, times, strict=False)])
        share = np.mean(values <= np.array(theirs.result) + 1e-8)
        work = f"10,000 bathtub fits of 50 by {name}"
        report(
            f"{work}, per fit",
            ours.seconds / SETS,
            "SciPy L-BFGS-B",
            theirs.seconds / COMPARED,
            100,
            ours.first,
        )
        bound("… optimum at least as good, of 1,000", f"{share:.1%}", "99.9%", share >= 0.999)


BENCHMARKS = [bathtub]
