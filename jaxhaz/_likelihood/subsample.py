"""A fixed number of rows that stand for a data set, so that one program finds starts for all."""

import jax
import numpy as np

from .._numerics.types import Array, Pair
from .rows import Rows, sketch

_EXTREMES = 4


def _without(places: Array, unwanted: Array) -> Array:
    """Both are in order, so this need not look at every place."""
    found = np.searchsorted(places, unwanted)
    inside = found < len(places)
    return np.delete(places, found[inside][places[found[inside]] == unwanted[inside]])


def _systematic(places: Array, weight: Array, count: int) -> Pair:
    """So many of the places, at even steps of the cumulative weight, and their equal weights."""
    shares, whole = (np.arange(count) + 0.5) / max(count, 1), weight.sum(dtype=float)
    if weight.min() == weight.max():
        chosen = (shares * len(places)).astype(int)
    else:
        chosen = np.searchsorted(np.cumsum(weight, dtype=float), shares * whole)
    return places[chosen], np.full(count, whole / max(count, 1), weight.dtype)


def _stratified(rows: Rows, size: int) -> Pair:
    """The places and weights of a systematic sample from each kind of row of one data set.

    It holds the first and last times and failures, which a start must not make impossible.
    """
    log_time, seen, failed, _, cause, _ = sketch(rows)
    failed, running = np.flatnonzero(failed > 0), np.flatnonzero((seen > 0) & (failed == 0))
    ends = [(x, log_time[x]) for x in (failed, running) if len(x)]
    extremes = np.unique(np.array([x[[t.argmin(), t.argmax()]] for x, t in ends], int))
    kinds = [failed] if cause is None else [failed[cause[failed] == k] for k in np.unique(cause)]
    strata = [_without(x, extremes) for x in (running, *kinds)]
    places: list[Array] = [extremes]
    weights, room = [rows.weight[extremes]], size - _EXTREMES
    for done, stratum in enumerate(sorted(strata, key=len)):
        count, weight = room // (len(strata) - done), rows.weight[stratum]
        if len(stratum) > count:
            stratum, weight = _systematic(stratum, weight, count)
        places.append(stratum)
        weights.append(weight)
        room -= len(stratum)
    chosen, shares = np.concatenate(places), np.concatenate(weights)
    spare = (0, size - len(chosen))
    return np.pad(chosen, spare), np.pad(shares, spare)


def subsample(rows: Rows, size: int) -> Rows:
    """NumPy data sets, on a first axis, as so many rows each. Short ones gain rows of no weight."""
    count, length = rows.weight.shape
    if length == size:
        return rows
    places: Array = np.minimum(np.arange(size), length - 1)
    if length < size:
        longer = jax.tree.map(lambda x: x.take(places, -1), rows)
        return longer._replace(weight=longer.weight * (np.arange(size) < length))
    samples = [_stratified(jax.tree.map(lambda x, i=i: x[i], rows), size) for i in range(count)]
    places, weights = map(np.stack, zip(*samples, strict=True))
    return jax.tree.map(lambda x: np.take_along_axis(x, places, -1), rows)._replace(weight=weights)
