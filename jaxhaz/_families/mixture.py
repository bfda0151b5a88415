"""Populations of several kinds of unit."""

import itertools
import operator
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.lifetimes import Data, records, verified
from .._model.base import Model
from .._model.contract import last_age, time_at
from .._model.domains import fraction, several
from .._model.hazards import Hazards
from .._model.parameters import Family
from .._model.sketch import Sketch
from .._model.values import in_precision, per_row, replaced
from .._numerics.precision import as_real, evaluate, is_traced
from .._numerics.programs import jit
from .._numerics.special import Logged, expm1, log1mexp, log1p
from .._numerics.sums import added
from .._numerics.types import Array, Number, Values
from .composite import Composite, log_sum, middle_start, never, of_probabilities, probabilities


def _shares(weights: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(weight / sum(weights[i:]) for i, weight in enumerate(weights[:-1]))


class Mixture(Composite):
    """Each unit is of one component, so S is the weighted sum of the components' S.

    The parameters are `shares`: each component's part of what the ones before it leave. With two
    components, "shares[0]" is the weight of the first.

    Args:
        *components: Two or more models, or families to fit.
        weights: Each component's share of all units. They must add up to 1.
    """

    shares: tuple[Array, ...] = fraction(size="any")

    _peaks = (-0.5, 0.0, 0.4, 0.9)

    def __init__(self, *components: Family[Model], weights: Sequence[Values] | Array | None = None):
        super().__init__(*components)
        if weights is None:
            self.shares = several([None] * (len(components) - 1))
            return
        given = [as_real(weight) for weight in weights]
        # In NumPy, because under `jit` a sum of constant JAX arrays is traced.
        adds_up = is_traced(given) or np.allclose(sum(map(np.asarray, given)), 1)
        if len(given) != len(components) or not adds_up:
            raise ValueError(f"Give {len(components)} weights that add up to 1.")
        self.shares = _shares(given)

    @property
    def weights(self) -> tuple[Array, ...]:
        """Each component's share of all units."""
        left = list(itertools.accumulate((1 - share for share in self.shares), operator.mul))
        return self.shares[0], *map(operator.mul, left, self.shares[1:]), left[-1]

    def membership(self, data: Data) -> Array:
        """Each row's probability of being of each component, on a last axis, given its life.

        Args:
            data: `Lifetimes`, or bare failure times.
        """
        data = verified(data)
        # Entry and horizon bear on who is seen, and not on what a life says of its unit.
        rows = records(data).columns
        records(data).need_only("horizon")
        return evaluate(_membership, per_row(self), rows.lower, rows.filled("upper"))

    def _at(self, age: Logged) -> Hazards:
        parts = [probabilities(c, age) for c in self.components]
        logs = [jnp.log(weight) for weight in self.weights]
        density, cdf, survival = (
            log_sum([x + w for x, w in zip(xs, logs, strict=True)])
            for xs in zip(*parts, strict=True)
        )
        # The cdf underflows only when H does, so only log H needs its costly logarithm.
        failed = added(-w * expm1(part[-1]) for w, part in zip(self.weights, parts, strict=True))
        young, least = failed < 0.5, never(failed)
        cumulative = jnp.where(young, -log1p(jnp.where(young, -failed, 0.0)), -survival)
        log_hazard = jnp.where(density > least / 2, density + cumulative, -jnp.inf)
        log_cumulative = of_probabilities(density, cdf, survival).log_cumulative
        return Hazards(log_hazard, cumulative, log_cumulative).ended(survival < least / 2)

    def _end(self) -> Array:
        return self._each(last_age).max(0)

    def _kinks(self) -> list[Number]:
        """Where one component runs out, the next life may be far longer."""
        levels = [Logged.of(in_precision(self, e)) for e in (1e-3, 4.0, 12.0)]
        parts = lax.stop_gradient(self.components)
        return [*super()._kinks(), *(time_at(c, e).value for c in parts for e in levels)]

    def _restricted_mean(self, t: Array) -> Array:
        pairs = zip(self.weights, self.components, strict=True)
        return added(weight * part.restricted_mean(t) for weight, part in pairs)

    def exact_moment(self, order: Number) -> Array:
        return added(
            w * c.exact_moment(order) for w, c in zip(self.weights, self.components, strict=True)
        )

    def canonical(self) -> Self:
        components, weights = self._sorted(self.weights)
        moved = jnp.stack(weights) != jnp.stack(self.weights)
        shares = (
            jnp.where(moved.any(), *pair)
            for pair in zip(_shares(weights), self.shares, strict=True)
        )
        return replaced(self, components=components, shares=tuple(shares))

    def _rotations(self) -> Sequence[Self]:
        found = super()._rotations()
        if not found or self.shares[0] is None:
            return found
        weights = self.weights
        return [
            replaced(x, shares=_shares(weights[i:] + weights[:i])) for i, x in enumerate(found, 1)
        ]

    def _start_from(self, sketch: Sketch, shares: Sequence[Number]) -> Self:
        views = [
            sketch._replace(failed=sketch.failed * s, weight=sketch.weight * s) for s in shares
        ]
        return replaced(
            self,
            components=tuple(map(middle_start, self.components, views)),
            shares=_shares([view.weight.sum() for view in views]),
        )


@jit
def _membership(mixture: Mixture, lower: Array, upper: Array) -> Array:
    def log_chance(part: Model) -> Array:
        before = part.cumulative_hazard(lower)
        inside = (upper > lower) & (upper < jnp.inf) & (before < jnp.inf)
        rise = jnp.where(
            inside, part.cumulative_hazard(jnp.where(inside, upper, lower)) - before, 1.0
        )
        spell = jnp.where(inside, log1mexp(rise), 0.0) - before
        return jnp.where(upper == lower, part.log_prob(lower), spell)

    pairs = zip(mixture.weights, mixture.components, strict=True)
    logs = [jnp.log(weight) + log_chance(part) for weight, part in pairs]
    return jax.nn.softmax(jnp.stack(jnp.broadcast_arrays(*logs), -1))
