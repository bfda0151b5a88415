"""A fixed number of rows that stand for a data set, so that one program finds starts for all."""

from functools import partial

import jax
import numpy as np

from .._numerics.shared import for_each_set
from .._numerics.types import Array, Pair
from .rows import Rows, sketch

_EXTREMES = 4


def _systematic(chosen: Array, weight: Array, count: int) -> Pair:
    """So many of the chosen rows, at even steps of the cumulative weight, and their weights."""
    places = np.flatnonzero(chosen)
    if len(places) <= count:
        return places, weight[places]
    shares, whole = (np.arange(count) + 0.5) / max(count, 1), np.einsum("i,i", weight, chosen)
    if whole == weight.max() * len(places):  # The weights are equal.
        steps = (shares * len(places)).astype(int)
    else:
        cumulative = np.cumsum(weight[places], dtype=float)
        whole = cumulative[-1]  # So that rounding puts no step past the end.
        steps = np.searchsorted(cumulative, shares * whole)
    return places[steps], np.full(count, whole / max(count, 1), weight.dtype)


def _ends(chosen: Array, log_time: Array) -> Array:
    """The places of the first and the last of the chosen rows, if there are any."""
    places = np.flatnonzero(chosen)
    times = log_time[places]
    return places[[times.argmin(), times.argmax()]] if len(places) else places


def _stratified(rows: Rows, size: int) -> Pair:
    """The places and weights of a systematic sample from each kind of row of one data set.

    It holds the first and last times and failures, which a start must not make impossible.
    """
    log_time, seen, failures, _, cause, _ = sketch(rows)
    failed = np.asarray(failures > 0)
    running = np.asarray(seen > 0) & ~failed
    extremes = np.union1d(_ends(failed, log_time), _ends(running, log_time))
    failed[extremes] = running[extremes] = False
    kinds = [failed] if cause is None else [failed & (cause == k) for k in np.unique(cause)]
    parts: list[Pair] = [(extremes, rows.weight[extremes])]
    room, strata = size - _EXTREMES, sorted([running, *kinds], key=np.count_nonzero)
    for done, stratum in enumerate(strata):
        parts.append(_systematic(stratum, rows.weight, room // (len(strata) - done)))
        room -= len(parts[-1][0])
    spare = room + _EXTREMES - len(extremes)
    parts.append((np.zeros(spare, int), np.zeros(spare, rows.weight.dtype)))
    places, weights = map(np.concatenate, zip(*parts, strict=True))
    return places, weights


def subsample(rows: Rows, size: int) -> Rows:
    """NumPy data sets, on a first axis, as so many rows each. Short ones gain rows of no weight."""
    count, length = rows.weight.shape
    if length == size:
        return rows
    if length < size:
        more = ((0, 0), (0, size - length))
        longer = jax.tree.map(partial(for_each_set, lambda x: np.pad(x, more, "edge")), rows)
        return longer._replace(weight=for_each_set(lambda x: np.pad(x, more), rows.weight))
    samples = [_stratified(jax.tree.map(lambda x, i=i: x[i], rows), size) for i in range(count)]
    places, weights = map(np.stack, zip(*samples, strict=True))
    return jax.tree.map(lambda x: np.take_along_axis(x, places, -1), rows)._replace(weight=weights)
