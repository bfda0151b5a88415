"""What a fit with random effects says of each group, and of a group that it has not seen."""

import difflib
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from .._data.columns import Columns, Covariates
from .._data.convert import refuse
from .._data.covariates import Table, columns_of, encode, label
from .._data.lifetimes import records
from .._data.spells import first_spells
from .._errors import warn
from .._families.random_effects import RandomEffects, conditional, effects_at, over_all_groups
from .._families.standardised import Marginal, mixed
from .._likelihood.marginal import Groups, Posterior, posterior
from .._likelihood.rows import prepare
from .._likelihood.terms import terms
from .._model.base import Model
from .._model.contract import Trait, encoded, has, reads
from .._model.layout import Layout
from .._numerics.bands import Estimate, linear, over_batch
from .._numerics.precision import evaluate, is_traced, namespace
from .._numerics.programs import jit
from .._numerics.types import Array, Pair
from .._search.estimator import Optimum
from .._search.problem import Solved
from .delta import delta_of_one

if TYPE_CHECKING:
    import pandas as pd

_NEW = np.inf  # The label of a group that has not been seen.


def beliefs(model: RandomEffects, columns: Columns, count: int) -> tuple[Array, Groups, Posterior]:
    """The labels of up to so many groups in one data set, and what its rows say of each. The
    last is a group with no rows."""
    own = (columns.covariates or {})[model.by]
    labels, place = jnp.unique(own, return_inverse=True, size=count + 1, fill_value=_NEW)
    rows, groups = prepare(columns, has(model, Trait.NEGATIVE_TIMES)), Groups(place, count + 1)
    return labels, groups, posterior(model, terms, rows, groups, 1)


def place_of(labels: Array, wanted: Array) -> Array:
    place = jnp.searchsorted(labels, wanted)
    return jnp.where(labels[place] == wanted, place, len(labels) - 1)


def with_both_errors(f: Callable[[RandomEffects], Pair], layout: Layout, optimum: Optimum) -> Pair:
    """The mean of a quantity over the effect, and an error that holds the effect's and the fit's.

    f gives the quantity at each node, and the nodes' shares, on a last axis.
    """

    def moments(model: RandomEffects) -> Array:
        values, share = f(model)
        values = jnp.where(share > 1e-30, values, 0.0)
        mean = (share * values).sum(-1)
        return jnp.stack([mean, (share * (values - mean[..., None]) ** 2).sum(-1)])

    (mean, variance), (error, _) = delta_of_one(moments, layout, optimum)
    return mean, jnp.sqrt(variance + error**2)


def _on_log_scale(
    f: Callable[[RandomEffects], Pair], fitted: Pair, layout: Layout, optimum: Optimum, z: Array
) -> Estimate:
    """The geometric mean of a positive quantity, the error of its log, and its limits.

    Where it is 0 or infinite it has no log. Those nodes decide a limit if their share reaches it.
    `fitted` is f at the estimate.
    """

    def logarithms(model: RandomEffects) -> Pair:
        values, share = f(model)
        has_log = (values != 0) & (values != jnp.inf)
        share = jnp.where(has_log, share, 0.0)
        whole = share.sum(-1, keepdims=True)
        return jnp.log(jnp.where(has_log, values, 1.0)), share / jnp.where(whole > 0, whole, 1.0)

    centre, error = with_both_errors(logarithms, layout, optimum)
    values, share = fitted
    zero, infinite = (jnp.where(values == x, share, 0.0).sum(-1) for x in (0, jnp.inf))

    def at_rank(rank: Array, ordinary: Array) -> Array:
        rank = jnp.clip(rank, 1e-5, 1 - 1e-5)
        above_zero = jnp.where(1 - rank < infinite, jnp.inf, jnp.exp(ordinary))
        return jnp.where(rank < zero, 0.0, above_zero)

    _, _, lower, upper = linear(centre, error, z)
    middle = at_rank(jnp.full_like(centre, 0.5), centre)
    return Estimate(middle, error, at_rank(ndtr(-z[0]), lower), at_rank(ndtr(z[1]), upper))


@jit
def _curve(
    optimum: Optimum, columns: Columns, wanted: Array | None, units: Covariates, at: Array,
    z: Array, name: str, layout: Layout, count: int,
) -> Estimate:  # fmt: skip
    method = "cumulative_hazard" if name in ("survival", "cdf") else name
    signed = has(layout.blank, Trait.NEGATIVE_TIMES) and method not in (
        "hazard",
        "cumulative_hazard",
    )
    # Units come first, then the ages, and then the nodes.
    wanted, units = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * at.ndim), (wanted, units))
    units = jax.tree.map(lambda x: x[..., None], units)

    def member(optimum: Optimum, columns: Columns) -> Estimate:
        def laws(model: RandomEffects) -> tuple[Model, Array]:
            if wanted is None:
                return over_all_groups(model, units)
            labels, _, known = beliefs(model, columns, count)
            place = place_of(labels, wanted)
            effects = effects_at(model, known.z.swapaxes(1, 2)[:, place])
            return conditional(model, effects, units), known.share.T[place]

        def read(law: Model, share: Array) -> Pair:
            return law.mean() if name == "mean" else getattr(law, method)(at[..., None]), share

        def at_nodes(model: RandomEffects) -> Pair:
            return read(*laws(model))

        fitted = laws(layout.build(optimum.values))
        law = mixed(*fitted, Marginal)
        value = law.mean() if name == "mean" else getattr(law, name)(at)
        if signed:
            return linear(*with_both_errors(at_nodes, layout, optimum), z)._replace(value=value)
        reach = z[::-1] if name == "survival" else z
        own, error, lower, upper = _on_log_scale(at_nodes, read(*fitted), layout, optimum, reach)
        of_chance = jnp.where(own == jnp.inf, 0.0, jnp.exp(-own) * own) * error
        if name == "survival":
            return Estimate(value, of_chance, jnp.exp(-upper), jnp.exp(-lower))
        if name == "cdf":
            return Estimate(value, of_chance, -jnp.expm1(-lower), -jnp.expm1(-upper))
        upper = jnp.minimum(upper, at) if name == "restricted_mean" else upper
        return Estimate(value, value * error, lower, upper)

    return over_batch(member, optimum.status.shape)(optimum, columns)


def rows_of(fit: Solved) -> tuple[Columns, int]:
    """The columns for each member of the fit, and the most groups that any can have."""
    assert fit.data is not None
    columns, batch = records(fit.data).columns, fit.optimum.status.shape
    labels = (columns.covariates or {})[fit.layout.blank.by]
    count = labels.shape[-1] if is_traced(labels) else min(len(np.unique(labels)), labels.shape[-1])
    return jax.tree.map(
        lambda x: namespace(x).broadcast_to(x, batch + x.shape[-1:]), columns
    ), count


def _warn_of_a_mistyped_group(blank: RandomEffects, names: Collection[str]) -> None:
    """Without the groups' column the question is another one, which has an answer too."""
    read = {x for name, _ in reads(blank) for x in (name, name.partition("[")[0])}
    unread = [name for name in names if name not in read]
    alike = difflib.get_close_matches(blank.by.lower(), [name.lower() for name in unread])
    if alike or 0 < len(unread) == len(names):
        warn(
            f"`given` has no column {blank.by!r}, so this answer is for no group in particular. "
            f"The model does not use: {', '.join(unread)}."
        )


def wanted_groups(fit: Solved, given: Table | None) -> Array | None:
    """The codes of the groups that are named, if any are."""
    assert fit.data is not None
    by = fit.layout.blank.by
    table = columns_of({} if given is None else given)
    held = records(fit.data)
    if by not in table:
        _warn_of_a_mistyped_group(fit.layout.blank, table)
        return None
    levels, labels = dict(held.schema)[by], (held.columns.covariates or {})[by]
    cells = np.asarray(table[by], object)
    if levels:
        codes = {name: float(i) for i, name in enumerate(levels)}
        wanted = np.reshape([codes.get(label(x), np.nan) for x in cells.flat], cells.shape)
    else:
        wanted = np.asarray(encode({by: table[by]}, ((by, None),))[0][by])
    unknown = np.isnan(wanted) if is_traced(labels) else ~np.isin(wanted, labels)
    remedy = f"For a group that has not been seen, leave `{by}` out."
    refuse(unknown, f"The data have no such {by}", remedy, cells)
    return wanted


def curve(fit: Solved, name: str, at: Array, z: Array, given: Table | None) -> Estimate:
    """The value is that for a further unit of each group. The limits are for the group's own."""
    columns, count = rows_of(fit)
    units = encoded(fit.layout.blank, {} if given is None else given)
    settings = {"name": name, "layout": fit.layout, "count": count}
    wanted = wanted_groups(fit, given)
    return evaluate(_curve, fit.optimum, columns, wanted, units, at, z, **settings)


@jit
def _effects(optimum: Optimum, columns: Columns, layout: Layout, count: int) -> Pair:
    def at_nodes(model: RandomEffects) -> Pair:
        known = beliefs(model, columns, count)[2]
        return jnp.stack([x.T for x in effects_at(model, known.z).values()]), known.share.T

    return with_both_errors(at_nodes, layout, optimum)


def table_of(fit: Solved, z: Array) -> "pd.DataFrame":
    import pandas as pd

    blank = fit.layout.blank
    if not isinstance(blank, RandomEffects) or fit.optimum.status.shape or fit.data is None:
        raise TypeError("A table of effects needs one fit of jh.RandomEffects.")
    columns, count = rows_of(fit)
    codes, place = np.unique((columns.covariates or {})[blank.by], return_inverse=True)
    levels = dict(records(fit.data).schema)[blank.by]
    whole = codes.astype(int) if levels or not (codes % 1).any() else codes
    index = pd.Index(np.array(levels)[whole] if levels else whole, name=blank.by)
    weights = columns.filled("weight") * first_spells(columns), records(fit.data).failures
    frame = pd.DataFrame(
        dict(zip(("units", "failures"), (np.bincount(place, x) for x in weights), strict=True)),
        index,
    )
    means, errors = evaluate(_effects, fit.optimum, columns, layout=fit.layout, count=count)
    for target, mean, error in zip(blank.on, means, errors, strict=True):
        suffix = f":{target}" if len(blank.on) > 1 else ""
        for name, x in zip(("effect", *Estimate._fields[1:]), linear(mean, error, z), strict=True):
            frame[name + suffix] = x[:-1]
    return frame
