"""New data sets like a given one: drawn from its rows, or from a model under its censoring."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._data.columns import Columns, Fault
from .._data.kernel import Kernel
from .._data.lifetimes import Data, Lifetimes, lifetimes_of, like, records, verified
from .._data.risk import Risk, in_order
from .._data.spells import independent, places_of
from .._data.wrapper import run
from .._errors import DataError, warn, whole_number
from .._families.random_effects import RandomEffects, drawn
from .._model.contract import Trait, for_units, has
from .._model.draws import exponentials
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.values import per_row
from .._nonparametric.product_limit import running_sum
from .._numerics.batching import choose
from .._numerics.precision import evaluate, is_traced
from .._numerics.programs import jit
from .._numerics.types import Array, Seed, T
from .._numerics.uniform import open_uniform
from .._results.fit import Fit, solved
from .._simulation.censoring import Censoring, as_plan
from .chi_square import bins, expected_counts

_CERTAIN = 40.0  # A cumulative hazard that no draw exceeds.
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


def warn_of_fractions(data: Lifetimes) -> None:
    held = records(data)
    weights = (part.weight for part in held.parts if part.weight is not None)
    if held.checked and not held.is_clustered and any((x % 1).any() for x in weights):
        warn(
            "Weights count units, but some of these are fractions. If they are sampling or "
            "propensity weights, these errors are wrong: give each row a `cluster` of its own."
        )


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
    systems are drawn whole, and the deaths in a band of exposure from Poisson's law.

    Args:
        data: `Lifetimes`, or bare failure times.
        resamples: How many.
        seed: A number or a JAX key.
    """
    data = verified(data)
    return _drawn(_Rows(_has_counts(data)), data, _keys(seed, resamples, data.shape[:-1]))


def _limits(columns: Columns, key: Array) -> Array:
    """When each unit would have been censored: as it was, or else drawn from the Kaplan-Meier
    estimate of the censoring, given that it came after the failure (Davison and Hinkley 1997)."""
    ordered = in_order(columns._replace(covariates=None))
    risk = Risk.of(ordered._replace(event=~ordered.event))
    # All that are at risk may be censored before others enter, so no jump may be infinite.
    depth = running_sum(jnp.minimum(-jnp.log1p(-risk.share_failing()), _CERTAIN))
    passed = jnp.append(0.0, depth)[jnp.searchsorted(risk.time, columns.lower)]
    reach = passed - jnp.log(open_uniform(key, passed.shape, passed.dtype))
    later = jnp.append(risk.time, jnp.inf)[jnp.searchsorted(depth, reach)]
    return jnp.where(columns.event, later, columns.lower)


@dataclasses.dataclass(frozen=True)
class _Lives(Kernel[tuple[Array, Array, list[Array]], Columns]):
    layout: Layout
    plan: PyTreeDef | None  # The structure of a test plan, or None to censor as the data were.

    def faults(self, columns: Columns) -> Iterator[Fault]:
        if self.plan is None and columns.upper is not None:
            remedy = 'Give the plan of inspections as `censoring`, or use method="resample".'
            yield (
                columns.event & (columns.upper > columns.lower),
                "Cannot tell how an interval came about",
                remedy,
                None,
            )

    def __call__(self, columns: Columns, extras: tuple[Array, Array, list[Array]]) -> Columns:
        words, values, settings = extras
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
        if self.plan is None:
            limits = _limits(columns, other)
            limits = jnp.where(
                (limits == jnp.inf) & (lives == jnp.inf), columns.lower.max(), limits
            )
            seen = Columns(jnp.minimum(lives, limits), lives <= limits)
        else:
            plan = self.plan.unflatten([x[0] for x in settings])
            seen = records(plan(jnp.where(present, lives, jnp.inf), other)).columns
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


def redraw(fit: Fit, resamples: int, seed: Seed, censoring: Censoring) -> Lifetimes:
    """Data from the fitted model, in the same bins or with like entries and censoring."""
    censoring = as_plan(censoring) if censoring else None
    data, layout = verified(fit.data), solved(fit).layout
    grouped = records(data).has_spells or records(data).is_clustered
    if records(data).special or grouped or has(layout.blank, Trait.CAUSES):
        raise DataError(
            "New lives cannot be drawn like these, which have causes, a horizon, repairs, "
            'spells, clusters or exposure. For a bootstrap, use method="resample".'
        )
    _warn_of_negative_lives(fit, data)
    extras = _keys(seed, resamples, fit.shape), solved(fit).optimum.values
    columns = records(data).columns
    if (
        censoring is None
        and records(data).checked
        and not records(data).schema
        and not bins(columns)[1].any()
    ):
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
    leaves, plan = ([], None) if censoring is None else jax.tree.flatten(censoring)
    return _drawn(_Lives(layout, plan), data, (*extras, [x[..., None] for x in leaves]))
