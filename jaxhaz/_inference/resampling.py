"""New data sets like a given one: drawn from its rows, or from a model under its censoring."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._data.columns import Columns, Fault
from .._data.kernel import Kernel
from .._data.lifetimes import Data, Lifetimes, lifetimes_of, like, records, verified
from .._data.risk import in_order
from .._data.rounding import Rounding
from .._data.spells import independent, places_of
from .._data.wrapper import run
from .._errors import DataError, warn, whole_number
from .._families.random_effects import RandomEffects, drawn
from .._model.contract import Trait, for_units, has
from .._model.draws import exponentials
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.values import per_row
from .._numerics.batching import choose
from .._numerics.precision import constant, evaluate, is_traced, standalone
from .._numerics.programs import jit
from .._numerics.tracing import fingerprint, trace
from .._numerics.types import Array, Pair, Seed, T
from .._results.fit import Fit, solved
from .._search.robust import FEW_CLUSTERS, fewest_independent
from .._simulation.censoring import Censoring, Plan, as_plan
from .chi_square import bins, expected_counts
from .observed_plan import censoring_ages, rounding_of, strata_of

_SLIGHT_BIAS = 0.03  # The share of lives below 0, times √n, that biases by a tenth of an error.


def _keys(seed: Seed, count: int, batch: tuple[int, ...]) -> Array:
    """Raw keys, with the resamples on an axis before the batch's."""
    count = whole_number("resamples", count)
    if isinstance(seed, jax.Array):
        words = jax.random.bits(seed, (count, *batch, 2), jnp.uint32)
        return words if is_traced(words) else np.asarray(words)
    return np.random.default_rng(seed).integers(2**32, size=(count, *batch, 2), dtype=np.uint32)


def _key(words: Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def _multinomial(key: jax.Array, total: Array, chances: Array) -> Array:
    units = jnp.maximum(jnp.round(total), 1)
    counts = jax.random.multinomial(key, units, chances / chances.sum(), dtype=total.dtype)
    return jnp.where(chances > 0, counts * (total / units), 0.0)


def _has_counts(data: Lifetimes) -> bool:
    weight = records(data).columns.weight
    return weight is not None and (is_traced(weight) or not np.isin(weight, (0, 1)).all())


def need_enough_histories(data: Lifetimes) -> None:
    """Whole systems or subjects are drawn, so their spread is all that shows the error."""
    if records(data).is_clustered or (count := fewest_independent(data)) >= FEW_CLUSTERS:
        return
    kind = "subject" if records(data).has_spells else "system"
    remedy = "Use the fit's own limits, or jh.profile_interval."
    if count == 1:
        raise DataError(f"One {kind} has no spread from which to judge the errors. {remedy}")
    warn(f"These errors rest on the spread of {count} {kind}s, and may be far too small. {remedy}")


def _drawn(kernel: Kernel[T, Columns], data: Lifetimes, extras: T) -> Lifetimes:
    columns = jax.tree.map(lambda x: x[..., : data.shape[-1]], run(kernel, data, extras))
    # New columns must not inherit the `Checked` mark of those that the kernel was given.
    return like(data, Columns(*columns))


@dataclasses.dataclass(frozen=True)
class _Rows(Kernel[Array, Columns]):
    counted: bool

    @property
    def honours(self) -> frozenset[str]:
        return frozenset({"horizon", "system", "exposure"})

    def __call__(self, columns: Columns, extras: Array) -> Columns:
        weight = columns.filled("weight")
        if columns.deaths is not None:
            deaths = jax.random.poisson(_key(extras), columns.deaths).astype(weight.dtype)
            return columns._replace(deaths=deaths)
        if (codes := independent(columns)) is not None:
            group = places_of(codes)
            each = jnp.zeros_like(weight).at[group].max(weight)
            # The weight of a system counts like systems. Those within a cluster are its own.
            each = each if columns.cluster is None else (each > 0).astype(each.dtype)
            times = _multinomial(_key(extras), each.sum(), each) / jnp.where(each > 0, each, 1.0)
            return columns._replace(weight=weight * times[group], cluster=None)
        if self.counted:
            return columns._replace(weight=_multinomial(_key(extras), weight.sum(), weight))
        chosen = jax.random.randint(_key(extras), weight.shape, 0, (weight > 0).sum())
        rows = jnp.nonzero(weight > 0, size=len(weight))[0][chosen]
        return jax.tree.map(lambda x: x[rows], columns)._replace(weight=columns.weight)


def resample(data: Data, resamples: int = 2000, *, seed: Seed = 0) -> Lifetimes:
    """Units drawn with replacement, as a batch on a new first axis, for any estimator to take.

    Weights are counts of units, which are drawn one by one. Clusters, subjects and repaired
    systems are drawn whole, and the deaths in a band of exposure from Poisson's law. The result
    has no clusters, so judge errors by the spread of the refits, and not by their own errors.

    Args:
        data: `Lifetimes`, or bare failure times.
        resamples: How many.
        seed: A number or a JAX key.
    """
    data = verified(data)
    return _drawn(_Rows(_has_counts(data)), data, _keys(seed, resamples, data.shape[:-1]))


class _Draw(NamedTuple):
    words: Array  # Of its key.
    values: Array
    settings: list[Array]  # The leaves of the test plan.
    strata: Array | None
    rounding: Array | None


class _Written(NamedTuple):
    """Of a test plan that is a user's function."""

    units: int  # It may hold something for each, and so is given no padding.
    trace: Hashable  # It may read a global that has changed.

    @classmethod
    def of(cls, structure: PyTreeDef, units: int) -> "_Written":
        def observe(leaves: list[Array], lives: Array) -> Lifetimes:
            return structure.unflatten(leaves)(lives, jax.random.key(0))

        with standalone():
            closed = trace(observe, [np.ones(())] * structure.num_leaves, np.ones(units))
            return cls(units, object() if is_traced(closed.consts) else fingerprint(closed))


@dataclasses.dataclass(frozen=True)
class _Lives(Kernel[_Draw, Columns]):
    layout: Layout
    plan: PyTreeDef | None  # The structure of a test plan, or None to censor as the data were.
    written: _Written | None

    def faults(self, columns: Columns) -> Iterator[Fault]:
        if self.plan is None and columns.upper is not None:
            remedy = 'Give the plan of inspections as `censoring`, or use method="resample".'
            yield (
                columns.event & (columns.upper > columns.lower),
                "Cannot tell how an interval came about",
                remedy,
                None,
            )

    def __call__(self, columns: Columns, extras: _Draw) -> Columns:
        (words, values, settings, strata, rounding), size = extras, len(columns.lower)
        key, other = jax.random.split(_key(words))
        family = self.layout.build(list(jnp.nan_to_num(values, nan=0.5)))
        if isinstance(family, RandomEffects):
            shared = jax.random.fold_in(key, 1)
            model = drawn(family, columns.covariates or {}, shared, columns.lower.shape)
        else:
            model = for_units(family, columns.covariates)
        entry, present = columns.filled("entry"), columns.filled("weight") > 0
        e = exponentials(key, entry.shape, entry.dtype, "plain", 0)
        lives = jnp.maximum(model.from_exponential(model.cumulative_hazard(entry) + e), entry)
        if rounding is not None:
            lives = jnp.asarray(Rounding(*rounding).applied(lives, entry))
        if self.plan is None:
            strata = None if strata is None else jnp.pad(strata, (0, size), "edge")[:size]
            limits = censoring_ages(columns, strata, other)
            limits = jnp.where(
                (limits == jnp.inf) & (lives == jnp.inf), columns.lower.max(), limits
            )
            seen = Columns(jnp.minimum(lives, limits), lives <= limits)
        else:
            plan = self.plan.unflatten([x[0] for x in settings])
            units = self.written.units if self.written else size
            seen = records(plan(jnp.where(present, lives, jnp.inf)[:units], other)).columns
            seen = jax.tree.map(lambda x: jnp.pad(x, (0, size - len(x)), "edge"), seen)
        # A row that is absent, or was never under watch, stays as a harmless one of no weight.
        present &= seen.filled("upper") > entry
        present &= seen.event | (seen.lower >= entry)
        spare = Columns(
            entry, jnp.zeros_like(present), seen.upper if seen.upper is None else entry + jnp.inf
        )
        seen = choose(present, seen, spare)
        return seen._replace(
            entry=columns.entry, weight=present.astype(e.dtype), covariates=columns.covariates
        )


@dataclasses.dataclass(frozen=True)
class _Counts(Kernel[tuple[Array, Array], Columns]):
    layout: Layout

    def __call__(self, columns: Columns, extras: tuple[Array, Array]) -> Columns:
        model = self.layout.build(list(jnp.nan_to_num(extras[1], nan=0.5)))
        chances = expected_counts(model, columns)[0]
        chances = jnp.where(jnp.isfinite(chances).all(), chances, columns.filled("weight"))
        return columns._replace(
            weight=_multinomial(_key(extras[0]), columns.filled("weight").sum(), chances)
        )


def _one_row_each(data: Lifetimes) -> Lifetimes:
    weight = data.weight
    sets = math.prod(data.shape[:-1])
    if is_traced(data) or (weight % 1).any() or sets * weight.sum(-1).max() > 1e5:
        raise DataError(
            "Drawing new lives needs a row for each unit, or concrete data with whole counts of up "
            "to 100,000 units. In a batch, each data set counts as the largest. "
            'For a bootstrap, use method="resample".'
        )
    if len(data.shape) > 1:
        return Lifetimes.stack(map(_one_row_each, data))
    rows = records(data[np.repeat(np.arange(len(data)), weight.astype(int))]).columns
    return like(data, rows._replace(weight=None))


@jit
def _share_below_zero(model: Parametric, columns: Columns) -> Array:
    """Among the units that were watched from new."""
    weight = columns.filled("weight")
    below = for_units(per_row(model), columns.covariates).cdf(0 * weight)
    return (weight * below * (columns.filled("entry") == 0)).sum(-1) / weight.sum(-1)


def _warn_of_negative_lives(fit: Fit, data: Lifetimes) -> None:
    """Data cannot hold them, so the draws are from a truncated law, but the refits are not."""
    if is_traced(fit) or not has(solved(fit).layout.blank, Trait.NEGATIVE_TIMES):
        return
    share = evaluate(_share_below_zero, fit.model, records(data).columns)
    if np.any(share * np.sqrt(solved(fit).optimum.units) > _SLIGHT_BIAS):
        warn(
            f"The fitted law puts {np.nanmax(share):.1%} of lives below 0. New data cannot hold "
            "those, so results from them are biased. Fit jh.TruncatedNormal or another law of "
            'positive lives, or for a bootstrap use method="resample".'
        )


def _in_adjoining_bins(data: Lifetimes) -> Lifetimes | None:
    """Grouped data, with their rows in order. None for any other kind."""
    columns = records(data).columns
    if not records(data).checked or records(data).schema:
        return None
    if not bins(columns)[1].any():
        return data
    if columns.upper is None or bins(ordered := in_order(columns))[1].any():
        return None
    return verified(like(data, ordered))


def _new_lives(
    layout: Layout, data: Lifetimes, extras: Pair, censoring: Plan | None, like_ties: bool
) -> Lifetimes:
    leaves, plan = ([], None) if censoring is None else jax.tree.flatten(censoring)
    is_ours = isinstance(censoring, Plan)
    written = None if plan is None or is_ours else _Written.of(plan, data.shape[-1])
    draw = _Draw(
        *extras,
        settings=[x[..., None] for x in leaves],
        strata=strata_of(constant(records(data).columns)) if censoring is None else None,
        rounding=rounding_of(data) if like_ties else None,
    )
    return _drawn(_Lives(layout, plan, written), data, draw)


def redraw(
    fit: Fit, resamples: int, seed: Seed, censoring: Censoring, like_ties: bool = False
) -> Lifetimes:
    """Data from the fitted model, in the same bins or with like entries and censoring.

    With `like_ties`, the lives are rounded as those of the data seem to have been.
    """
    censoring = as_plan(censoring) if censoring else None
    data, layout = verified(fit.data), solved(fit).layout
    is_dependent = records(data).has_spells or records(data).is_clustered
    if records(data).special or is_dependent or has(layout.blank, Trait.CAUSES):
        raise DataError(
            "New lives cannot be drawn like these, which have causes, a horizon, repairs, "
            'spells, clusters or exposure. For a bootstrap, use method="resample".'
        )
    _warn_of_negative_lives(fit, data)
    extras = _keys(seed, resamples, fit.shape), solved(fit).optimum.values
    if censoring is None and (grouped := _in_adjoining_bins(data)) is not None:
        data = grouped
        last = data.upper.max(-1, keepdims=True)
        if np.isfinite(last).any():
            end = Columns(
                np.where(last < np.inf, last, data.lower[..., -1:]),
                last < 0,
                last + np.inf,
                data.entry[..., :1],
                0 * data.weight[..., :1],
            )
            whole = Columns(data.lower, data.event, data.upper, data.entry, data.weight)
            data = lifetimes_of(jax.tree.map(lambda *x: np.concatenate(x, -1), whole, end))
        return _drawn(_Counts(layout), data, extras)
    data = _one_row_each(data) if _has_counts(data) else data
    is_written = censoring is not None and not isinstance(censoring, Plan)
    if not (is_written and len(set(records(data).sizes)) > 1 and fit.shape == data.shape[:-1]):
        return _new_lives(layout, data, extras, censoring, like_ties)
    # A user's plan may count or rank the lives, so it must not see a stack's padding.
    each = Lifetimes.stack(
        _new_lives(layout, one, (extras[0][:, i], extras[1][i]), censoring, like_ties)
        for i, one in enumerate(data)
    )
    return jax.tree.map(lambda x: x.swapaxes(0, 1), each)
