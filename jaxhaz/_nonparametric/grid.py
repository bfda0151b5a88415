"""Barlow and van Zwet's (1969) estimators on a grid."""

import dataclasses
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns, Fault
from .._data.convert import refuse
from .._data.lifetimes import Data, Lifetimes, records, verified
from .._data.risk import Risk, bin_faults, previous, time_on_test
from .._data.rounding import Rounding, noise_of
from .._data.status import Status
from .._numerics import pooling
from .._numerics.bands import Estimate, Side, critical_value, limit_with_no_failure, logarithmic
from .._numerics.precision import as_real, epsilon, is_traced, may_be_positive
from .._numerics.types import Array, Values
from .curve import CurveKernel, estimated, span
from .steps import StepHazard

_MOST_CELLS = 1024  # In a grid of equal cells, whose number depends on the data.


class GridHazard(StepHazard):
    """A hazard that is constant on each cell of a grid."""

    _exposure: Array  # In each cell: the hazard over its variance.

    def _hazard_band(self, t: Array, z: Array) -> Estimate:
        rate = self._hazard(t)
        exposure = self._exposure[jnp.searchsorted(self._knots, t, "right")]
        band = logarithmic(rate, jnp.sqrt(rate / exposure), z)
        upper = jnp.where(rate == 0, limit_with_no_failure(exposure, z), band.upper)
        return band._replace(upper=upper)

    def hazard_band(self, t: Values, level: float = 0.95, *, side: Side = "both") -> Estimate:
        """Pointwise limits from the asymptotic variance h^2 / (n f width), formed on log h.

        Where the estimate is 0 the upper limit is Poisson's. They allow for no bias, which is large
        for the basic estimate on a wide cell. For a monotone estimate they are rough, and hold only
        on grids with alpha below 1/3.
        """
        return self._call(self._hazard_band, t, critical_value(level, side))


class _Settings(NamedTuple):
    edges: Array | None
    weights: Array | None
    rule: Array  # alpha, and c or NaN.


def _is_binned(columns: Columns) -> Array:
    return (
        columns.event & (columns.filled("upper") > columns.lower) & (columns.filled("weight") > 0)
    )


def _splits_a_bin(columns: Columns, edges: Array) -> Array:
    at, below = edges[..., None, :], 1 - noise_of(columns.lower)
    lower, upper = columns.lower[..., None], columns.filled("upper")[..., None]
    inside = (lower < at * below) & (at < upper * below)
    return _is_binned(columns) & inside.any(-1)


def _equal_cells(columns: Columns, risk: Risk, alpha: Array, c: Array) -> Array:
    weight, (start, end) = columns.filled("weight"), span(columns, risk.time)
    units = weight.sum()
    mean = (weight * risk.time).sum() / units
    spread = jnp.sqrt((weight * (risk.time - mean) ** 2).sum() / units)
    spread = jnp.where(spread > 1e-6 * mean, spread, mean)
    default = jnp.maximum(spread * units**-alpha, (end - start) / (_MOST_CELLS - 1))
    width = jnp.where(jnp.isnan(c), default, c * units**-alpha)
    places = jnp.arange(_MOST_CELLS + 1)
    # Where ages were rounded, each default cell must hold as many steps as the next.
    step = lax.stop_gradient(Rounding.of(risk.time, risk.failed).step)
    is_rounded = jnp.isnan(c) & (step > 0)
    steps = jnp.ceil(width / jnp.where(is_rounded, step, 1.0))
    edges = start + jnp.where(is_rounded, steps * step, width) * places
    # Months differ in their days, so an edge moves to the age that it nearly meets.
    near = risk.time[jnp.maximum(jnp.searchsorted(risk.time, edges + step / 4, "right") - 1, 0)]
    return jnp.where(is_rounded & (abs(near - edges) < step / 4) & (places > 0), near, edges)


def _order_statistics(columns: Columns, risk: Risk, alpha: Array) -> Array:
    """The failures of rank floor(j n^(1 - alpha)), and the last, among n failures."""
    seen = jnp.cumsum(risk.failed)
    slack = 1 + 8 * epsilon(seen)
    stride = seen[-1] ** (1 - alpha)
    passed = jnp.ceil((seen + 1) / (stride * slack)) - 1
    chosen = (risk.failed > 0) & ((passed > previous(passed, 0.0)) | (seen * slack >= seen[-1]))
    start = span(columns, risk.time)[0]
    return jnp.append(start, lax.cummax(jnp.where(chosen, risk.time, start)))


def _own_bins(columns: Columns, risk: Risk) -> Array:
    """The ends of the failures' intervals. A stretch between those is a bin with no failure."""
    start, end = span(columns, risk.time)
    ends = jnp.where(columns.event, jnp.stack([columns.lower, risk.time]), start).T.ravel()
    return lax.cummax(jnp.concatenate([start[None], ends, end[None]]))


@dataclasses.dataclass(frozen=True)
class _Grid(CurveKernel[_Settings, GridHazard]):
    graphical: bool
    monotone: str | None
    by_rank: bool

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return bin_faults(columns, "Use jh.turnbull.")

    def _edges(self, columns: Columns, risk: Risk, extras: _Settings) -> tuple[Array, Array]:
        """The edges, and the status that they earn."""
        if extras.edges is not None:
            bad = ~(jnp.diff(extras.edges) > 0).all()
            if columns.upper is not None:
                bad |= _splits_a_bin(columns, extras.edges).any()
            return extras.edges, jnp.where(bad, Status.INVALID_DATA, Status.CONVERGED)
        if self.by_rank:
            return _order_statistics(columns, risk, extras.rule[0]), jnp.int32(Status.CONVERGED)
        edges = _equal_cells(columns, risk, *extras.rule)
        short = edges[-1] < span(columns, risk.time)[1]
        if columns.upper is not None:
            bins, binned = _own_bins(columns, risk), _is_binned(columns).any()
            size = max(len(bins), len(edges))
            bins, edges = (jnp.pad(x, (0, size - len(x)), mode="edge") for x in (bins, edges))
            edges, short = jnp.where(binned, bins, edges), short & ~binned
        return edges, jnp.where(short, Status.NO_SOLUTION, Status.CONVERGED)

    def estimate(self, columns: Columns, extras: _Settings) -> GridHazard:
        risk = Risk.of(columns)
        edges, status = self._edges(columns, risk, extras)
        (start, end), width = span(columns, risk.time), jnp.diff(edges)
        slack = 1 + noise_of(edges)
        # Failures at the very start belong to the first cell, not before it.
        row = jnp.where(edges > start, jnp.searchsorted(risk.time, edges * slack, "right"), 0)
        survival = jnp.append(1.0, risk.survival())[row]
        deaths = jnp.diff(jnp.append(0.0, jnp.cumsum(risk.failed))[row])
        alive, left = survival[:-1], survival[1:]
        known = (alive > 0) & (edges[:-1] * slack >= start)
        known &= (edges[1:] <= end * slack) | (left == 0)
        # Of the two curves, the one that is nearer to 0 keeps more digits.
        fall = jnp.where(
            left > 0.5, jnp.diff(jnp.append(0.0, risk.share_failed())[row]), alive - left
        )
        share = jnp.where(deaths > 0, fall / jnp.where(alive > 0, alive, 1.0), 0.0)
        share = jnp.where(known & (width > 0), share, 0.0)
        drop = -jnp.log1p(-share) if self.graphical else share
        rates = pooling.ratios(drop, width)
        if self.monotone:
            weights: Array = width if self.graphical else alive * width
            weights = weights if extras.weights is None else extras.weights
            rates = self._pooled(rates, jnp.where(known & (width > 0), weights, 0.0))
        on_test = jnp.diff(time_on_test(columns, edges))
        exposure = jnp.where(share > 0, pooling.ratios(deaths, share) * width, on_test)
        if self.graphical:  # The logarithm stretches the error of a large share.
            is_part = (share > 0) & (share < 1)
            exposure *= jnp.where(is_part, (1 - share) * drop / jnp.where(is_part, share, 1.0), 1.0)

        def with_ends(x: Array) -> Array:
            return jnp.pad(jnp.where(known, x, jnp.nan), 1, constant_values=jnp.nan)

        last = jnp.max(jnp.where(known, edges[1:], edges[0]))
        first = jnp.min(jnp.where(known, edges[:-1], last))
        turn = jnp.full_like(last, -1)
        steps = edges, with_ends(rates), turn, first, last, jnp.zeros_like(last)
        return GridHazard(status, *steps, with_ends(exposure))

    def _pooled(self, rates: Array, weights: Array) -> Array:
        """An infinite last cell is not pooled: it would take every cell of a decreasing fit."""
        infinite, rising = rates == jnp.inf, self.monotone == "increasing"
        weights = jnp.where(infinite, 0.0, weights)
        pool = pooling.increasing if rising else pooling.decreasing
        pooled = pool(jnp.where(infinite, 0.0, rates) * weights, weights)
        return jnp.where(infinite, jnp.inf if rising else jnp.nan, pooled)


def _check(data: Lifetimes, settings: _Settings, by_rank: bool) -> None:
    edges, weights, rule = settings
    if weights is not None and (edges is None or weights.shape[-1:] != (edges.shape[-1] - 1,)):
        raise ValueError("`weights` go with given edges, one for each cell.")
    if is_traced(settings):
        return
    if edges is not None and not (
        edges.ndim
        and edges.shape[-1] > 1
        and (np.diff(edges) > 0).all()
        and np.isfinite(edges).all()
    ):
        raise ValueError("The grid must be two or more finite edges that rise.")
    if weights is not None and not may_be_positive(weights):
        raise ValueError("`weights` must be finite and above 0.")
    if not 0 < rule[0] <= 1 or rule[1] <= 0:
        raise ValueError("`alpha` must be in (0, 1], and `c` above 0.")
    if records(data).checked and any(part.upper is not None for part in records(data).parts):
        remedy = "Leave out `grid`, `alpha` and `c` to use the bins, or give some of their edges."
        if edges is not None:
            refuse(_splits_a_bin(records(data).columns, edges), "The grid splits the bin", remedy)
        elif by_rank or rule[1] > 0:
            refuse(_is_binned(records(data).columns), "A grid rule cannot split the bin", remedy)


def grid_hazard(
    data: Data,
    grid: Values | Literal["order"] | None = None,
    *,
    method: Literal["basic", "graphical"] = "basic",
    monotone: Literal["increasing", "decreasing"] | None = None,
    weights: Values | None = None,
    alpha: float = 0.2,
    c: float | None = None,
) -> GridHazard:
    """A hazard that is constant on each cell [left, right) of a grid.

    Args:
        data: Exact and right-censored times, grouped counts or a life table.
        grid: The edges; or "order", for the failures of rank floor(j n^(1 - alpha)). By default the
            bins of grouped data, and otherwise cells of width c n^(-alpha).
        method: "basic" is the share that fails in a cell over its width: Barlow and van Zwet's
            (2.1), and Acar's empirical hazard. "graphical" is the slope of -log S, their (2.2).
        monotone: "increasing" or "decreasing" gives their isotonic forms, (2.7) and (2.8).
        weights: For the isotonic regression, in place of the paper's.
        alpha: How fast cells narrow as the sample grows.
        c: By default the standard deviation of the times.
    """
    if method not in ("basic", "graphical") or monotone not in (None, "increasing", "decreasing"):
        raise ValueError(
            '`method` is "basic" or "graphical", and `monotone` "increasing", "decreasing" or None.'
        )
    by_rank = isinstance(grid, str)
    if by_rank and grid != "order":
        raise ValueError(f'`grid` is "order" or a list of edges, not {grid!r}.')
    if weights is not None and monotone is None:
        raise ValueError("`weights` apply to the isotonic forms: set `monotone` too.")
    data = verified(data)
    settings = _Settings(
        None if grid is None or isinstance(grid, str) else as_real(grid),
        None if weights is None else as_real(weights),
        as_real([alpha, np.nan if c is None else c]),
    )
    _check(data, settings, by_rank)
    failure = f"The data span more than {_MOST_CELLS} cells: raise `c`, or give the edges."
    return estimated(_Grid(method == "graphical", monotone, by_rank), data, settings, failure)
