"""A law at age 0, at infinity and before it begins, where its formula need not hold."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.batching import only_if
from .._numerics.precision import as_real, by_precision, cast_floats, epsilon
from .._numerics.special import Logged
from .._numerics.types import Array, Values
from .contract import Trait, has, hazards_at
from .hazards import Hazards
from .values import broadcast, checked, in_precision

if TYPE_CHECKING:
    from .base import Model


class Limits(NamedTuple):
    pole: Array  # What takes the log hazard from just after 0 to its limit: 0 or an infinity.
    last_log_hazard: Array
    total_hazard: Array

    @property
    def defective(self) -> Array:
        """Whether some units never fail."""
        return self.total_hazard < jnp.inf


def just_after_zero(like: Array) -> float:
    """An age that is 0 to every purpose in any unit of time, yet has a logarithm."""
    return by_precision(like, 1e-75, 1e-25)


def limits_of(model: "Model") -> Limits:
    """Judged from ages that are nearly there."""
    like = in_precision(model, 0.0).reshape((1,) * broadcast(model, 0.0).ndim)
    tiny, tinier = just_after_zero(like), by_precision(like, 1e-150, 1e-35)
    ages = jnp.stack([like + age for age in (tiny, tinier, 1 / tiny, 1 / tinier)])
    log_hazard, cumulative, log_cumulative = hazards_at(lax.stop_gradient(model), Logged.of(ages))
    # Beside a huge H, a hazard that comes from the density is lost to rounding. Its mean since
    # age 0 has the same limit.
    mean = cumulative / ages
    log_mean = jnp.where(mean < jnp.inf, jnp.log(mean), log_cumulative - jnp.log(ages))
    log_hazard = jnp.where((ages > 1) & (cumulative[2:].min(0) > 100), log_mean, log_hazard)
    change = log_hazard[1::2] - log_hazard[::2]
    drift = jnp.where(jnp.abs(change) > epsilon(like) ** 0.5, change * jnp.inf, 0.0)
    level = jnp.abs(cumulative[3] - cumulative[2]) < 1000 * epsilon(like) * cumulative[2]
    return Limits(drift[0], log_hazard[2] + drift[1], jnp.where(level, cumulative[2], jnp.inf))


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
    at = hazards_at(model, Logged.of(jnp.where(unborn | (t == jnp.inf), just_after_zero(t), t)))
    result = at.unborn(unborn)
    log_hazard = jnp.where(t == 0, at.log_hazard + limits.pole, result.log_hazard)
    return jax.tree.map(
        lambda last, x: checked(model, jnp.where(t < jnp.inf, x, jnp.where(t > 0, last, t))),
        Hazards.of(limits.last_log_hazard, limits.total_hazard),
        result._replace(log_hazard=log_hazard),
    )
