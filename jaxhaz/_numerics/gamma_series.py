"""The gamma law by its power series, which is quick, and NaN where it is not enough.

The series' coefficients depend on the shape alone, so a row costs one polynomial for each
derivative in it. Those in x have a closed form.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .gamma import Hazards, stirling_error
from .precision import by_precision, epsilon
from .roots import with_slope
from .special import cumulative_from, log, polynomial
from .types import Array, Pair

_UNIT = 16.0  # Of x. It keeps the coefficients within single precision.
_CHAINS = 4  # Of products. A core works on several at once, but must wait for each link of one.


def _shifted(a: Array) -> Array:
    return a + np.arange(1, by_precision(a, 64, 40) + 1, dtype=a.dtype)


@jax.custom_jvp
def _coefficients(a: Array) -> Array:
    return jnp.cumprod(_UNIT / _shifted(a))


@_coefficients.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    """JAX's own rule for a running product takes hundreds of operations."""
    value, inverses = _coefficients(*primals), 1 / _shifted(*primals)
    running = jnp.matmul(np.tri(len(value), dtype=value.dtype), inverses, precision="highest")
    return value, -tangents[0] * value * running


@functools.partial(jax.jit, static_argnums=0)  # Its derivatives each call it again.
def _sum(order: int, a: Array, log_x: Array) -> Array:
    """1 + x / (a + 1) + x^2 / ((a + 1)(a + 2)) + ..., or a derivative of it in a."""
    coefficients: Callable[[Array], Array] = _coefficients
    for _ in range(order):
        coefficients = functools.partial(lambda f, a: with_slope(f, a)[1], coefficients)
    x = jnp.exp(log_x) / _UNIT
    stride = x**_CHAINS

    def horner(totals: list[Array], row: Array) -> tuple[list[Array], None]:
        return [total * stride + c for total, c in zip(totals, jnp.unstack(row), strict=True)], None

    table = coefficients(a).reshape(-1, _CHAINS)
    zeros: list[Array] = [0 * x] * _CHAINS
    totals, _ = lax.scan(horner, zeros, table, reverse=True, unroll=True)
    # XLA computes a quotient once, not in each derivative. This divisor is 1.
    return x * polynomial(totals, x) / jnp.minimum(1 + x, 1) + (order == 0)


_series = jax.custom_jvp(_sum, nondiff_argnums=(0,))


@_series.defjvp
def _(order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Pair:
    (a, log_x), value = primals, _series(order, *primals)
    rest = a if order == 0 else (order == 1) - order * _series(order - 1, a, log_x)
    along_x = rest + (jnp.exp(log_x) - a) * value
    return value, tangents[0] * _series(order + 1, a, log_x) + tangents[1] * along_x


def hazards(a: Array, log_x: Array) -> Hazards:
    """Those of log X at one point, for X of shape a."""
    log_gamma = (a - 0.5) * log(a) - a + math.log(math.tau) / 2 + stirling_error(1 / a)
    density, total = a * log_x - jnp.exp(log_x) - log_gamma, _series(0, a, log_x)
    log_cdf, coefficients = density + log(total / a), _coefficients(lax.stop_gradient(a))
    last = coefficients[-1] * (jnp.exp(log_x) / _UNIT) ** len(coefficients)
    # Far up, the survival is lost to rounding in the cdf.
    sound = (last < 10 * epsilon(a) * total) & (log_cdf < -by_precision(a, 1e-6, 3e-5))
    cumulative = cumulative_from(np.array(True), log_cdf + jnp.where(sound, 0.0, jnp.nan))
    return density + cumulative.value, *cumulative
