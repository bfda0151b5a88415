"""`jaxhaz devices`: the same work on the default device and on the CPU."""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxhaz as jh

from .._model.parameters import Family, Parametric
from .._results.summary import Table


class _Written(jh.Model):
    k: float = jh.positive()
    s: float = jh.positive()

    def hazard(self, t: jax.Array) -> jax.Array:
        return self.k / self.s * (t / self.s) ** (self.k - 1)


def _timed(work: Callable[[], jh.Fit], device: object) -> tuple[np.ndarray, float]:
    with jax.default_device(device):
        work()
        start = time.perf_counter()
        return np.stack(list(work().params.values())), time.perf_counter() - start


def compare_devices(sets: int) -> bool:
    """Print the table, and say whether the answers agree."""
    rng = np.random.default_rng(0)
    lives, load = 100 * rng.weibull(1.5, (sets, 100)), rng.normal(size=(sets, 100))
    data = jh.Lifetimes(np.minimum(lives, 113), lives < 113, covariates={"load": load})
    jobs: dict[str, tuple[Family[Parametric], type | None]] = {
        "Weibull": (jh.Weibull, None),
        "Weibull in float32": (jh.Weibull, np.float32),
        "a written hazard": (_Written, None),
        "regression in float32": (jh.AcceleratedTime(jh.Weibull), np.float32),
    }
    own, cpu, rows = jax.local_devices()[0], jax.devices("cpu")[0], []
    for name, (family, dtype) in jobs.items():
        work = functools.partial(jh.fit, family, data, dtype=dtype)
        (ours, seconds), (theirs, cpu_seconds) = _timed(work, own), _timed(work, cpu)
        gap = np.max(np.abs(ours - theirs) / (1 + np.abs(theirs)))
        agrees = gap < (1e-7 if ours.dtype == np.float64 else 1e-3)
        rows.append(
            [name, f"{seconds:.4f}", f"{cpu_seconds:.4f}", f"{gap:.1e}", "yes" if agrees else "NO"]
        )
    header = ["fits", f"seconds on {own.platform}", "seconds on cpu", "greatest gap", "agree"]
    notes = ["JAX finds no accelerator, so both columns are the CPU."] * (own.platform == "cpu")
    print(Table(header, rows, f"{sets} data sets of 100 units, on {own.device_kind}", notes))
    return all(row[-1] == "yes" for row in rows)
