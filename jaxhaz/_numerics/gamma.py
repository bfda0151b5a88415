"""The log incomplete gamma function: differentiable in the shape, and right in both tails.

It is written for w = log(G / a) / q, where G has the gamma law of shape a = 1 / q^2. That form
passes smoothly through the normal at q = 0, so one quadrature rule serves every shape.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from .elementwise import Elementwise
from .precision import by_precision, epsilon
from .quadrature import gauss_legendre
from .roots import with_slope
from .special import cumulative_from, exp_remainder, log, log1p_ratio, polynomial
from .types import Array

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_RAISED = 10
Hazards = tuple[Array, Array, Array]  # log h, H and log H.


def stirling_error(reciprocal: Array) -> Array:
    """log Gamma(a) less Stirling's formula, from 1 / a. A small a is raised first."""
    large = reciprocal < 1 / _RAISED
    a = 1 / jnp.where(large, 1.0, reciprocal)
    raised = 1 / (a + _RAISED)  # XLA compiles each quotient apart, so there are few.
    r = jnp.where(large, reciprocal, raised)
    product = math.prod((a + k) * raised for k in range(_RAISED))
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


def _rate(v: Array, r: Array) -> Array:
    """How fast the log density falls at v."""
    return v * (1 + r * v * exp_remainder(r * v))


@jax.jit
def _by_quadrature(v: Array, r: Array) -> Array:
    """The log of the tail above v over the density there. Where G falls along it, one integration
    by parts (the step from a to a + 1) makes the integrand decay quickly however small a is."""
    v, r = jnp.broadcast_arrays(v, r)
    # Past this the ratio is exactly proportional to exp(-r v), which spares an overflow.
    excess = jnp.where(r * v > (most := by_precision(v, 100.0, 18.0)), r * v - most, 0.0)
    v = jnp.where(excess > 0, most / jnp.where(excess > 0, r, 1.0), v)
    bend, back = jnp.exp(r * v), jnp.where(r < 0, -r, 0.0)
    slope = _rate(v, r) + back
    reach = _reach(*lax.stop_gradient((bend, slope, r)), by_precision(v, 36.0, 18.0))
    nodes, weights = gauss_legendre(int(by_precision(v, 28, 16)), v)
    # The nodes crowd towards 0, where the integrand bends most.
    s = reach * (nodes * (0.25 + 0.75 * nodes))
    weights = (weights * (0.25 + 1.5 * nodes)).ravel()
    exponent = bend * s * exp_remainder(r * s) + slope
    integral = reach * jnp.tensordot(weights, jnp.exp(-s * exponent), 1, precision="highest")
    return log(back + jnp.where(r < 0, bend, 1.0) * integral) - excess


# Derivatives in v have a closed form, so only those in r go through the nodes, once each.


def _along_v(v: Array, r: Array, ratio: Array) -> Array:
    """Far out the closed form cancels. Legendre's continued fraction serves there as G grows,
    and its first term as G falls."""
    rate, bend = _rate(v, r), jnp.exp(r * v)
    far = (rate > 0) & (bend < jnp.where(r < 0, epsilon(v) ** 0.5, 3e-3) * rate * rate)
    large, up = jnp.where(far, rate, 1.0), jnp.where(far & (r >= 0), r, 0.0)
    fraction = jnp.zeros_like(large)
    for k in range(6, 0, -1):
        fraction = k * (1 - k * up * up) * (1 / (large + (2 * k + 1) * up + fraction))
    tail = jnp.where(r < 0, bend * (1 / large), up + fraction)
    return jnp.where(far, -tail, rate - jnp.exp(-ratio))


def _slope_in_r(v: Array, r: Array) -> Array:
    return with_slope(lambda r: _by_quadrature(v, r), r)[1]


@jax.custom_jvp
@Elementwise
def _log_ratio(v: Array, r: Array) -> Array:
    return _by_quadrature(v, r)


@jax.custom_jvp
@Elementwise
def _along_r(v: Array, r: Array) -> Array:
    return _slope_in_r(v, r)


@Elementwise
def _curve_in_r(v: Array, r: Array) -> Array:
    return with_slope(functools.partial(_slope_in_r, v), r)[1]


_log_ratio.defjvps(
    lambda dv, ratio, v, r: dv * _along_v(v, r, ratio), lambda dr, _, v, r: dr * _along_r(v, r)
)
_along_r.defjvps(
    lambda dv, slope, v, r: (
        dv
        * jax.jvp(functools.partial(_along_v, v), (r, _log_ratio(v, r)), (jnp.ones_like(r), slope))[
            1
        ]
    ),
    lambda dr, _, v, r: dr * _curve_in_r(v, r),
)


def hazards(w: Array, q: Array, log_slope: Array) -> Hazards:
    """The hazards of a variable that a map with this slope turns into w."""
    # The tail beyond G = a + 1 is the small one, and is found as its ratio to the density.
    upper = w > lax.stop_gradient(q * log1p_ratio(q * q))
    ratio = _log_ratio(jnp.where(upper, w, -w), jnp.where(upper, q, -q))
    density = log_density(w, q)
    cumulative = cumulative_from(~upper, density + ratio)
    return jnp.where(upper, -ratio, density + cumulative.value) + log_slope, *cumulative
