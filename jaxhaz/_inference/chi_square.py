"""Pearson's test on grouped data."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc

from .._data.columns import Columns
from .._data.convert import refuse
from .._data.lifetimes import Lifetimes, records, verified
from .._data.risk import first_entry, in_order
from .._data.rounding import with_shared_ends
from .._errors import DataError, need_kind, warn
from .._model.base import Model
from .._model.contract import reads
from .._model.values import per_row
from .._numerics.precision import evaluate, is_traced, namespace
from .._numerics.programs import jit
from .._numerics.types import Array, Number
from .._results.fit import Fit, solved

_MOST_BINS = 10_000
_NEGLIGIBLE = 0.02  # Expected failures.


class ChiSquare(NamedTuple):
    """Pearson's test.

    Attributes:
        statistic: Σ (observed - expected)² / expected.
        degrees_of_freedom: The counts that are free to vary, less the free parameters.
        pvalue: From the chi-square law.
        observed: The count in each bin.
        expected: The model's count in each bin.
    """

    statistic: Array
    degrees_of_freedom: Array
    pvalue: Array
    observed: Array
    expected: Array


def chi_square_tail(statistic: Array, degrees: Number) -> Array:
    tail = gammaincc(jnp.maximum(degrees, 1) / 2, jnp.maximum(statistic, 0) / 2)
    return jnp.where(degrees > 0, tail, jnp.nan)


def bins(columns: Columns) -> tuple[Array, Array]:
    """Which rows are bins rather than padding, and which of those break the chain of bins."""
    xp, lower, upper = namespace(columns), columns.lower, columns.filled("upper")
    entry = columns.filled("entry")
    before = xp.concatenate([entry[..., :1], upper[..., :-1]], -1)
    is_bin = ~((upper == before) & (columns.filled("weight") == 0))
    return is_bin, is_bin & ((lower != before) | (upper == lower) | (entry != entry[..., :1]))


def expected_counts(model: Model, columns: Columns) -> tuple[Array, Array]:
    """In each bin, and beyond the last if that is closed."""
    start = jnp.where(columns.lower > 0, model.cumulative_hazard(columns.lower), 0.0)
    upper = columns.filled("upper")
    end = jnp.where(upper < jnp.inf, model.cumulative_hazard(upper), jnp.inf)
    units, first = columns.filled("weight").sum(-1, keepdims=True), start[..., :1]
    share = jnp.exp(first - start) * -jnp.expm1(jnp.where(start == jnp.inf, 0.0, start - end))
    return jnp.where(bins(columns)[0], units * share, 0.0), (units * jnp.exp(first - end))[..., -1]


@jit
def _test(model: Model, columns: Columns, estimated: int) -> ChiSquare:
    (is_bin, broken), observed = bins(columns), columns.filled("weight")
    expected, beyond = expected_counts(per_row(model), columns)
    misfit = jnp.where(observed == expected, 0.0, (observed - expected) ** 2 / expected)
    statistic = jnp.where(broken.any(-1), jnp.nan, misfit.sum(-1) + beyond)
    degrees = is_bin.sum(-1) + (columns.filled("upper")[..., -1] < jnp.inf) - 1 - estimated
    pvalue = chi_square_tail(statistic, degrees.astype(statistic.dtype))
    return ChiSquare(statistic, degrees, pvalue, observed, expected)


class _LifeTable(NamedTuple):
    """A span is a whole bin, or the rest of one from an age at which units entered within it."""

    start: Array
    end: Array
    at_risk: Array  # The units followed through each span.
    bin: Array  # The place of each span's bin.
    failed: Array  # In each bin.
    is_added: Array  # Whether no row names the bin's start.


def _with_empty_bins(edges: np.ndarray, ends: Array, start: Array) -> np.ndarray:
    """Under even inspections, those that found no failure are edges too, though no row names them.
    Otherwise the outcome would choose the bins, and the test would reject a true law.

    `ends` are those of the failures' intervals, and `start` is the first entry.
    """
    places = np.unique(np.searchsorted(edges, ends)) - 1
    if (np.diff(places) == 1).all():  # Failures are then so many that the choice matters little.
        return edges
    widths = np.diff(edges)
    period = np.median(widths[places])
    if np.mean(abs(widths[places] / period - 1) < 0.15) < 0.75:
        return edges
    counts = np.maximum(np.round(widths / period), 1)
    counts[places] = counts[edges[:-1] < start] = 1
    if counts.sum() > max(_MOST_BINS, len(edges)):
        raise DataError("The bins are too many and too narrow. Join them into wider ones.")
    spans = zip(edges[:-1], edges[1:], counts.astype(int), strict=True)
    return np.concatenate([*(np.linspace(*span, endpoint=False) for span in spans), edges[-1:]])


def _life_table(columns: Columns) -> _LifeTable:
    """Of one data set."""
    lower, upper, weight, entry = map(columns.filled, ("lower", "upper", "weight", "entry"))
    failed, present = columns.event & (weight > 0), weight > 0
    remedy = "For single times use jh.goodness_of_fit."
    refuse(failed & (upper == lower), "The data are not in adjoining bins", remedy)
    inspected = lower[present & (lower > entry)]
    named = np.unique(np.r_[0, first_entry(columns), inspected, upper[failed]])
    edges = _with_empty_bins(named, upper[failed], first_entry(columns))
    last_bin = np.searchsorted(edges, np.where(failed, upper, lower)) - 1
    remedy = "No test of fit takes such data. Test against a wider family by jh.likelihood_ratio."
    too_wide = failed & (np.maximum(lower, entry) < edges[last_bin])
    refuse(too_wide, "Inspections at unlike ages are not in adjoining bins", remedy)
    if len(edges) * weight.size > 10**8:
        raise DataError("There are too many ages and rows. Give a row for each age, with weights.")

    places = np.arange(len(edges) - 1)
    whole = weight @ ((entry[:, None] <= edges[:-1]) & (last_bin[:, None] >= places))
    within = present & ~np.isin(entry, edges) & (failed | (lower > entry))
    starts, each = np.unique(entry[within], return_inverse=True)
    bin_of_span = np.r_[places, np.searchsorted(edges, starts) - 1]
    return _LifeTable(
        start=np.r_[edges[:-1], starts],
        end=edges[bin_of_span + 1],
        at_risk=np.r_[whole, np.bincount(each, weight[within])],
        bin=bin_of_span,
        failed=np.bincount(last_bin[failed], weight[failed], len(places)).astype(float),
        is_added=~np.isin(edges[:-1], named),
    )


def _padded(x: Array, length: int) -> Array:
    return namespace(x).pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])])


def _stacked(*parts: Array) -> Array:
    length = max(part.shape[-1] for part in parts)
    return np.stack([_padded(part, length) for part in parts])


def _life_tables(columns: Columns) -> _LifeTable:
    """Each data set has bins of its own."""
    if columns.lower.ndim == 1:
        return _life_table(columns)
    sets = (jax.tree.map(operator.itemgetter(i), columns) for i in range(len(columns.lower)))
    return jax.tree.map(_stacked, *map(_life_tables, sets))


@jit
def _test_by_age(model: Model, table: _LifeTable, estimated: int) -> ChiSquare:
    """The failures in each span are binomial, among the units that reach it."""
    start, end = (per_row(model).cumulative_hazard(x) * (x > 0) for x in table[:2])
    chance = jnp.where(table.at_risk > 0, -jnp.expm1(start - end), 0.0)

    def in_each_bin(x: Array) -> Array:
        total = functools.partial(jax.ops.segment_sum, num_segments=table.failed.shape[-1])
        return jnp.vectorize(total, signature="(s),(s)->(b)")(x, table.bin)

    expected = in_each_bin(table.at_risk * chance)
    variance = in_each_bin(table.at_risk * chance * (1 - chance))
    misfit = jnp.where(table.failed == expected, 0.0, (table.failed - expected) ** 2 / variance)
    # Long before or after failures are expected, a count is not free to vary.
    so_far = jnp.cumsum(expected, -1)
    to_come = so_far[..., -1:] - so_far + expected
    is_idle = table.is_added & (jnp.minimum(so_far, to_come) < _NEGLIGIBLE)
    is_free = (in_each_bin(table.at_risk) > 0) & ~is_idle
    statistic, degrees = misfit.sum(-1), is_free.sum(-1) - estimated
    pvalue = chi_square_tail(statistic, degrees.astype(statistic.dtype))
    return ChiSquare(statistic, degrees, pvalue, table.failed, expected)


def _merged(is_chain: Array, plain: ChiSquare, by_age: ChiSquare) -> ChiSquare:
    """For each data set of a batch, the test that it would have alone."""
    xp, length = namespace(plain), max(x.observed.shape[-1] for x in (plain, by_age))
    results = [xp.where(is_chain, a, b) for a, b in zip(plain[:3], by_age[:3], strict=True)]
    for a, b in zip(plain[3:], by_age[3:], strict=True):
        results.append(xp.where(is_chain[..., None], _padded(a, length), _padded(b, length)))
    return ChiSquare(*results)


def _tested(model: Model, columns: Columns, estimated: int) -> ChiSquare:
    if is_traced(columns) or not bins(columns)[1].any():
        return evaluate(_test, model, columns, estimated=estimated)
    by_age = evaluate(_test_by_age, model, _life_tables(columns), estimated=estimated)
    is_chain = ~np.asarray(bins(columns)[1].any(-1))
    if not is_chain.any():
        return by_age
    return _merged(is_chain, evaluate(_test, model, columns, estimated=estimated), by_age)


def _warn_if_sparse(test: ChiSquare) -> ChiSquare:
    if not is_traced(test):
        counted = test.expected > _NEGLIGIBLE / 10
        sparse = (counted & (test.expected < 0.1)).sum(-1)
        if np.any((sparse >= 20) & (2 * sparse > counted.sum(-1))):
            warn(
                "Most bins expect less than a tenth of a failure, so the chi-square law does not "
                "hold and the p-value means little. Join the bins into wider ones."
            )
    return test


def chi_square(fit: Fit[Model] | Model, data: Lifetimes | None = None) -> ChiSquare:
    """Expected counts and Pearson's statistic, Σ (O - E)² / E, with no pooling of bins.

    Where survivors leave at several ages, as in a Nevada chart, the failures in each bin are
    compared with the binomial law of the units that reach it.

    Args:
        fit: A fit, whose free parameters each take a degree of freedom, or a model.
        data: Grouped data; by default the fit's own. For data that the fit has not seen, give
            `fit.model`, which takes no degree of freedom.
    """
    need_kind(fit, Fit | Model, "a fit or a model")
    estimated = len(solved(fit).estimator.free) if isinstance(fit, Fit) else 0
    if data is None:
        if not isinstance(fit, Fit):
            raise TypeError("Give the grouped data as well as the model.")
        solved(fit).need_lifetimes("The chi-square test")
        data = fit.data
    data = verified(data)
    records(data).need_only()
    records(data).warn_if_clustered("The chi-square test")
    columns = with_shared_ends(records(data).columns)
    if not is_traced(columns) and bins(columns)[1].any():
        columns = in_order(columns)
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(model, Model) or reads(model):
        raise TypeError(
            "The chi-square test takes no covariates. Test the fit of each group apart."
        )
    return _warn_if_sparse(_tested(model, columns, estimated))
