"""The solver's coordinates: centred on a start, free of units, and able to reach a closed edge."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._model.domains import Domain
from .._model.parameters import Layout
from .._numerics.precision import Array


class Frame(NamedTuple):
    """Every parameter's starting or fixed value, and the size of a large change in it."""

    origin: Array
    size: Array


def _stretch(domain: Domain, u: Array) -> Array:
    """Linear near 0 and logarithmic far out, where it makes a valley along a power law straight."""
    return u if domain.straight else jnp.sinh(u)


def _shrink(domain: Domain, x: Array) -> Array:
    return x if domain.straight else jnp.arcsinh(x)


def _value(domain: Domain, u: Array, origin: Array, size: Array) -> Array:
    if domain.high == 1:
        odds = jnp.sinh(u) if domain.closed else origin / (1 - origin) * jnp.exp(u)
        return (1 if domain.edge == 1 else odds) / (1 + odds)
    if domain.closed:
        return size * _stretch(domain, u)
    return origin * jnp.exp(u) if domain.low == 0 else origin + size * _stretch(domain, u)


def _coordinate(domain: Domain, value: Array, origin: Array, size: Array) -> Array:
    if domain.high == 1 and domain.closed:
        return jnp.arcsinh((1 - value) / value if domain.edge == 1 else value / (1 - value))
    if domain.closed:
        return _shrink(domain, value / size)
    if domain.low == 0:
        return domain.unconstrain(value) - domain.unconstrain(origin)
    return _shrink(domain, (value - origin) / size)


def _size(domain: Domain, origin: Array, typical_time: Array) -> Array:
    if domain.time is None:
        return jnp.where(origin == 0, 1.0, jnp.abs(origin))
    return jnp.maximum(typical_time**domain.time, jnp.abs(origin) * (domain.time != 0))


@dataclasses.dataclass(frozen=True)
class Chart:
    layout: Layout
    free: tuple[int, ...]

    @property
    def lower(self) -> Array:
        return np.array([0.0 if self.layout.domains[i].closed else -np.inf for i in self.free])

    @property
    def is_free(self) -> Array:
        return np.isin(np.arange(len(self.layout.names)), self.free)

    def frame(self, origin: Array, typical_time: Array) -> Frame:
        sizes = [
            _size(d, x, typical_time) for d, x in zip(self.layout.domains, origin, strict=True)
        ]
        return Frame(origin, jnp.stack(sizes))

    def values(self, u: Sequence[Array], frame: Frame) -> list[Array]:
        values = list(frame.origin)
        for i, x in zip(self.free, u, strict=True):
            values[i] = _value(self.layout.domains[i], x, frame.origin[i], frame.size[i])
        return values

    def model(self, u: Sequence[Array], frame: Frame) -> Any:
        return self.layout.build(self.values(u, frame))

    def coordinates(self, values: Sequence[Array], frame: Frame) -> Array:
        domains = self.layout.domains
        return jnp.stack(
            [_coordinate(domains[i], values[i], frame.origin[i], frame.size[i]) for i in self.free]
        )

    def canonical(self, u: Array, frame: Frame) -> Array:
        """The family's standard form of this point, unless that would move a fixed parameter."""
        model = self.model(list(u), frame)
        if (standard := model._canonical()) is model:
            return u
        old, new = (jnp.stack(self.layout.values(m)) for m in (model, standard))
        moved = jnp.where((old == new)[np.array(self.free)], u, self.coordinates(list(new), frame))
        allowed = ((old == new) | self.is_free).all() & jnp.isfinite(moved).all()
        return jnp.where(allowed, moved, u)

    def drift(self, u: Array, frame: Frame) -> Array:
        """How far each free parameter has come from its start, in powers of e."""
        start = self.coordinates(list(frame.origin), frame)
        shrinking = np.isfinite(self.lower) & (u > 0) & (u < start)
        return jnp.where(shrinking, jnp.log(u / start), u - start)
