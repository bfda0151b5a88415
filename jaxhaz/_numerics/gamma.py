"""The log incomplete gamma function: differentiable in the shape, and right in both tails.

It is written for w = log(G / a) / q, where G has the gamma law of shape a = 1 / q^2. That form
passes smoothly through the normal at q = 0, so one quadrature rule serves every shape.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from .precision import Array, by_precision
from .quadrature import gauss_legendre
from .special import exp_remainder, log, log1p_ratio, polynomial

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_RAISED = 10


def stirling_error(reciprocal: Array) -> Array:
    """log Gamma(a) less Stirling's formula, from 1 / a. A small a is raised first."""
    large = reciprocal < 1 / _RAISED
    a = 1 / jnp.where(large, 1.0, reciprocal)
    r = jnp.where(large, reciprocal, 1 / (a + _RAISED))
    product = math.prod((a + k) / (a + _RAISED) for k in range(_RAISED))
    shift = (a - 0.5) * jnp.log1p(_RAISED / a) - _RAISED - jnp.log(product)
    return r * polynomial(_STIRLING, r * r) + jnp.where(large, 0.0, shift)


def log_density(w: Array, q: Array) -> Array:
    return -math.log(math.tau) / 2 - stirling_error(q * q) - w * w * exp_remainder(q * w)


def _reach(bend: Array, slope: Array, r: Array, depth: float) -> Array:
    """An s just past that at which bend s^2 exp_remainder(r s) + slope s reaches `depth`."""
    back = jnp.maximum(-r, 0)
    a, b = bend + slope * back, 2 * slope - depth * back
    root = jnp.sqrt(b * b + 8 * a * depth)
    s = jnp.where(b > 0, 4 * depth / (b + root), (root - b) / (2 * a))
    steep = r * s + depth * r * r / bend
    return jnp.where(r * s > 1, jnp.minimum(s, jnp.log1p(steep) / r), s)


@jax.jit
def log_tail_ratio(w: Array, q: Array) -> tuple[Array, Array]:
    """Whether the upper tail is the one computed, and the log of that tail over the density.

    The tail is the one beyond G = a + 1. Where G falls along it, one integration by parts
    (the step from a to a + 1) first makes the integrand decay quickly however small a is.
    """
    w, q = jnp.broadcast_arrays(w, q)
    upper = w > lax.stop_gradient(q * log1p_ratio(q * q))
    v, r = jnp.where(upper, w, -w), jnp.where(upper, q, -q)
    # Past this the ratio is exactly proportional to exp(-r v), which spares an overflow.
    excess = jnp.where(r * v > (most := by_precision(w, 100.0, 18.0)), r * v - most, 0.0)
    v = jnp.where(excess > 0, most / jnp.where(excess > 0, r, 1.0), v)
    bend, back = jnp.exp(r * v), jnp.where(r < 0, -r, 0.0)
    slope = v * (1 + r * v * exp_remainder(r * v)) + back
    reach = _reach(*lax.stop_gradient((bend, slope, r)), by_precision(w, 36.0, 18.0))
    nodes, weights = gauss_legendre(int(by_precision(w, 28, 16)), w)
    # The nodes crowd towards 0, where the integrand bends most.
    s, weights = reach * nodes * (0.25 + 0.75 * nodes), weights * (0.25 + 1.5 * nodes)
    integral = reach * (weights * jnp.exp(-s * (bend * s * exp_remainder(r * s) + slope))).sum(0)
    return upper, log(back + jnp.where(r < 0, bend, 1.0) * integral) - excess
