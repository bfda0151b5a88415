"""The values that a parameter may take, declared beside it."""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Any, Literal, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from .._numerics.precision import as_real
from .._numerics.types import Array, Arrays, Number, Values


@dataclasses.dataclass(frozen=True)
class Domain:
    low: float
    high: float
    edge: float | None  # The end, if any, that belongs to the domain.
    time: float | None  # The power of the unit of time that the parameter carries, if known.
    ends: bool = False  # Whether it is the reciprocal of the limiting age.
    log_time: bool = False  # Whether it is the logarithm of a time.
    straight: bool = False  # Whether the solver must move it linearly, as a coefficient.
    both: bool = False  # Whether 1 belongs to it, as well as 0.

    @property
    def closed(self) -> bool:
        return self.edge is not None

    @property
    def timeless(self) -> bool:
        return self.time == 0 and not self.log_time

    def stretched(self, x: Array, log_factor: Number) -> Array:
        """The value that makes every life longer by this factor."""
        if self.log_time:
            return x + log_factor
        return x * jnp.exp(self.time * log_factor) if self.time else x

    def __str__(self) -> str:
        if self.high == 1:
            end = "]" if self.edge == 1 or self.both else ")"
            return f"in {'[' if self.edge == self.low else '('}{self.low:g}, 1{end}"
        if self.low == 0:
            return "finite and " + ("at least 0" if self.closed else "above 0")
        return "finite"

    def contains(self, x: Array) -> Array:
        inside = (x > self.low) & (x < self.high)
        inside = inside | (x == 1) if self.both else inside
        return inside | (x == self.edge) if self.closed else inside

    def unconstrain(self, x: Array) -> Array:
        if self.high == 1:
            return jnp.log(x) - jnp.log1p(-x)
        return jnp.log(x) if self.low == 0 else x

    def constrain(self, u: Array) -> Array:
        if self.high == 1:
            return jax.nn.sigmoid(u)
        return jnp.exp(u) if self.low == 0 else u


REAL = Domain(-jnp.inf, jnp.inf, None, None)
# It stands for a field of whichever type its author annotates, as `dataclasses.field` does.
Declaration: TypeAlias = Any
Size = int | Literal["any"] | None


def _convert(value: Values | None) -> Array | None:
    return None if value is None else as_real(value)


def several(values: Iterable[Values | None]) -> Arrays:
    """A field of size "any". As in every field, None is a value that is still to be fitted."""
    return cast(Arrays, tuple(map(_convert, values)))


def parameter(domain: Domain, size: Size = None, **field: Declaration) -> Declaration:
    if size is not None and size != "any" and operator.index(size) < 1:
        raise ValueError(f'`size` is a count of at least 1, or "any", not {size}.')
    converter = several if size == "any" else _convert
    return eqx.field(converter=converter, metadata={"domain": domain, "size": size}, **field)


def positive(*, time: float | None = None, size: Size = None) -> Declaration:
    """Declare a parameter above 0.

    Args:
        time: The power of the unit of time that it carries: 1 for a scale, -1 for a rate, 0 for a
            shape. It is optional, and narrows the search for a start.
        size: For a vector of parameters, its length. The field's last axis is then the vector's.
            With "any" the field is a tuple, of as many parameters as each model is given.
    """
    return parameter(Domain(0.0, jnp.inf, None, time), size)


def nonnegative(*, time: float | None = None, size: Size = None) -> Declaration:
    """Declare a parameter of at least 0, which a fit can put at exactly 0.

    Args:
        time: As in `positive`.
        size: As in `positive`.
    """
    return parameter(Domain(0.0, jnp.inf, 0.0, time), size)


def real(*, time: float | None = None, size: Size = None) -> Declaration:
    """Declare a parameter of either sign.

    Args:
        time: As in `positive`.
        size: As in `positive`.
    """
    return parameter(Domain(-jnp.inf, jnp.inf, None, time), size)


def fraction(
    *, closed: float | None = None, size: Size = None, **field: Declaration
) -> Declaration:
    """Declare a parameter between 0 and 1.

    Args:
        closed: The end, 0.0 or 1.0, that a fit may reach. By default neither.
        size: As in `positive`.
        **field: Passed to `equinox.field`.
    """
    return parameter(Domain(0.0, 1.0, closed, 0), size, **field)


def any_share() -> Declaration:
    """Declare a parameter from 0 to 1, which a fit can put at either end."""
    return parameter(Domain(0.0, 1.0, 0.0, 0, both=True))


def wearing_out() -> Declaration:
    return parameter(Domain(0.0, jnp.inf, 0.0, -1, ends=True))


def log_time() -> Declaration:
    return parameter(Domain(-jnp.inf, jnp.inf, None, 0, log_time=True))


def coefficient(declared: Declaration) -> Declaration:
    """Declare a parameter in which the likelihood is concave, or nearly, as it stands."""
    domain, size = declared.metadata["domain"], declared.metadata["size"]
    return parameter(dataclasses.replace(domain, straight=True), size)


def setting() -> Declaration:
    """Declare a part of a family's structure, which is not fitted."""
    return eqx.field(static=True)
