"""The solver's coordinates: centred on a start, free of units, and able to reach a closed edge."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.derivatives import Vector
from .._numerics.precision import epsilon
from .._numerics.types import Array
from .domains import Domain
from .layout import Layout, P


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
    if domain.both:  # It turns back at each end, where an optimum is then a smooth one.
        share = jnp.sin(u) ** 2
        end = jnp.round(share)
        near = jnp.abs(share - end) < epsilon(share) ** 0.8
        return share - lax.stop_gradient(jnp.where(near, share - end, 0.0))
    if domain.high == 1:
        odds = jnp.sinh(u) if domain.closed else origin / (1 - origin) * jnp.exp(u)
        return (1 if domain.edge == 1 else odds) / (1 + odds)
    if domain.closed:
        return size * _stretch(domain, u)
    return origin * jnp.exp(u) if domain.low == 0 else origin + size * _stretch(domain, u)


def _coordinate(domain: Domain, value: Array, origin: Array, size: Array) -> Array:
    if domain.both:
        return jnp.arcsin(jnp.sqrt(value))
    if domain.high == 1 and domain.closed:
        return jnp.arcsinh((1 - value) / value if domain.edge == 1 else value / (1 - value))
    if domain.closed:
        return _shrink(domain, value / size)
    if domain.low == 0:
        return domain.unconstrain(value) - domain.unconstrain(origin)
    return _shrink(domain, (value - origin) / size)


@dataclasses.dataclass(frozen=True)
class Chart(Generic[P]):
    layout: Layout[P]
    free: tuple[int, ...]

    @property
    def lower(self) -> Array:
        domains = (self.layout.domains[i] for i in self.free)
        return np.array([0.0 if d.closed and not d.both else -np.inf for d in domains])

    @property
    def is_free(self) -> Array:
        return np.isin(np.arange(len(self.layout.names)), self.free)

    @property
    def work(self) -> int:
        """The second derivatives in each step."""
        return max(len(self.free) * (len(self.free) + 1) // 2, 3)

    def frame(
        self, origin: Array, typical_time: Array, effect: Callable[[Array], Array] | None = None
    ) -> Frame:
        """Where a parameter's unit is not declared, its size is that which changes the `effect`
        of the parameters by 1."""
        domains = self.layout.domains
        power = np.array([d.time or 0 for d in domains], origin.dtype)
        unknown = np.array([d.time is None for d in domains])
        size = jnp.maximum(typical_time**power, jnp.abs(origin) * (power != 0))
        guess = jnp.where(origin == 0, 1.0, jnp.abs(origin))
        if effect and any(d.time is None and (d.closed or d.low < 0) for d in domains):
            slot = np.repeat(np.arange(len(self.layout.slots)), [s.size for s in self.layout.slots])
            slopes = jnp.nan_to_num(jnp.abs(jax.jacfwd(effect)(origin)), posinf=0).max(0)
            slope = jnp.where(slot[:, None] == slot, slopes, 0).max(1)
            guess = jnp.where(slope > 0, jnp.maximum(1 / slope, jnp.abs(origin)), guess)
        return Frame(origin, jnp.where(unknown, guess, size))

    @functools.cached_property
    def _alike(self) -> list[tuple[Domain, Array]]:
        """The places, among the free parameters, of those of each domain."""
        domains = [self.layout.domains[i] for i in self.free]
        return [(d, np.flatnonzero([d == x for x in domains])) for d in dict.fromkeys(domains)]

    def _mapped(self, f: Callable[..., Array], x: Vector, frame: Frame) -> Vector:
        """f of each free parameter. Scalars stay apart, which spares most of their derivatives."""
        if not self.layout.has_arrays:
            domains = self.layout.domains
            return [f(domains[i], x[k], *(y[i] for y in frame)) for k, i in enumerate(self.free)]
        x, free = jnp.asarray(x), np.array(self.free)
        parts = [f(d, x[at], *(y[free[at]] for y in frame)) for d, at in self._alike]
        return jnp.concatenate(parts)[np.argsort(np.concatenate([at for _, at in self._alike]))]

    def values(self, u: Vector, frame: Frame) -> Vector:
        moved = self._mapped(_value, u, frame)
        if len(self.free) == len(self.layout.names):
            return moved
        if self.layout.has_arrays:
            return jnp.asarray(frame.origin).at[np.array(self.free)].set(moved)
        new = dict(zip(self.free, moved, strict=True))
        return [new.get(i, x) for i, x in enumerate(frame.origin)]

    def model(self, u: Vector, frame: Frame) -> P:
        return self.layout.build(self.values(u, frame))

    def coordinates(self, values: Array, frame: Frame) -> Array:
        free = values if self.is_free.all() else values[np.array(self.free)]
        return jnp.stack(self._mapped(_coordinate, free, frame))

    def canonical(self, u: Array, frame: Frame) -> Array:
        """The family's standard form of this point, unless that would move a fixed parameter."""
        model = self.model(u, frame)
        if (standard := model.canonical()) is model:
            return u
        old, new = map(self.layout.vector, (model, standard))
        moved = jnp.where((old == new)[np.array(self.free)], u, self.coordinates(new, frame))
        allowed = ((old == new) | self.is_free).all() & jnp.isfinite(moved).all()
        return jnp.where(allowed, moved, u)

    def drift(self, u: Array, frame: Frame) -> Array:
        """How far each free parameter has come from its start, in powers of e."""
        start = self.coordinates(frame.origin, frame)
        shrinking = np.isfinite(self.lower) & (u > 0) & (u < start)
        return jnp.where(shrinking, jnp.log(u / start), u - start)
