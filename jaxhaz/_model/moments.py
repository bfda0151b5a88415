"""Moments as integrals over the unit exponential that a model bends into a lifetime."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._numerics.batching import choose
from .._numerics.precision import by_precision
from .._numerics.quadrature import half_line
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Pair
from .contract import Trait, formula_of, has, hazards_at, is_integrated, kinks, parts_of, time_at
from .edges import hazards_anywhere, just_after_zero, limits_of
from .hazards import Hazards
from .layout import Layout
from .values import broadcast, in_precision

if TYPE_CHECKING:
    from .base import Model


def _lull(model: "Model") -> Array:
    """The age at which H rises most slowly in log age. If few units fail between an
    early mode and wear-out, the model's map almost jumps there."""
    like = broadcast(model, 0.0)
    first, last = time_at(model, Logged.of(jnp.stack([like + 1e-4, like + 8.0]))).log
    shares = jnp.linspace(0, 1, 64, dtype=like.dtype).reshape(-1, *(1,) * like.ndim)
    ages = Logged.exp(first + shares * (last - first))
    at = hazards_at(model, ages)
    slope = jnp.nan_to_num(at.log_hazard + ages.log - at.log_cumulative, nan=jnp.inf)
    return jnp.take_along_axis(ages.value, slope.argmin(0)[None], 0)[0]


def _has_room_for_two_modes(model: "Model") -> bool:
    return len(Layout.of(model).names) > 3


def _plain_age(model: "Model") -> Number:
    """One at which the formula has derivatives of every order."""
    like = broadcast(model, 0.0)
    if not has(model, Trait.USERS) or is_integrated(model):
        return just_after_zero(like)
    age = time_at(lax.stop_gradient(model), Logged.of(like + 0.01)).value
    return jnp.where(age < jnp.inf, age, just_after_zero(like))


def kink_levels(model: "Model") -> list[Array]:
    """The cumulative hazards at which the model's map is not smooth, or nearly not. The map may
    jump there, so they must move with the parameters."""
    ages = kinks(model)
    if _has_room_for_two_modes(model):
        ages = [*ages, _lull(lax.stop_gradient(model))]
    if not ages:
        return []
    every = jnp.stack([broadcast(model, in_precision(model, age)) for age in ages])
    levels = hazards_anywhere(*lax.stop_gradient((model, every))).cumulative
    levels = jnp.where(jnp.isnan(levels), jnp.inf, levels)  # Past the end of life.
    is_within = (levels > 0) & (levels < 1e15) & (every < jnp.inf)
    # A formula may have no slope at the corner itself, so that is taken just before it.
    beside = jnp.where(is_within, every, 0.0) * (1 - by_precision(every, 1e-12, 1e-6))
    moving = hazards_at(
        model, Logged.of(jnp.where(is_within, beside, _plain_age(model)))
    ).cumulative
    return list(levels + jnp.where(is_within, moving - lax.stop_gradient(moving), 0.0))


def _may_level_off(model: "Model") -> bool:
    return bool(parts_of(model) or kinks(model)) or _has_room_for_two_modes(model)


def lives_at(model: "Model", exponentials: Logged) -> Logged:
    """The lifetimes at nodes on a first axis. Those that have no sound derivatives are constant:
    one that is infinite, or lies where H is level or at an end of a user's formula."""
    frozen = lax.stop_gradient(model)
    ages = time_at(frozen, lax.stop_gradient(exponentials))
    is_sound = ages.value < jnp.inf
    if not is_integrated(model) and (has(model, Trait.USERS) or _may_level_off(frozen)):
        at = hazards_at(frozen, ages)
        slope = at.log_hazard + jnp.log(jnp.abs(ages.value)) - at.log_cumulative
        is_sound &= jnp.isfinite(slope) & (slope > math.log(by_precision(slope, 1e-10, 1e-4)))
    sound = jnp.argmax(is_sound, 0, keepdims=True)
    nodes = (jnp.broadcast_to(x, is_sound.shape) for x in exponentials)
    safe = Logged(*(jnp.where(is_sound, x, jnp.take_along_axis(x, sound, 0)) for x in nodes))
    return choose(is_sound, time_at(model, safe), ages)


def _within(cut: Array, most: Number) -> Array:
    """At an end, `clip` would give half of each derivative."""
    return jnp.where(cut >= most, most, jnp.where(cut > 0, cut, 0.0))


def exponential_nodes(
    like: Array, cuts: Sequence[Array] = (), upto: Array | None = None
) -> tuple[Logged, Array]:
    """Nodes and log weights for an expectation over a unit exponential, or over its part below
    `upto`. Each stretch between cuts gets the whole rule, mapped onto it by probability."""
    fine = not cuts and upto is None
    nodes, log_weight = half_line(like, 1 / 32 if fine else 1 / 16, by_precision(like, 6.5, 4.4))
    log_weight = log_weight - nodes.value
    if fine:
        return nodes, log_weight
    zero, most = jnp.zeros_like(like), 50.0 if upto is None else jnp.minimum(upto, 50.0)
    edges = [
        zero,
        *jnp.sort(jnp.stack([zero, *(_within(cut + zero, most) for cut in cuts)]), 0)[1:],
    ]
    pieces: list[Pair] = []
    for low, high in itertools.pairwise(edges if upto is None else [*edges, most + zero]):
        empty = high <= low
        width = jnp.where(empty, 1.0, high - low)
        share = -jnp.expm1(-width)
        passed = share * -jnp.expm1(-nodes.value)
        left = jnp.exp(-width) + share * jnp.exp(-nodes.value)
        e = -jnp.where(passed < 0.5, jnp.log1p(-jnp.minimum(passed, 0.5)), jnp.log(left))
        weight = jnp.where(empty, -jnp.inf, log_weight + jnp.log(share) - low)
        pieces.append((jnp.where(empty, 1e-3 * jnp.minimum(most, 1), low + e), weight))
    if upto is None:
        pieces.append((edges[-1] + nodes.value, log_weight - edges[-1]))
    values, weights = (jnp.concatenate(x) for x in zip(*pieces, strict=True))
    return Logged.of(jnp.maximum(values, jnp.finfo(like.dtype).tiny ** 0.5)), weights


class _Times(NamedTuple):
    """The lifetimes at some nodes."""

    ages: Logged  # They are made finite where they overflow.
    overflow: Array
    cut_off: Array  # Where survival has rounded to 0, as 1 - cdf does, though life goes on.


def _sum_with_tail(nodes: Logged, terms: Array, times: _Times) -> Array:
    """Sum the terms. If they have not died away at the last node, or overflow before that, the
    moment is infinite where they still grow, and NaN where the rule cannot tell."""
    terms = jnp.where(times.overflow, jnp.inf, terms)
    usable = jnp.isfinite(terms)
    result = jnp.sum(jnp.where(usable, terms, 0.0), axis=0)
    size = lax.stop_gradient(jnp.abs(jnp.where(usable, terms, 0.0)))
    last = jnp.maximum(jnp.argmin(jnp.append(usable, jnp.zeros_like(usable[:1]), 0), axis=0) - 1, 1)
    density = size / nodes.value
    end, before = (jnp.take_along_axis(density, i[None], 0)[0] for i in (last, last - 1))
    finished = end <= by_precision(terms, 1e-11, 1e-7) * size.sum(0)
    unfinished = jnp.where(end >= before * (1 - 1e-4), jnp.inf, jnp.nan)
    is_lost = (size * times.cut_off).sum(0) > by_precision(terms, 1e-4, 1e-3) * size.sum(0)
    is_lost |= jnp.isnan(terms).all(0)
    return jnp.where(is_lost, jnp.nan, jnp.where(finished, result, unfinished))


def _cut_off(at: Hazards, ages: Logged, exponentials: Logged) -> Array:
    """The nodes that H leaps over on its way to infinity, where survival is as small as rounding.
    Before a true end of life there, the hazard would have grown without bound."""
    is_met = jnp.abs(at.log_cumulative - exponentials.log) < 0.01
    steepest = jnp.max(at.log_hazard + ages.log, 0, where=is_met, initial=-jnp.inf)
    last = jnp.max(exponentials.value * is_met, 0)
    return (exponentials.value > last) & (last > 10) & (steepest < math.log(100))


def _times(model: "Model", exponentials: Logged) -> _Times:
    ages = lives_at(model, exponentials)
    overflow = ages.value == jnp.inf
    cut_off: Array = jnp.zeros_like(overflow)
    if has(model, Trait.USERS) and not is_integrated(model):
        frozen, reached = lax.stop_gradient((model, ages))
        cut_off = _cut_off(hazards_at(frozen, reached), reached, exponentials)
    return _Times(Logged(*(jnp.where(overflow, x[:1], x) for x in ages)), overflow, cut_off)


def moment(model: "Model", order: Number, centre: Number) -> Array:
    """E (T - centre)^order."""
    if (formula := formula_of(model)) and formula.is_uneven(model):
        endless = centre == jnp.inf
        found = formula.moment(model, order * 1.0, jnp.where(endless, 0.0, centre))
        return jnp.where(endless, jnp.inf, found)
    nodes, log_weight = exponential_nodes(broadcast(model, order + centre), kink_levels(model))
    times = _times(model, nodes)
    distance = times.ages.value - centre
    zero = distance == 0
    size = jnp.exp(order * jnp.log(jnp.abs(jnp.where(zero, 1.0, distance))) + log_weight)
    terms = jnp.where(zero, 0.0, size) * jnp.where((distance < 0) & (order % 2 == 1), -1, 1)
    result = _sum_with_tail(nodes, terms, times)
    return jnp.where(limits_of(model).defective | (centre == jnp.inf), jnp.inf, result)


def _spent_by(model: "Model", t: Array) -> Array:
    """H, but constant once no unit is left, since an overflow would make its gradient NaN."""
    if is_integrated(model):  # A second integral would double the time to compile.
        return hazards_anywhere(model, t).cumulative
    frozen = hazards_anywhere(*lax.stop_gradient((model, t))).cumulative
    is_over = frozen > 1e3
    live = hazards_anywhere(model, jnp.where(is_over, _plain_age(model), t)).cumulative
    return jnp.where(is_over, frozen, live)


def restricted_mean(model: "Model", t: Array) -> Array:
    """E min(T, t)."""
    spent = _spent_by(model, broadcast(model, t))
    if (formula := formula_of(model)) and formula.is_uneven(model):
        return formula.moment(model, 1.0, 0.0, before=t) + t * jnp.exp(-spent)
    begun = spent > 0
    nodes, log_weight = exponential_nodes(spent, kink_levels(model), jnp.where(begun, spent, 1e-3))
    # Rounding can put the last nodes past t, where a law with survivors has no finite age.
    times = lives_at(model, nodes).value
    failing = (jnp.where(times < jnp.inf, times, t) * jnp.exp(log_weight)).sum(0)
    return jnp.where(begun, failing, 0.0) + t * jnp.exp(-spent)


def central(model: "Model", order: int, wide: Array) -> Array:
    """From raw moments in closed form where the law is `wide` and the tail long; otherwise,
    where those would cancel, by quadrature."""
    raw = [model.exact_moment(float(k)) for k in range(order + 1)]
    exists = raw[-1] < jnp.inf
    raw = [jnp.where(exists, x, 0.0) for x in raw]
    closed = sum(math.comb(order, k) * raw[k] * (-raw[1]) ** (order - k) for k in range(order + 1))
    return jnp.where(exists, jnp.where(wide, closed, moment(model, float(order), raw[1])), jnp.inf)


def mean_residual_life(model: "Model", t: Array) -> Array:
    here = hazards_anywhere(model, broadcast(model, t))
    ended = here.log_cumulative == jnp.inf
    if (formula := formula_of(model)) and formula.is_uneven(model):
        # Where the life that remains is lost in the rounding of the age, it is 1 / hazard.
        brief = here.log_hazard + jnp.log(jnp.abs(t)) > by_precision(here.cumulative, 17.0, 7.0)
        found = formula.moment(model, 1.0, t, t)
        return jnp.where(ended, 0.0, jnp.where(brief, jnp.exp(-here.log_hazard), found))
    nodes, log_weight = exponential_nodes(
        here.cumulative,
        [jnp.nan_to_num(cut - here.cumulative) for cut in kink_levels(model)],
    )
    reached = jnp.logaddexp(jnp.where(ended, 0.0, here.log_cumulative), nodes.log)
    times = _times(model, Logged.exp(reached))
    # Far out, T - t is lost to rounding. By parts, the same integral is the mean of 1 / hazard.
    far = here.cumulative > 20
    middle = Logged(*(jnp.where(far, x, x[len(x) // 3]) for x in times.ages))
    by_parts = jnp.exp(log_weight - hazards_at(model, middle).log_hazard)
    terms = jnp.where(far, by_parts, (times.ages.value - t) * jnp.exp(log_weight))
    result = _sum_with_tail(nodes, terms, times)
    return jnp.where(ended, 0.0, jnp.where(limits_of(model).defective, jnp.inf, result))
