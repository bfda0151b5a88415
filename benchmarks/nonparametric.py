"""Shape-constrained hazards, beside NumPy's sort and SciPy's isotonic regression."""

from functools import partial
from typing import Any

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxhaz as jh

from .harness import bound, line, measure, peak_memory, race, report
from .peers import Array


def _scipy(t: Array) -> tuple[Array, Array]:
    t = np.sort(t)
    exposure = np.arange(len(t) - 1, 0, -1) * np.diff(t)
    return t, isotonic_regression(1 / exposure, weights=exposure).x


def monotone() -> None:
    rng = np.random.default_rng(0)
    large, many = rng.weibull(2, 1_000_000), rng.weibull(2, (10_000, 100))
    a, b = race(partial(jh.increasing_hazard, large), partial(_scipy, large))
    assert_allclose(a.result.hazard(b.result[0][:-1]), b.result[1], 1e-8)
    report(
        "Increasing hazard, 1,000,000 units", a.seconds, "sort and SciPy", b.seconds, 1 / 3, a.first
    )
    a, b = race(partial(jh.increasing_hazard, many), lambda: [_scipy(t) for t in many])
    for i in range(0, 10_000, 50):
        assert_allclose(a.result[i].hazard(b.result[i][0][:-1]), b.result[i][1], 1e-8)
    report(
        "Increasing hazard, 10,000 samples of 100",
        a.seconds,
        "the same in a loop",
        b.seconds,
        1,
        a.first,
    )


def monotone_growth() -> None:
    samples = [np.random.default_rng(0).weibull(2, 10**power) for power in (5, 6, 7)]

    def growth(work: Any) -> Array:
        seconds = np.array([measure(partial(work, t), 3).seconds for t in samples])
        return seconds[1:] / seconds[:-1]

    first, second = growth(_scipy)
    limit = 100 * np.log(1e7) / np.log(1e5)
    line(
        "Sort and SciPy: 10⁵, 10⁶, 10⁷ units",
        "",
        "",
        "",
        f"{first:.1f}, then {second:.1f} times",
        "",
        "",
    )
    for name in ("increasing_hazard", "u_shaped_hazard"):
        first, second = growth(getattr(jh, name))
        program = f"jh.{name}(np.random.default_rng(0).weibull(2, {{}}))"
        a, b = np.diff([peak_memory(program.format(len(t))) for t in samples]) / (9e5, 9e6)
        figure = f"{first:.1f}, then {second:.1f} times; {a:.0f}, then {b:.0f} bytes a unit"
        bound(
            f"`{name}`, the same sizes",
            figure,
            f"n log n ({limit:.0f} in all)",
            first * second <= limit,
        )


BENCHMARKS = [monotone, monotone_growth]
