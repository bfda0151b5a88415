"""Drawing, and drawing and fitting."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxhaz as jh

from . import peers
from .harness import bound, measure, peak_memory, race, report

STUDY = "jh.sweep(jh.Weibull(1.5, 100.0), sizes=50, replications={})"


def sweep() -> None:
    def by_rust() -> peers.Array:
        times = 100 * np.random.default_rng(0).weibull(1.5, (10_000, 50))
        return peers.rust(times, np.ones(times.shape))

    ours = measure(lambda: jh.sweep(jh.Weibull(1.5, 100.0), sizes=50, replications=10**6), 3)
    theirs = measure(by_rust, 3)
    assert_allclose(ours.result.to_frame()["mean"], theirs.result.mean(0), 5e-3)
    report(
        "A million Weibull replications of 50, each",
        ours.seconds / 1e6,
        "NumPy draws and Rust",
        theirs.seconds / 1e4,
        15,
        ours.first,
    )
    less, more = (peak_memory(STUDY.format(count)) / 2**20 for count in (10**6, 10**7))
    bound(
        "… peak memory, then at ten million",
        f"{less:.0f}, {more:.0f} MiB",
        "1 GiB, within 10%",
        less < 1024 and more < 1.1 * less,
    )


def draws() -> None:
    model, rng, count = jh.Bathtub(0.01, 0.1, 0.05), np.random.default_rng(0), 10**7
    with jax.enable_x64(True):
        a, b = race(
            lambda: np.asarray(model.sample(jax.random.key(0), count)),
            lambda: rng.weibull(1.5, count),
            3,
        )
    assert_allclose(a.result.mean(), model.mean(), 2e-3)
    report(
        "Ten million bathtub draws", a.seconds, "NumPy's Weibull generator", b.seconds, 1, a.first
    )


BENCHMARKS = [sweep, draws]
