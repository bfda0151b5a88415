"""The standard normal law in terms of its hazard: far faster than `log_ndtr`, and as exact."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from numpy.typing import NDArray

from .elementwise import Elementwise, with_results
from .precision import by_precision
from .special import Logged, log, log1p, log_cdf, polynomial
from .types import Array, Pair

_LOG_SQRT_TAU = math.log(math.tau) / 2
_PIVOT = 4.0


def _exact_excess(z: float) -> float:
    if z < 1.5:
        return math.exp(-z * z / 2 - _LOG_SQRT_TAU) / (math.erfc(z / math.sqrt(2)) / 2) - z
    return functools.reduce(lambda tail, k: k / (z + tail), range(300, 0, -1), 0.0)


@functools.cache
def _coefficients(degree: int) -> list[float]:
    def smooth(ys: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.array([_exact_excess(z) * (z + _PIVOT) for z in _PIVOT * (1 + ys) / (1 - ys)])

    series = np.polynomial.Chebyshev.interpolate(smooth, 2 * degree).coef[: degree + 1]
    return [float(c) for c in np.polynomial.chebyshev.cheb2poly(series)]


@with_results(3)
def _tail(z: Array) -> tuple[Array, Array, Array]:
    """At |z|: the hazard less |z|, the density, and the probability beyond."""
    a = jnp.abs(z)
    inverse = 1 / (a + _PIVOT)
    coefficients = _coefficients(int(by_precision(z, 24, 11)))
    excess = polynomial(coefficients, 1 - 2 * _PIVOT * inverse) / (a + _PIVOT)
    density = jnp.exp(-a * a / 2 - _LOG_SQRT_TAU)
    return excess, density, density / (a + excess)


@with_results(2)
def hazard_and_excess(z: Array) -> tuple[Array, Array]:
    """The hazard at z, and the hazard less z (which is the mean residual life)."""
    excess, density, beyond = _tail(z)
    low = density / (1 - beyond)
    return jnp.where(z > 0, z + excess, low), jnp.where(z > 0, excess, low - z)


@hazard_and_excess.tangent
def _(dz: Array, found: Pair, z: Array) -> Pair:
    hazard, excess = found
    slope, square = hazard * excess, excess * excess
    # Far out the slope is 1 to within rounding, and its remainder needs a series of its own.
    far = z > by_precision(slope, 100.0, 10.0)
    rest = jnp.where(far, square * polynomial([-1.0, 2.0, -10.0], square), slope - 1)
    return slope * dz, rest * dz


@with_results(2)
def hazards(z: Array) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard at z."""
    excess, _, beyond = _tail(z)
    log_density = -z * z / 2 - _LOG_SQRT_TAU
    # One logarithm serves both sides: of the hazard above 0, of the survival below.
    either = log1p(jnp.where(z > 0, z + excess - 1, -beyond))
    return (
        jnp.where(z > 0, either, log_density - either),
        jnp.where(z > 0, either - log_density, -either),
    )


@hazards.tangent
def _(dz: Array, found: Pair, z: Array) -> Pair:
    hazard, excess = hazard_and_excess(z)
    return excess * dz, hazard * dz


@Elementwise
def log_cumulative_hazard(z: Array) -> Array:
    excess, _, beyond = _tail(z)
    log_beyond = -z * z / 2 - _LOG_SQRT_TAU - log(jnp.abs(z) + excess)
    return jnp.where(z < -6, log_beyond + beyond / 2, log(hazards(z)[1]))


@log_cumulative_hazard.tangent
def _(dz: Array, result: Array, z: Array) -> Array:
    # Far to the left the two logarithms are nearly equal, and the curvature would be noise.
    left = z < -6
    mirrored = hazard_and_excess(-z)[0] * (1 + jnp.exp(result) / 2)
    return dz * jnp.where(left, mirrored, jnp.exp(jnp.where(left, 0.0, hazards(z)[0] - result)))


@Elementwise
def quantile(log_cumulative: Array) -> Array:
    """The z at which the log cumulative hazard has the given value."""
    cumulative = Logged.exp(log_cumulative)
    upper = cumulative.value > math.log(2)
    tail = jnp.where(upper, cumulative.value, -log_cdf(cumulative.log))
    asymptote = jnp.sqrt(2 * tail - log(2 * math.tau * tail))
    z = jnp.where(tail < 80, -ndtri(jnp.exp(-tail)), asymptote)
    for _ in range(2):
        z = z - (hazards(z)[1] - tail) / hazard_and_excess(z)[0]
    z = jnp.where(tail == jnp.inf, jnp.inf, z)
    return jnp.where(upper, z, -z)


quantile.tangent(lambda dx, z, x: dx * jnp.exp(x - hazards(z)[0]))
