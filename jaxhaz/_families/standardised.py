"""The law of a unit that is drawn at random from a population of unlike units."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.scipy.special import logsumexp

from .._model.base import Model
from .._model.contract import Trait, has, hazards_at, last_age, slots_of
from .._model.domains import REAL
from .._model.hazards import Hazards
from .._model.layout import Slot
from .._numerics.special import Logged, guarded_log
from .._numerics.types import Array, Number


def _beside_units(x: Number) -> Array:
    return jnp.asarray(x)[..., None]


class Standardised(Model):
    """Its survival is the mean of theirs, and its hazard is that of this mean curve."""

    units: Model  # A batch on one axis.
    share: Array

    def _slots(self, prefix: str) -> Iterator[Slot]:
        yield from (slot._replace(shared=True) for slot in slots_of(self.units, prefix))
        yield Slot(prefix + "share of each unit", REAL, shared=True)

    def _traits(self) -> Trait:
        return Trait.NEGATIVE_TIMES if has(self.units, Trait.NEGATIVE_TIMES) else Trait.NONE

    def requirements(self) -> dict[str, Array]:
        return {need: jnp.all(met) for need, met in self.units.requirements().items()}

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
        return last_age(self.units).max()

    def exact_moment(self, order: Number) -> Array:
        return self._mean(self.units.exact_moment(_beside_units(order)))

    def _restricted_mean(self, t: Array) -> Array:
        return self._mean(self.units.restricted_mean(_beside_units(t)))
