"""The law of a unit that is drawn at random from a population of unlike units."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.scipy.special import logsumexp

from .._model.base import Model
from .._model.contract import Trait, has, hazards_at, last_age, slots_of
from .._model.domains import REAL, setting
from .._model.hazards import Hazards
from .._model.layout import Layout, Slot
from .._model.values import unchecked
from .._numerics.special import Logged, guarded_log
from .._numerics.types import Array, Number


def _beside_units(x: Number) -> Array:
    return jnp.asarray(x)[..., None]


class Standardised(Model):
    """Its survival is the mean of theirs, and its hazard is that of this mean curve."""

    units: Model  # The last axis of each parameter's batch runs over the units.
    share: Array
    count: int = setting()

    def _slots(self, prefix: str) -> Iterator[Slot]:
        count = (self.count,)
        yield from (
            slot._replace(shape=slot.shape if slot.shared else count + slot.shape)
            for slot in slots_of(self.units, prefix)
        )
        yield Slot(prefix + "share of each unit", REAL, count)

    def _traits(self) -> Trait:
        return Trait.NEGATIVE_TIMES if has(self.units, Trait.NEGATIVE_TIMES) else Trait.NONE

    def requirements(self) -> dict[str, Array]:
        return {
            need: jnp.all(jnp.atleast_1d(met), -1)
            for need, met in self.units.requirements().items()
        }

    def _mean(self, x: Array) -> Array:
        return jnp.where(self.share > 0, self.share * x, 0.0).sum(-1)

    def _at(self, age: Logged) -> Hazards:
        at = hazards_at(self.units, Logged(*map(_beside_units, age)))
        log_survival = logsumexp(-at.cumulative + 0 * self.share, -1, self.share)
        log_density = jnp.where(at.cumulative < jnp.inf, at.log_hazard - at.cumulative, -jnp.inf)
        failed = self._mean(-jnp.expm1(-at.cumulative))
        early = failed < 0.5
        cumulative = jnp.where(early, -jnp.log1p(-jnp.where(early, failed, 0.0)), -log_survival)
        log_hazard = logsumexp(log_density + 0 * self.share, -1, self.share) + cumulative
        return Hazards(log_hazard, cumulative, guarded_log(cumulative))

    def _end(self) -> Array:
        return last_age(self.units).max(-1)

    def exact_moment(self, order: Number) -> Array:
        return self._mean(self.units.exact_moment(_beside_units(order)))

    def _restricted_mean(self, t: Array) -> Array:
        return self._mean(self.units.restricted_mean(_beside_units(t)))


def mixed(units: Model, share: Array) -> Standardised:
    layout, count = Layout.of(units), share.shape[-1]

    def for_each_unit(slot: Slot, x: Array) -> Array:
        batch = slot.batch(x)[:-1]
        return x if slot.shared else jnp.broadcast_to(x, (*batch, count, *slot.shape))

    leaves = map(for_each_unit, layout.slots, layout.leaves(units))
    return unchecked(
        Standardised, units=layout.structure.unflatten(leaves), share=share, count=count
    )
