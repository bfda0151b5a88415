"""The solver's coordinates: centred on a start, free of units, and able to reach a closed edge.

Parameters are on the first axis of each array, and any lanes on the last.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.derivatives import Jet
from .._numerics.linalg import against
from .._numerics.precision import constant, epsilon, module_of
from .._numerics.tracing import flattened
from .._numerics.types import Array
from .contract import formula_of, inverse_of
from .domains import Domain
from .layout import Layout

_MOST_UNITS = 1e3  # The largest size of a change in a parameter, over that of its likely unit.


class Frame(NamedTuple):
    """Every parameter's starting or fixed value, and the size of a large change in it."""

    origin: Array
    size: Array


def likely_domains(layout: Layout) -> list[Domain]:
    """That of each slot. Where no unit was declared, it has any that the formula suggests."""
    formula, slots = formula_of(layout.blank) or inverse_of(layout.blank), layout.slots
    if not formula or all(slot.domain.time is not None for slot in slots):
        return [slot.domain for slot in slots]
    powers = formula.powers_of_time(layout.blank)
    return [
        dataclasses.replace(domain, time=powers.get(name)) if domain.time is None else domain
        for name, domain, *_ in slots
    ]


def frame_at(
    layout: Layout, origin: Array, typical_time: Array, effect: Callable[[Array], Array]
) -> Frame:
    """Where a parameter's unit is not declared, its size is that which changes the `effect`
    of the parameters by 1."""
    domains = layout.domains
    power = np.array([d.time or 0 for d in domains], origin.dtype)
    unknown = np.array([d.time is None for d in domains])
    size = jnp.maximum(typical_time**power, jnp.abs(origin) * (power != 0))
    guess = jnp.where(origin == 0, 1.0, jnp.abs(origin))
    if any(d.time is None and (d.closed or d.low < 0) for d in domains):
        slot = np.repeat(np.arange(len(layout.slots)), [s.size for s in layout.slots])
        jacobian = jax.jacfwd(flattened(effect, origin))(origin)
        slopes = jnp.nan_to_num(jnp.abs(jacobian), posinf=0).max(0)
        slope = jnp.where(slot[:, None] == slot, slopes, 0).max(1)
        # On an asymptote the slope is next to 0, and so large a size would hide every step.
        likely = np.array([d.time for d in likely_domains(layout)], origin.dtype)[slot]
        reach = jnp.fmin(1 / slope, _MOST_UNITS * jnp.exp(likely * jnp.log(typical_time)))
        guess = jnp.where(slope > 0, jnp.maximum(reach, jnp.abs(origin)), guess)
    return Frame(origin, jnp.where(unknown, guess, size))


def _jet_of_fraction(domain: Domain, u: Array, origin: Array) -> Jet:
    xp = module_of(u)
    if domain.both:  # It turns back at each end, where an optimum is then a smooth one.
        share = xp.sin(u) ** 2
        gap = share - xp.round(share)
        share -= constant(xp.where(abs(gap) < epsilon(share) ** 0.8, gap, 0.0))
        span = 1 - domain.low
        return Jet(domain.low + span * share, span * xp.sin(2 * u), 2 * span * xp.cos(2 * u))
    odds = xp.sinh(u) if domain.closed else origin / (1 - origin) * xp.exp(u)
    rest = 1 / (1 + odds)
    rise = (xp.cosh(u) if domain.closed else odds) * rest
    slope, curve = rise * rest, (odds * rest - 2 * rise**2) * rest
    return Jet(rest, -slope, -curve) if domain.edge == 1 else Jet(odds / (1 + odds), slope, curve)


def _jet(domain: Domain, u: Array, origin: Array, size: Array) -> Jet:
    xp = module_of(u)
    if domain.high == 1:
        return _jet_of_fraction(domain, u, origin)
    if domain.low == 0 and not domain.closed:
        value = origin * xp.exp(u)
        return Jet(value, value, value)
    offset = 0.0 if domain.closed else origin
    if domain.straight:
        return Jet(offset + size * u, size, xp.zeros_like(size))
    # Linear near 0 and logarithmic far out, where it makes a valley along a power law straight.
    moved = size * xp.sinh(u)
    return Jet(offset + moved, size * xp.cosh(u), moved)


def _coordinate(domain: Domain, value: Array, origin: Array, size: Array) -> Array:
    xp = module_of(value)
    if domain.both:
        return xp.arcsin(xp.sqrt((value - domain.low) / (1 - domain.low)))
    if domain.high == 1 and domain.closed:
        return xp.arcsinh((1 - value) / value if domain.edge == 1 else value / (1 - value))
    if domain.high == 1:
        return xp.log(value) - xp.log(origin) - (xp.log1p(-value) - xp.log1p(-origin))
    if domain.low == 0 and not domain.closed:
        return xp.log(value / origin)
    moved = (value if domain.closed else value - origin) / size
    return moved if domain.straight else xp.arcsinh(moved)


class _Run(NamedTuple):
    """Neighbouring parameters that are treated alike."""

    domain: Domain
    places: slice
    coordinates: slice | None  # None if they are fixed.


@dataclasses.dataclass(frozen=True)
class Chart:
    domains: tuple[Domain, ...]
    free: tuple[int, ...]

    @functools.cached_property
    def lower(self) -> Array:
        domains = (self.domains[i] for i in self.free)
        return np.array([0.0 if d.closed and not d.both else -np.inf for d in domains])

    @functools.cached_property
    def is_free(self) -> Array:
        mask = np.zeros(len(self.domains), bool)
        mask[list(self.free)] = True
        return mask

    @functools.cached_property
    def _runs(self) -> list[_Run]:
        runs, place, taken = [], 0, 0
        for (domain, free), run in itertools.groupby(zip(self.domains, self.is_free, strict=True)):
            count = len(list(run))
            coordinates = slice(taken, taken + count) if free else None
            runs.append(_Run(domain, slice(place, place + count), coordinates))
            place, taken = place + count, taken + count * bool(free)
        return runs

    def jet(self, u: Array, frame: Frame) -> Jet:
        xp = module_of(u)

        def of_run(run: _Run) -> Jet:
            origin = frame.origin[run.places]
            if run.coordinates is None:
                return Jet(origin, xp.zeros_like(origin), xp.zeros_like(origin))
            return _jet(run.domain, u[run.coordinates], origin, frame.size[run.places])

        return Jet(*map(xp.concatenate, zip(*map(of_run, self._runs), strict=True)))

    def values(self, u: Array, frame: Frame) -> Array:
        return self.jet(u, frame).value

    def coordinates(self, values: Array, frame: Frame) -> Array:
        parts = [
            _coordinate(domain, values[places], frame.origin[places], frame.size[places])
            for domain, places, free in self._runs
            if free
        ]
        return module_of(parts[0]).concatenate(parts)

    def contains(self, values: Array) -> Array:
        """Whether each value is in its domain."""
        parts = [domain.contains(values[places]) for domain, places, _ in self._runs]
        return module_of(values).concatenate(parts)

    def is_extreme(self, values: Array, least: float, most: float) -> Array:
        """Whether any free parameter but a 0 has a size outside this range."""
        sizes = module_of(values).abs(self.narrowed(values))
        return ((sizes > most) | ((sizes > 0) & (sizes < least))).any(0)

    def narrowed(self, x: Array, axes: int = 1) -> Array:
        """From all the parameters to the free ones, on so many axes."""
        return x if self.is_free.all() else x[np.ix_(*[self.free] * axes)]

    def widened(self, x: Array, axes: int = 1) -> Array:
        """From the free parameters to all, with zeros for the fixed."""
        if self.is_free.all():
            return x
        x = module_of(x).pad(x, [(0, 1)] * axes + [(0, 0)] * (x.ndim - axes))
        places = np.where(self.is_free, np.cumsum(self.is_free) - 1, len(self.free))
        return x[np.ix_(*[places] * axes)]

    def moved(self, u: Array, frame: Frame, change: Callable[[Array], Array]) -> Array:
        """The point whose values are the `change` of these, unless that moves a fixed one."""
        xp, old = module_of(u), self.values(u, frame)
        new = change(old)
        moved = xp.where(self.narrowed(old == new), u, self.coordinates(new, frame))
        allowed = ((old == new) | against(self.is_free, old)).all(0) & xp.isfinite(moved).all(0)
        return xp.where(allowed, moved, u)

    def drift(self, u: Array, frame: Frame) -> Array:
        """How far each free parameter has come from its start, in powers of e."""
        xp, start = module_of(u), self.coordinates(frame.origin, frame)
        if not np.isfinite(self.lower).any():
            return u - start
        shrinking = against(np.isfinite(self.lower), u) & (u > 0) & (u < start)
        return xp.where(shrinking, xp.log(u / start), u - start)
