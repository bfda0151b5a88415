"""Many data sets at once, from NumPy arrays to estimates and covariances."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.testing import assert_allclose

import jaxhaz as jh

from . import peers
from .harness import bound, measure, peak_memory, race, report
from .peers import Array


def fitted(family: Any, make: Callable[[], jh.Lifetimes], dtype: Any = None) -> Array:
    fit = jh.fit(family, make(), dtype=dtype)
    assert np.all(fit.ok) and np.isfinite(fit.covariance).all()
    return np.stack(list(fit.params.values()), -1)


def weibull() -> None:
    times, events = peers.censored_weibull(10_000, 100)
    ours = partial(fitted, jh.Weibull, partial(jh.Lifetimes, times, events))
    for name, peer, count, tolerance, target in [
        ("Rust `survreg_fit`", peers.rust, 10_000, 1e-6, 30),
        ("hand-vectorised NumPy", peers.numpy_weibull, 10_000, 1e-6, 1),
        ("lifelines", peers.lifelines_weibull, 10, 1e-3, None),
        ("surpyval", peers.surpyval_weibull, 10, 1e-3, None),
        ("SciPy", peers.scipy_weibull, 10, 1e-3, None),
    ]:
        a, b = race(ours, partial(peer, times[:count], events[:count]))
        assert_allclose(a.result[:count], b.result, tolerance)
        first = a.first if peer is peers.rust else 0
        report(
            "10,000 Weibull fits of 100, per fit",
            a.seconds / 1e4,
            name,
            b.seconds / count,
            target,
            first,
        )


def longer_sets() -> None:
    for count, size in (5000, 150), (1000, 2000):
        times, events = peers.censored_weibull(count, size)
        ours = partial(fitted, jh.Weibull, partial(jh.Lifetimes, times, events))
        a, b = race(ours, partial(peers.rust, times, events), 3)
        assert_allclose(a.result, b.result, 1e-6)
        work = f"{count:,} Weibull fits of {size:,}, per fit"
        report(work, a.seconds / count, "Rust `survreg_fit`", b.seconds / count, None, a.first)


def other_families() -> None:
    times, events = peers.censored_weibull(10_000, 100)
    lower = np.where(events, np.floor(times / 20) * 20, times)
    upper = np.where(events, lower + 20, np.inf)
    codes, left = np.where(events, np.where(lower > 0, 3, 2), 0), np.where(lower > 0, lower, upper)
    exact = partial(jh.Lifetimes, times, events)
    for name, family, make, peer in [
        ("lognormal", jh.LogNormal, exact, partial(peers.rust, times, events, "lognormal")),
        ("log-logistic", jh.LogLogistic, exact, partial(peers.rust, times, events, "loglogistic")),
        (
            "interval-censored Weibull",
            jh.Weibull,
            partial(jh.Lifetimes.between, lower, upper),
            partial(peers.rust, left, codes, upper=np.where(codes == 3, upper, left)),
        ),
    ]:
        a, b = race(partial(fitted, family, make), peer, 3)
        assert_allclose(a.result, b.result, 1e-5)
        report(
            f"10,000 {name} fits of 100, per fit",
            a.seconds / 1e4,
            "Rust `survreg_fit`",
            b.seconds / 1e4,
            10,
            a.first,
        )


def single_precision() -> None:
    times, events = peers.censored_weibull(10_000, 100)
    for family in (jh.Weibull, jh.LogNormal):
        a, b = race(
            *(
                partial(fitted, family, partial(jh.Lifetimes, times.astype(x), events), x)
                for x in (np.float32, np.float64)
            )
        )
        assert_allclose(a.result, b.result, 1e-4)
        report(
            f"10,000 {family.__name__} fits in float32, per fit",
            a.seconds / 1e4,
            "the same in float64",
            b.seconds / 1e4,
            None,
            a.first,
        )


def gamma() -> None:
    times, events = peers.censored_weibull(2_000, 100)
    ours = measure(partial(fitted, jh.Gamma, partial(jh.Lifetimes, times, events)), 3)
    others = {
        name: measure(partial(peer, times[:10], events[:10]), 1)
        for name, peer in peers.GAMMA.items()
    }
    for other in others.values():
        assert_allclose(ours.result[:10], other.result, 2e-3)
    name = min(others, key=lambda name: others[name].seconds)
    report(
        "2,000 censored gamma fits of 100, per fit",
        ours.seconds / 2e3,
        f"{name}, the fastest of {len(others)}",
        others[name].seconds / 10,
        100,
        ours.first,
    )


def unequal() -> None:
    small, large = (
        jh.Lifetimes(*peers.censored_weibull(*shape)) for shape in ((10_000, 20), (1, 100_000))
    )
    batch = jh.Lifetimes.stack([*small, large[0]])
    a, b = race(
        partial(fitted, jh.Weibull, lambda: batch),
        lambda: [fitted(jh.Weibull, lambda x=x: x) for x in (small, large)],
    )
    assert_allclose(a.result, np.concatenate(b.result))
    report(
        "10,000 sets of 20 stacked with one of 100,000", a.seconds, "the two apart", b.seconds, 0.8
    )


def growth() -> None:
    program = "jh.fit(jh.Weibull, np.random.default_rng(0).weibull(2, {}))"
    for name, shapes in {
        "data sets": [(10**4, 100), (10**5, 100)],
        "units": [(1, 10**6), (1, 10**7)],
    }.items():
        less, more = (
            partial(fitted, jh.Weibull, partial(jh.Lifetimes, *peers.censored_weibull(*x)))
            for x in shapes
        )
        a, b = race(less, more, 3)
        memory = np.diff([peak_memory(program.format(shape)) for shape in shapes])[0] / 9e6
        ratio = b.seconds / a.seconds
        bound(
            f"Ten times the {name}, from a million rows",
            f"{ratio:.1f} times; {memory:.0f} bytes a row",
            "12",
            ratio <= 12,
        )


BENCHMARKS = [weibull, longer_sets, other_families, single_precision, gamma, unequal, growth]
