"""A fixed number of rows that stand for a data set, so that one program finds starts for all."""

from functools import partial

import jax
import numpy as np

from .._numerics.shared import for_each_set
from .._numerics.types import Array, Pair
from .rows import Rows, sketch

_EXTREMES = 4


def _systematic(places: Array, weight: Array, is_even: bool, count: int) -> Pair:
    """So many of these rows, at even steps of the cumulative weight, and their weights."""
    if len(places) <= count:
        return places, weight[places]
    shares = (np.arange(count) + 0.5) / max(count, 1)
    if is_even:
        whole, steps = weight[places[0]] * len(places), (shares * len(places)).astype(int)
    else:
        cumulative = np.cumsum(weight[places], dtype=float)
        whole = cumulative[-1]
        steps = np.searchsorted(cumulative, shares * whole)
    return places[steps], np.full(count, whole / max(count, 1), weight.dtype)


def _split_off_ends(chosen: Array, log_time: Array) -> Pair:
    """The places of the first and the last of the chosen rows, and those of the others."""
    places = np.flatnonzero(chosen)
    if len(places) <= 2:
        return places, places[:0]
    times = log_time.take(places, mode="clip")
    at = sorted({times.argmin(), times.argmax()})
    ends = places[at]
    for front, i in enumerate(at):  # To delete them would copy all the rest.
        places[i] = places[front]
    return ends, places[len(at) :]


def _stratified(rows: Rows, size: int) -> Pair:
    """The places and weights of a systematic sample from each kind of row of one data set.

    It holds the first and last times and failures, which a start must not make impossible.
    """
    present = rows.weight > 0
    is_even = np.count_nonzero(rows.weight == rows.weight.max()) == np.count_nonzero(present)
    log_time, seen, failures, _, cause, _ = sketch(rows._replace(weight=present))
    has_failed = failures.astype(bool, copy=False)
    ends, failed = _split_off_ends(has_failed, log_time)
    more_ends, running = _split_off_ends(seen.astype(bool, copy=False) & ~has_failed, log_time)
    extremes = np.append(ends, more_ends)
    kinds = [failed] if cause is None else [failed[cause[failed] == k] for k in np.unique(cause)]
    parts: list[Pair] = [(extremes, rows.weight[extremes])]
    room, strata = size - _EXTREMES, sorted([running, *kinds], key=len)
    for done, stratum in enumerate(strata):
        parts.append(_systematic(stratum, rows.weight, is_even, room // (len(strata) - done)))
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
