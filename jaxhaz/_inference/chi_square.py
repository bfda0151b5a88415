"""Pearson's test on grouped data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc

from .._data.columns import Columns
from .._data.convert import refuse
from .._data.lifetimes import Lifetimes, records, verified
from .._data.risk import in_order
from .._errors import DataError, need_kind
from .._model.base import Model
from .._model.contract import reads
from .._model.values import per_row
from .._numerics.precision import evaluate, is_traced, namespace
from .._numerics.programs import jit
from .._numerics.types import Array, Arrays, Number
from .._results.fit import Fit, solved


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


def _life_table(columns: Columns) -> Arrays:
    """The edges of the bins, the units followed through each, and those that fail in it."""
    lower, upper, weight, entry = map(columns.filled, ("lower", "upper", "weight", "entry"))
    failed = columns.event & (weight > 0)
    remedy = "For single times use jh.goodness_of_fit."
    refuse(failed & (upper == lower), "The data are not in adjoining bins", remedy)
    edges = np.unique(np.r_[0, lower[failed], upper[failed], lower[weight > 0]])
    remedy = "No test of fit takes such data. Test against a wider family by jh.likelihood_ratio."
    spans = np.searchsorted(edges, upper) - np.searchsorted(edges, lower)
    refuse(failed & (spans > 1), "Inspections at unlike ages are not in adjoining bins", remedy)
    if len(edges) * weight.size > 10**8:
        raise DataError("There are too many ages and rows. Give a row for each age, with weights.")
    within = failed[..., None] & (lower[..., None] == edges[:-1])
    followed = (entry[..., None] <= edges[:-1]) & (lower[..., None] >= edges[1:]) | within
    return edges, *((weight[..., None] * x).sum(-2) for x in (followed, within))


@jit
def _test_by_age(
    model: Model, edges: Array, at_risk: Array, failed: Array, estimated: int
) -> ChiSquare:
    """The failures in each bin are binomial, among the units that reach it."""
    chance = -jnp.expm1(-jnp.diff(per_row(model).cumulative_hazard(edges) * (edges > 0)))
    expected = at_risk * chance
    misfit = jnp.where(
        failed == expected, 0.0, (failed - expected) ** 2 / (expected * (1 - chance))
    )
    statistic, degrees = misfit.sum(-1), (at_risk > 0).sum(-1) - estimated
    pvalue = chi_square_tail(statistic, degrees.astype(statistic.dtype))
    return ChiSquare(statistic, degrees, pvalue, failed, expected)


def chi_square(fit: Fit[Model] | Model, data: Lifetimes | None = None) -> ChiSquare:
    """Expected counts and Pearson's statistic, Σ (O - E)² / E, with no pooling of bins.

    Where survivors leave at several ages, as in a Nevada chart, the failures in each bin are
    compared with the binomial law of the units that reach it.

    Args:
        fit: A fit, whose free parameters each take a degree of freedom, or a model.
        data: Grouped data; by default the fit's own.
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
    columns = records(data).columns
    if not is_traced(columns) and bins(columns)[1].any():
        columns = in_order(columns)
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(model, Model) or reads(model):
        raise TypeError(
            "The chi-square test takes no covariates. Test the fit of each group apart."
        )
    if is_traced(columns) or not bins(columns)[1].any():
        return evaluate(_test, model, columns, estimated=estimated)
    edges, at_risk, failed = _life_table(columns)
    return evaluate(_test_by_age, model, edges, at_risk, failed, estimated=estimated)
