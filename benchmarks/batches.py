"""Many data sets at once, from NumPy arrays to estimates and covariances."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.testing import assert_allclose

import jaxhaz as jh

from . import peers
from .harness import race, report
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


BENCHMARKS = [weibull]
