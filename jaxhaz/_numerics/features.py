"""What a quadrature could step over, and how to tell from a panel's nodes that it has not.

A function can jump or bend only where some quantity inside it passes a threshold. It can have a
narrow peak only where the argument of a nonlinear operation moves fast, and turns or passes 0.
These inner quantities are plainer than the function, so the nodes show what each does between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .precision import epsilon
from .types import Array

_MOST_MOVE = 1.0  # Of an argument from one node to the next, at a feature that is resolved.


class Inner(NamedTuple):
    """The quantities inside a function, at one point. Each is a flat vector."""

    levels: Array  # It may jump or bend where one passes a threshold. Causes come before effects.
    arguments: Array  # Of exp, tanh and the like, which change most about 0.
    sizes: Array  # Logarithms of what makes a peak by being small: a divisor, or a gap.
    phases: Array  # Of sines and cosines.


class Watch(NamedTuple):
    """How to look inside a function of one number."""

    at: Callable[[Array], Inner]
    lattice: np.ndarray  # For each level: whether every whole number is a threshold, or only 0.
    in_layer: np.ndarray  # For each level: whether it is one of a layer of ReLUs or the like.
    moves: bool  # Whether a threshold may depend on a parameter.
    can_peak: bool
    can_repeat: bool

    @property
    def is_idle(self) -> bool:
        return not (len(self.lattice) or self.can_peak)

    def piece(self, levels: Array) -> Array:
        """A number that is the same throughout each smooth piece."""
        return jnp.where(self.lattice, jnp.floor(jnp.nan_to_num(levels)), levels > 0)


class Sight(NamedTuple):
    """What a panel's nodes show."""

    crossed: Array  # For each level: whether it passes a threshold.
    blurred: Array  # Whether a peak could lie between two nodes.
    nodes: Array
    levels: Array


def look(watch: Watch, nodes: Array) -> Sight:
    """The nodes are in order, and the first and last are the panel's ends."""
    # A node just inside each end shows the slope there.
    inset = epsilon(nodes) ** 0.45 * (nodes[-1:] - nodes[:1])
    last_inset = jnp.minimum(inset, (nodes[-1:] - nodes[-2:-1]) / 4)  # Nodes may crowd there.
    nodes = jnp.concatenate(
        [nodes[:1], nodes[:1] + inset, nodes[1:-1], nodes[-1:] - last_inset, nodes[-1:]]
    )
    inner = lax.stop_gradient(jax.vmap(watch.at)(nodes))
    pieces = watch.piece(inner.levels)

    steps = jnp.diff(jnp.concatenate([inner.arguments, inner.sizes], 1), axis=0)
    long = jnp.abs(steps) > _MOST_MOVE
    turning = (steps[1:] * steps[:-1] < 0) & (long[1:] | long[:-1])
    passing = (inner.arguments[1:] * inner.arguments[:-1] < 0) & long[:, : inner.arguments.shape[1]]
    cycling = jnp.abs(jnp.diff(inner.phases, axis=0)) > _MOST_MOVE
    blurred = turning.any() | passing.any() | cycling.any()
    return Sight((pieces != pieces[0]).any(0), blurred, nodes, inner.levels)


class Crossing(NamedTuple):
    """Where a panel should end, so that no level passes a threshold within it."""

    end: Array
    level: Array  # Which one then passes a threshold at the end; -1 if that is not yet known.
    beyond: Array  # If it is not known, it lies within this distance beyond the end.


def first_crossing(watch: Watch, sight: Sight) -> Crossing:
    """By the secant in exp(x), which is exact for a level that is linear in age."""
    pieces, x = watch.piece(sight.levels), sight.nodes
    changed = pieces != pieces[0]
    after = jnp.maximum(jnp.argmax(changed.any(1)), 1)
    level = jnp.argmax(changed[after])
    before, other = after - 1, jnp.where(after > 2, after - 2, after + 1)
    y, span = sight.levels[:, level], x[after] - x[before]
    whole = pieces[0, level] + (y[after] > y[before])
    threshold = jnp.where(jnp.asarray(watch.lattice)[level], whole, 0.0)

    slope = (y[after] - y[before]) / jnp.expm1(span)
    check = (y[other] - y[before]) / jnp.expm1(x[other] - x[before])
    known = (jnp.abs(check - slope) < 0.2 * jnp.abs(slope)) | (span < epsilon(x) ** 0.38)
    step = jnp.log1p((threshold - y[before]) / slope)
    step = jnp.where((step >= 0) & (step <= span), step, span / 2)
    end = x[before] + jnp.where(known, step, 0.0)
    return Crossing(end, jnp.where(known, level, -1).astype(jnp.int32), 1.01 * span)


def following(watch: Watch, x: Array, level: Array) -> Array:
    """x, where this level meets a threshold, with the derivatives that keep it there.

    Two steps of the chord method make the first and second derivatives right.
    """

    def value(x: Array) -> Array:
        return watch.at(x).levels[jnp.maximum(level, 0)]

    here, slope = jax.jvp(value, (x,), (jnp.ones_like(x),))
    slope, threshold = lax.stop_gradient((slope, here))
    sound = (level >= 0) & (jnp.abs(slope) > 0) & jnp.isfinite(slope + threshold)
    rate = jnp.where(sound, 1 / jnp.where(sound, slope, 1.0), 0.0)
    moved = x - jnp.where(sound, here - threshold, 0.0) * rate
    moved -= jnp.where(sound, value(moved) - threshold, 0.0) * rate
    return x + (moved - lax.stop_gradient(moved))


def cycles(watch: Watch, start: Array, x: Array) -> Array:
    """At least how many pieces lie between the start and each x."""

    def count(x: Array) -> Array:
        inner = watch.at(x)
        return jnp.concatenate([inner.levels[np.flatnonzero(watch.lattice)], inner.phases / 8])

    passed = jnp.abs(jax.vmap(count)(x) - count(start))
    return lax.stop_gradient(jnp.nan_to_num(passed).max(1, initial=0))
