"""Running statistics of a sweep, in memory that does not grow."""

from math import comb

import numpy as np

from .._data.status import Status
from .._numerics.sums import added
from .._numerics.types import Array

# A tally's last axis. Checkpoints store it, so its order is part of their format.
_FIELDS = (
    "finite", "mean", "m2", "m3", "m4", "truth", "infinite", "missing", "intervals", "covered",
    *(status.name.lower() for status in Status),
)  # fmt: skip
WIDTH = len(_FIELDS)


def tally(readings: np.ndarray) -> np.ndarray:
    """From readings of shape (replications, quantities, 5)."""
    value, truth, lower, upper, status = np.ascontiguousarray(readings.T, float)
    finite = np.isfinite(value)
    count = finite.sum(1)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.where(finite, value, 0).sum(1) / np.maximum(count, 1)
        d = np.where(finite, value - mean[:, None], 0)
        squares = d * d
        powers = [squares.sum(1), (squares * d).sum(1), (squares * squares).sum(1)]
    flags = [np.isinf(value), np.isnan(value), (lower <= upper) & ~np.isnan(truth)]
    flags += [(lower <= truth) & (truth <= upper), *(status == int(code) for code in Status)]
    return np.stack([count, mean, *powers, truth[:, 0], *(flag.sum(1) for flag in flags)], 1)


def rejections(readings: np.ndarray) -> np.ndarray:
    """For each quantity: the intervals that leave out 0, all intervals, and all readings."""
    lower, upper = np.ascontiguousarray(readings.T[2:4])
    counts = ((lower > 0) | (upper < 0)).sum(1), (lower <= upper).sum(1), np.ones_like(lower).sum(1)
    return np.stack(counts, 1)


def power(counts: np.ndarray) -> dict[str, np.ndarray]:
    """A replication with no interval does not reject."""
    rejected, intervals, replications = counts.T
    share = rejected / np.where(intervals > 0, replications, np.nan)
    return {
        "power": share,
        "power_stderr": np.sqrt(share * (1 - share) / np.maximum(replications, 1)),
    }


def _about(part: np.ndarray, centre: np.ndarray, power: int) -> Array:
    """The sum of (value - centre)^power."""
    sums = [part[..., 0], np.zeros(()), part[..., 2], part[..., 3], part[..., 4]]
    offset = part[..., 1] - centre
    return added(comb(power, k) * sums[k] * offset ** (power - k) for k in range(power + 1))


def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    both = old + new
    with np.errstate(over="ignore", invalid="ignore"):
        both[:, 1] = old[:, 1] + (new[:, 1] - old[:, 1]) * new[:, 0] / np.maximum(both[:, 0], 1)
        for power in (2, 3, 4):
            both[:, power] = _about(old, both[:, 1], power) + _about(new, both[:, 1], power)
    both[:, 5] = new[:, 5]
    return both


def statistics(tallies: np.ndarray) -> dict[str, np.ndarray]:
    """Each statistic over the finite estimates, its Monte Carlo error, and all the counts."""
    f = dict(zip(_FIELDS, np.moveaxis(tallies, -1, 0), strict=True))
    with np.errstate(all="ignore"):
        n = np.where(f["finite"] > 0, f["finite"], np.nan)
        mean, variance = f["mean"] + 0 * n, f["m2"] / (n - 1)
        mse, coverage = _about(tallies, f["truth"], 2) / n, f["covered"] / f["intervals"]
        return {
            "truth": f["truth"],
            "mean": mean,
            "bias": mean - f["truth"],
            "bias_stderr": np.sqrt(variance / n),
            "variance": variance,
            "variance_stderr": np.sqrt((f["m4"] / n - variance**2 * (n - 3) / (n - 1)) / n),
            "mse": mse,
            "mse_stderr": np.sqrt(
                np.maximum(_about(tallies, f["truth"], 4) / n - mse**2, 0) / (n - 1)
            ),
            "coverage": coverage,
            "coverage_stderr": np.sqrt(coverage * (1 - coverage) / f["intervals"]),
            **{name: f[name].astype(int) for name in ("finite", *_FIELDS[6:]) if name != "covered"},
        }
