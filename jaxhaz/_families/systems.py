"""Systems of independent components. Each takes models, or families to be fitted."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from .._errors import whole_number
from .._model.base import Model
from .._model.contract import Trait, first_age, hazards_at, last_age
from .._model.domains import setting
from .._model.hazards import Hazards
from .._model.parameters import Family
from .._model.sketch import Sketch
from .._model.values import broadcast, replaced
from .._numerics.special import Logged
from .._numerics.sums import added
from .._numerics.types import Array, Arrays, Number, Pair
from .composite import (
    Composite,
    log_sum,
    middle_start,
    never,
    of_probabilities,
    part,
    probabilities,
)


class Series(Composite):
    """Fails with its first component, so the hazards add: competing risks of unknown cause.

    Args:
        *components: Two or more models, or families to fit. Parameters are named as "0.shape".

    Examples:
        >>> print(jh.Series(jh.Weibull(0.6, 30.0), jh.Weibull(5.0, 10.0)).hazard_shape())
        bathtub
    """

    _rank_at = 1e-4

    def __init__(self, *components: Family[Model]):
        super().__init__(*components)

    def _at(self, age: Logged) -> Hazards:
        parts, least = [hazards_at(c, age) for c in self.components], never(age.log)
        cumulative = added(at.cumulative for at in parts)

        def summed(logs: list[Array]) -> Array:
            result = log_sum([jnp.clip(x, least, -least) for x in logs])
            return jnp.where(
                jnp.abs(result) < -least / 2,
                result,
                jnp.copysign(jnp.inf, lax.stop_gradient(result)),
            )

        return Hazards(
            summed([at.log_hazard for at in parts]),
            cumulative,
            summed([at.log_cumulative for at in parts]),
        )

    def _end(self) -> Array:
        return self._each(last_age).min(0)


class KOutOfN(Composite):
    """Works while at least `k` of its components work.

    Args:
        k: How many must work.
        *components: Models, or families to fit.
        copies: Each component stands for that many alike, which share its parameters: `KOutOfN(2,
            jh.Weibull, copies=3)`.
    """

    k: int = setting()
    copies: int = setting()

    def __init__(self, k: int, *components: Family[Model], copies: int = 1):
        self.k, self.copies = whole_number("k", k), whole_number("copies", copies)
        self.components = tuple(map(part, components))
        if self.k > (count := len(components) * self.copies):
            raise ValueError(f"`k` must be from 1 to the {count} components.")

    def _traits(self) -> Trait:
        return super()._traits() if len(self.components) > 1 else Trait.NONE

    def _at(self, age: Logged) -> Hazards:
        """Add the components one by one, with the chance that exactly j work, and the density
        of a failure while exactly j others work."""
        like = broadcast(self, age.log)
        each = [
            [jnp.broadcast_to(x, like.shape) for x in probabilities(c, age)]
            for c in self.components
        ]
        parts = [jnp.repeat(jnp.stack(x), self.copies, 0) for x in zip(*each, strict=True)]
        none = jnp.full((len(parts[0]) + 1, *like.shape), never(like), like.dtype)

        def add(state: Pair, component: Sequence[Array]) -> tuple[Pair, None]:
            (working, failing), (density, down, up) = state, component

            def spread(x: Array) -> list[Array]:
                return [x + down, jnp.concatenate([none[:1], x[:-1]]) + up]

            return (log_sum(spread(working)), log_sum([*spread(failing), working + density])), None

        empty: Pair = none.at[0].set(0), none
        (working, failing), _ = lax.scan(add, empty, parts)
        return of_probabilities(
            failing[self.k - 1], logsumexp(working[: self.k], 0), logsumexp(working[self.k :], 0)
        )

    def _at_system_failure(self, age: Callable[[Model], Number]) -> Array:
        return jnp.sort(jnp.repeat(self._each(age), self.copies, 0), 0)[-self.k]

    def _end(self) -> Array:
        return self._at_system_failure(last_age)

    def _beginning(self) -> Number:
        return self._at_system_failure(first_age)

    def _start_from(self, sketch: Sketch, shares: Sequence[Number]) -> Self:
        parts = zip(self.components, shares, strict=True)
        views = (
            (c, sketch._replace(failed=sketch.failed * s, weight=sketch.weight * s))
            for c, s in parts
        )
        return replaced(self, components=tuple(middle_start(*view) for view in views))

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        if len(self.components) == 1:
            return [self._start_from(sketch, [1.0])]
        return super().starting_points(sketch)


class Parallel(KOutOfN):
    """Works while any component works: F is the product of the components' F.

    Args:
        *components: Models, or families to fit.
        copies: Each component stands for that many alike.
    """

    def __init__(self, *components: Family[Model], copies: int = 1):
        super().__init__(1, *components, copies=copies)

    def _at(self, age: Logged) -> Hazards:
        if self.copies > 1:
            return super()._at(age)
        each = (probabilities(c, age) for c in self.components)
        return of_probabilities(*functools.reduce(_either, each))


def _either(first: Arrays, second: Arrays) -> Arrays:
    """The `probabilities` of the longer of two lives."""
    (density, down, up), (its_density, its_down, its_up) = first, second
    density = log_sum([density + its_down, its_density + down])
    return density, down + its_down, log_sum([up, its_up + down])
