"""The law of a unit that is drawn at random from a population of unlike units."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.scipy.special import logsumexp

from .._model.base import Model
from .._model.contract import Trait, has, hazards_at, last_age, slots_of
from .._model.domains import REAL, setting
from .._model.hazards import Hazards
from .._model.layout import Layout, Slot, followed_by
from .._model.values import unchecked
from .._numerics.precision import namespace
from .._numerics.special import Logged, guarded_log
from .._numerics.types import Array, Number, Values


def _beside_units(x: Number) -> Array:
    return jnp.asarray(x)[..., None]


class Standardised(Model):
    """Its survival is the mean of theirs, and its hazard is that of this mean curve."""

    units: Model  # The last axis of each parameter's batch runs over the units.
    share: Array
    count: int = setting()

    def _slots(self, prefix: str) -> Iterator[Slot]:
        count = (self.count,)
        of_units = (
            slot._replace(shape=slot.shape if slot.shared else count + slot.shape)
            for slot in slots_of(self.units, prefix)
        )
        yield from followed_by(of_units, Slot(prefix + "share of each unit", REAL, count))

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


class Marginal(Standardised):
    """The units are the nodes of a rule that integrates over a random effect."""

    def _traits(self) -> Trait:
        return super()._traits() | Trait.NODES

    def exact_moment(self, order: Number) -> Array:
        """If the node of longest life still counts, the rule has not reached the end of the tail.
        The moment is infinite where that node outweighs the rest, and otherwise unknown."""
        each = jnp.where(self.share > 0, self.units.exact_moment(_beside_units(order)), 0.0)
        total, longest = self._mean(each), each.max(-1)
        share = jnp.where(each == longest[..., None], self.share, jnp.inf).min(-1)
        part = share * longest / total
        unfinished = (part > 1e-4) & (longest > 100 * jnp.abs(total))
        return jnp.where(unfinished, jnp.where(part > 0.5, jnp.inf, jnp.nan), total)

    def _central_moment(self, order: int) -> Array:
        raw = self.exact_moment(float(order))
        return jnp.where(raw < jnp.inf, super()._central_moment(order), raw)

    def mean_residual_life(self, t: Values) -> Array:
        mean, found = self.mean(), super().mean_residual_life(t)
        return namespace(mean, found).where(mean < jnp.inf, found, mean)[()]


def mixed(units: Model, share: Array, kind: type[Standardised] = Standardised) -> Standardised:
    layout, count = Layout.of(units), share.shape[-1]

    def for_each_unit(slot: Slot, x: Array) -> Array:
        batch = slot.batch(x)[:-1]
        return x if slot.shared else jnp.broadcast_to(x, (*batch, count, *slot.shape))

    leaves = map(for_each_unit, layout.slots, layout.leaves(units))
    return unchecked(kind, units=layout.structure.unflatten(leaves), share=share, count=count)
