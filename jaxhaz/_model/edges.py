"""A law at age 0, at infinity and before it begins, where its formula need not hold."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.batching import only_if
from .._numerics.precision import as_real, by_precision, cast_floats, epsilon
from .._numerics.special import Logged
from .._numerics.types import Array, Pair, Values
from .contract import Trait, has, hazards_at
from .hazards import Hazards
from .values import broadcast, checked, in_precision

if TYPE_CHECKING:
    from .base import Model


class Limits(NamedTuple):
    pole: Array  # What takes the log hazard from just after 0 to its limit, which may be infinite.
    last_log_hazard: Array
    total_hazard: Array

    @property
    def defective(self) -> Array:
        """Whether some units never fail."""
        return self.total_hazard < jnp.inf


def just_after_zero(like: Array) -> float:
    """An age that is 0 to every purpose in any unit of time, yet has a logarithm."""
    return by_precision(like, 1e-75, 1e-25)


def _remaining_change(first: Array, second: Array, third: Array) -> Array:
    """From the first of three log hazards to their limit, at even steps of log age."""
    early, late, whole = second - first, third - second, third - first
    endless = jnp.where(jnp.abs(whole) > epsilon(first) ** 0.5, whole * jnp.inf, 0.0)
    # The log of a power of age falls steadily. It slows if a constant is added to the power, and
    # Aitken's extrapolation then gives the constant.
    first_step, second_step = jnp.expm1(early), jnp.exp(early) * jnp.expm1(late)
    constant = jnp.exp(whole) - second_step**2 / (second_step - first_step)
    slowing = (endless < 0) & (late > 0.99 * early) & (late > -5) & (constant > 0)
    return jnp.where(slowing, jnp.log(constant), endless)


def limits_of(model: "Model") -> Limits:
    """Judged from ages that are nearly there."""
    like = in_precision(model, 0.0).reshape((1,) * broadcast(model, 0.0).ndim)
    tiny = np.geomspace(just_after_zero(like), by_precision(like, 1e-150, 1e-35), 3)
    ages = np.stack([tiny, 1 / tiny], 1).reshape(3, 2, *like.shape).astype(like.dtype)
    log_hazard, cumulative, log_cumulative = hazards_at(
        lax.stop_gradient(model), Logged.of(jnp.asarray(ages))
    )
    spent = cumulative[:, 1]
    # Beside a huge H, a hazard that comes from the density is lost to rounding. Its mean since
    # age 0 has the same limit.
    mean = cumulative / ages
    log_mean = jnp.where(mean < jnp.inf, jnp.log(mean), log_cumulative - np.log(ages))
    log_hazard = jnp.where((ages > 1) & (spent.min(0) > 100), log_mean, log_hazard)
    to_zero, to_infinity = _remaining_change(*log_hazard)
    level = jnp.abs(spent[2] - spent[0]) < 1000 * epsilon(like) * spent[0]
    return Limits(to_zero, log_hazard[0, 1] + to_infinity, jnp.where(level, spent[0], jnp.inf))


def _first_level_age(model: "Model", limits: Limits, latest: Array) -> Array:
    """About the first age at which H is within rounding of its limit."""
    frozen, enough = lax.stop_gradient(model), limits.total_hazard * (1 - 8 * epsilon(latest))

    def halve(_: int, bracket: Pair) -> Pair:
        middle = (bracket[0] + bracket[1]) / 2
        is_short = hazards_at(frozen, Logged.exp(middle)).cumulative < enough
        return jnp.where(is_short, middle, bracket[0]), jnp.where(is_short, bracket[1], middle)

    return jnp.exp(lax.fori_loop(0, 14, halve, (-jnp.log(latest), jnp.log(latest)))[1])


def hazards_anywhere(model: "Model", t: Values) -> Hazards:
    """The hazards at any age, and NaN for invalid parameters."""
    t = in_precision(model, as_real(t))
    if has(model, Trait.USERS):  # Such a formula may be slow, or fail, at ages so extreme.
        unused = Limits(*[broadcast(model, jnp.zeros((), t.dtype))] * 3)
        limits = only_if(
            ((t == 0) | (t == jnp.inf)).any(),
            lambda: cast_floats(limits_of(model), t.dtype),
            unused,
        )
    else:
        limits = limits_of(model)
    unborn = t == -jnp.inf if has(model, Trait.NEGATIVE_TIMES) else t <= 0
    # Where the result is replaced, so is the input: `where` would leak NaN into gradients.
    stand_in = jnp.where(unborn | (t == jnp.inf), just_after_zero(t), t)
    # The limits have no derivatives, so an H that levels off is read where it has done so.
    is_level = (t == jnp.inf) & limits.defective
    late: Array = jnp.full(is_level.shape, 1 / just_after_zero(t), t.dtype)
    if has(model, Trait.CURED):  # The law of the others may overflow at so great an age.
        late = only_if(is_level.any(), lambda: _first_level_age(model, limits, late), late)
    at = hazards_at(model, Logged.of(jnp.where(is_level, late, stand_in)))
    result = at.unborn(unborn)
    log_hazard = jnp.where(t == 0, at.log_hazard + limits.pole, result.log_hazard)
    return jax.tree.map(
        lambda last, x: checked(model, jnp.where(t < jnp.inf, x, jnp.where(t > 0, last, t))),
        Hazards.of(limits.last_log_hazard, jnp.where(is_level, at.cumulative, jnp.inf)),
        result._replace(log_hazard=log_hazard),
    )
