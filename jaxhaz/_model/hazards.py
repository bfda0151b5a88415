"""What a model knows at one age, and how that follows from each way of writing a family."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.batching import choose
from .._numerics.precision import epsilon
from .._numerics.roots import invert_logs, with_slope
from .._numerics.special import Logged, log
from .._numerics.types import Array
from .contract import hazards_at, time_at
from .values import broadcast

if TYPE_CHECKING:
    from .base import Model


class Hazards(NamedTuple):
    """The compiler drops whichever of these a caller does not use."""

    log_hazard: Array
    cumulative: Array
    log_cumulative: Array

    @classmethod
    def of(cls, log_hazard: Array, cumulative: Array) -> "Hazards":
        return cls(log_hazard, cumulative, log(cumulative))

    @classmethod
    def of_logs(cls, log_hazard: Array, log_cumulative: Array) -> "Hazards":
        return cls(log_hazard, jnp.exp(log_cumulative), log_cumulative)

    def ended(self, where: Array) -> "Hazards":
        """Past the end of the support everything is infinite."""
        return jax.tree.map(lambda x: jnp.where(where, jnp.inf, x), self)

    def unborn(self, where: Array) -> "Hazards":
        """Before the start of the support nothing has happened."""
        return choose(where, Hazards._make([-jnp.inf, 0.0, -jnp.inf]), self)


def is_rounded(model: "Model", age: Logged) -> Array:
    """Whether H stands still where the hazard says that it rises, as log(1 + x) does at tiny x."""
    nudge = epsilon(age.log) ** 0.45
    here, later = hazards_at(model, age), hazards_at(model, Logged.of(age.value * (1 + nudge)))
    rise = jnp.exp(here.log_hazard + age.log)
    return (later.cumulative <= here.cumulative) & (rise > 1e-4 + 0.01 * here.cumulative)


def from_map(model: "Model", age: Logged) -> Hazards:
    def log_time(log_exponential: Array) -> Array:
        return time_at(model, Logged.exp(log_exponential)).log

    root = invert_logs(log_time, broadcast(model, age.log))
    inside = jnp.where(jnp.isinf(root), 0.0, root)
    slope = with_slope(log_time, inside)[1]
    hazards = Hazards.of_logs(inside - age.log - log(slope), inside)
    return hazards.ended((root == jnp.inf) | (slope == 0)).unborn(root == -jnp.inf)
