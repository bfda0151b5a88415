"""The values that a parameter may take, declared beside it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._numerics.precision import Array, as_real


@dataclasses.dataclass(frozen=True)
class Domain:
    low: float
    high: float
    closed: bool  # Whether `low` itself belongs to the domain.
    time: float | None  # The power of the unit of time that the parameter carries, if known.

    def __str__(self) -> str:
        if self.high == 1:
            return f"in {'[' if self.closed else '('}0, 1)"
        if self.low == 0:
            return "finite and " + ("at least 0" if self.closed else "above 0")
        return "finite"

    def contains(self, x: Array) -> Array:
        return ((x >= self.low) if self.closed else (x > self.low)) & (x < self.high)

    def unconstrain(self, x: Array) -> Array:
        if self.high == 1:
            return jnp.log(x) - jnp.log1p(-x)
        return jnp.log(x) if self.low == 0 else x

    def constrain(self, u: Array) -> Array:
        if self.high == 1:
            return jax.nn.sigmoid(u)
        return jnp.exp(u) if self.low == 0 else u


def _convert(value: Any) -> Array:
    return None if value is None else as_real(value)


def parameter(domain: Domain, *, converter: Any = _convert, **field: Any) -> Any:
    return eqx.field(converter=converter, metadata={"domain": domain}, **field)


def positive(*, time: float | None = None) -> Any:
    """Declare a parameter above 0.

    `time` is the power of the unit of time that it carries: 1 for a scale, -1 for a rate, 0 for
    a shape. It is optional, and spares `fit` a search for where to start.
    """
    return parameter(Domain(0.0, jnp.inf, False, time))


def nonnegative(*, time: float | None = None) -> Any:
    """Declare a parameter of at least 0, which a fit can put at exactly 0. See `positive`."""
    return parameter(Domain(0.0, jnp.inf, True, time))


def real(*, time: float | None = None) -> Any:
    """Declare a parameter of either sign. See `positive`."""
    return parameter(Domain(-jnp.inf, jnp.inf, False, time))
