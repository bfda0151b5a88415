"""Whether the declared units of a family's parameters are enough to stretch its lives."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.precision import by_precision, evaluate
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array
from .contract import Trait, has, log_hazard_at, reads
from .layout import Layout

if TYPE_CHECKING:
    from .base import Model

_LOG_STRETCHES = np.array([0.0, -25.0, -2.0, 2.0, 25.0])  # Wide, to pass any constant age.
_LOG_AGES = np.linspace(-3, 3, 7)


@jit
def _keeps_its_shape(unconstrained: Array, layout: "Layout[Model]") -> Array:
    def log_hazards(log_stretch: Array) -> Array:
        values = [
            domain.stretched(domain.constrain(u), log_stretch)
            for domain, u in zip(layout.domains, unconstrained, strict=True)
        ]
        ages = Logged.exp(_LOG_AGES.astype(log_stretch.dtype) + log_stretch)
        return log_hazard_at(layout.build(values), ages) + log_stretch

    found = jax.vmap(log_hazards)(jnp.asarray(_LOG_STRETCHES, unconstrained.dtype))
    tolerance = by_precision(found, 1e-8, 1e-3)
    agrees = jnp.isclose(found[1:], found[0], tolerance, tolerance, equal_nan=True)
    return agrees.all() & jnp.isfinite(found[0]).any()


def can_be_stretched(model: "Model") -> bool:
    """A user's formula is tried, since it may hold a constant age or rate, or a unit such as
    that of `rate` in rate * t**shape, which no fixed power of time describes."""
    layout = Layout.of(model)
    if any(domain.time is None for domain in layout.domains):
        return False
    if has(model, Trait.CLOCK) or reads(model):
        return False
    if not has(model, Trait.USERS):
        return True
    return bool(evaluate(_keeps_its_shape, layout.ordinary, layout=layout))
