"""Rules for integrating over a group's standard effects, and the laws of those effects."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .precision import by_precision
from .special import polynomial
from .types import Array, Number, Pair

# For one effect and for two: the nodes along each, in rules that are ever finer.
_COUNTS = {1: (15, 31, 63, 127, 255), 2: (9, 15, 25, 41, 61)}
FINEST = 4


@functools.cache
def rule(law: str, effects: int, fineness: int) -> Pair:
    """Nodes, with the effects on a first axis, and log weights, for a peak at 0 of unit width.

    It is Gauss-Hermite's rule. The log of a gamma has a long left tail, and takes the trapezoidal
    rule on a scale that reaches far into it.
    """
    count = _COUNTS[effects][fineness]
    if law == "gamma":
        x, step = np.linspace(-10.5, 10.5, 2 * count + 5, retstep=True)
        return (x - 3 * np.expm1(-x / 3))[None] / 2, np.log(step * (1 + np.exp(-x / 3)) / 2)
    x, w = np.polynomial.hermite_e.hermegauss(count)
    places = np.array(list(itertools.product(range(count), repeat=effects))).T
    log_weight = np.log(w)[places].sum(0)
    kept = log_weight > -40  # The others are too far out to count.
    return x[places][:, kept], (log_weight + (x[places] ** 2).sum(0) / 2)[kept]


def rule_for_curves(law: str, effects: int) -> Pair:
    """For the mean of a survival, which is nearly a step in the effect where groups differ widely.
    Gauss-Hermite's nodes lie too far apart for that."""
    if law == "gamma":
        return rule(law, effects, 2)
    x, step = np.linspace(-8.5, 8.5, 171 if effects == 1 else 51, retstep=True)
    nodes = np.array(list(itertools.product(x, repeat=effects)))
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= x[-1]]
    return nodes.T, np.full(len(nodes), effects * np.log(step))


def log_prior(law: str, variance: Number, z: Array) -> Array:
    """The log density of standard effects, which are on a first axis.

    For a gamma frailty w, z is log w over the standard deviation of w.
    """
    if law == "normal":
        return -(z**2 + math.log(2 * math.pi)).sum(0) / 2
    v = jnp.asarray(variance + by_precision(z, 1e-10, 1e-5))
    x = jnp.sqrt(v) * z[0]
    near, few = jnp.abs(x) < 0.1, v < 0.05
    far, shape = jnp.where(near, 1.0, jnp.minimum(x, 60)), 1 / jnp.where(few, 1.0, v)
    series = polynomial([1 / math.factorial(k) for k in range(2, 11)], jnp.where(near, x, 0.0))
    bend = jnp.where(near, series, (jnp.expm1(far) - far) / far**2)
    # What Stirling's formula lacks of the gamma function, and the constant of the normal law.
    lack = v * polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680], v**2) + math.log(2 * math.pi) / 2
    lack = jnp.where(few, lack, gammaln(shape) - (shape - 0.5) * jnp.log(shape) + shape)
    return -(z[0] ** 2) * bend - lack
