"""One data set: small, large, with covariates, and resampled."""

from functools import partial

import numpy as np
import pandas as pd
import surpyval
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose
from survival import regression as rust

import jaxhaz as jh

from . import peers
from .batches import fitted
from .harness import clock, measure, race, report


def one_set() -> None:
    for units, name, peer, target, tolerance in [
        (100, "lifelines", peers.lifelines_weibull, 50, 1e-3),
        (1_000_000, "Rust `survreg_fit`", peers.rust, 5, 1e-6),
    ]:
        times, events = peers.censored_weibull(1, units)
        ours = partial(fitted, jh.Weibull, partial(jh.Lifetimes, times[0], events[0]))
        a, b = race(ours, partial(peer, times, events))
        assert_allclose(a.result, b.result[0], tolerance)
        report(f"One Weibull fit of {units:,} units", a.seconds, name, b.seconds, target, a.first)


def regression() -> None:
    x = np.random.default_rng(1).normal(size=(100_000, 10))
    (times,), (events,) = peers.censored_weibull(1, len(x))
    times *= np.exp(x @ np.linspace(-0.5, 0.5, 10))
    design, frame = (
        np.c_[np.ones(len(x)), x],
        pd.DataFrame(x).add_prefix("x").assign(t=times, e=events),
    )
    family = jh.Regression(jh.Weibull, scale=None)
    ours = partial(fitted, family, partial(jh.Lifetimes, times, events, covariates=x))

    def by_rust() -> peers.Array:
        data = rust.SurvregData(times, events.astype(np.int32), design)
        return rust.survreg_fit(data, rust.SurvregDistribution("weibull")).coefficients[1:-1]

    def by_lifelines() -> peers.Array:
        return WeibullAFTFitter().fit(frame, "t", "e").params_["lambda_"].drop("Intercept")

    for name, peer, target, rounds in [
        ("Rust `survreg_fit`", by_rust, 1, 5),
        ("lifelines", by_lifelines, 10, 1),
    ]:
        a, b = race(ours, peer, rounds)
        assert_allclose(a.result[2:], b.result, atol=1e-7 if peer is by_rust else 1e-4)
        report(
            "Weibull regression, 100,000 units, 10 covariates",
            a.seconds,
            name,
            b.seconds,
            target,
            a.first * (peer is by_rust),
        )


def bootstrap() -> None:
    (times,), (events,) = peers.censored_weibull(1, 100)
    ours = measure(
        lambda: jh.bootstrap(
            jh.fit(jh.Weibull, jh.Lifetimes(times, events)), 2000, method="parametric"
        )
    )
    fit = surpyval.Weibull.fit(times, c=1 - events)
    limits, seconds = clock(
        lambda: fit.param_cb("beta", method="bootstrap", n_boot=2000, random_state=0)
    )
    assert_allclose(ours.result.confint()["shape"], limits, 0.08)  # Other draws, and BCa limits.
    report(
        "Parametric bootstrap, 2,000 resamples of 100",
        ours.seconds,
        "surpyval",
        seconds,
        100,
        ours.first,
    )


BENCHMARKS = [one_set, regression, bootstrap]
