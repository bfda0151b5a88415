"""Shape-constrained hazards, beside NumPy's sort and SciPy's isotonic regression."""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxhaz as jh

from .harness import bound, measure, peak_memory, race, report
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
    limit = 10 * np.log(1e7) / np.log(1e6)
    for name in ("increasing_hazard", "u_shaped_hazard"):
        samples = [np.random.default_rng(0).weibull(2, 10**power) for power in (6, 7)]
        small, large = (measure(partial(getattr(jh, name), t)).seconds for t in samples)
        program = f"jh.{name}(np.random.default_rng(0).weibull(2, {{}}))"
        empty, less, more = (peak_memory(program.format(10**power)) for power in (5, 6, 7))
        a, b = (less - empty) / 9e5, (more - empty) / 99e5
        figure = f"{large / small:.1f} times; {a:.0f}, then {b:.0f} bytes a unit"
        bound(
            f"`{name}`, 1 to 10 million units",
            figure,
            f"n log n ({limit:.1f})",
            large / small <= limit,
        )


BENCHMARKS = [monotone, monotone_growth]
