"""One panel of Clenshaw-Curtis quadrature, which gives the integral up to any point in it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from .precision import epsilon
from .special import polynomial
from .types import Array, Pair

Function = Callable[[Array], Array]


@functools.cache
def _rule(count: int) -> tuple[Array, Array, Array]:
    """Nodes on [-1, 1]. Then the matrices from values there to the series of their integral, and
    to that integral at the nodes."""
    nodes = chebyshev.chebpts2(count)
    series = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), lbnd=-1)
    return nodes, series, chebyshev.chebvander(nodes, count) @ series


def _clenshaw(series: Array, x: Array) -> Array:
    def step(state: Pair, coefficient: Array) -> tuple[Pair, None]:
        return (coefficient + 2 * x * state[0] - state[1], state[0]), None

    state: Pair = jnp.zeros_like(x), jnp.zeros_like(x)
    (b, before), _ = lax.scan(step, state, series, reverse=True, unroll=True)
    return b - x * before


def _polynomials(x: Array, count: int) -> Array:
    """The first few Chebyshev polynomials at each x, on a new first axis."""
    powers = [
        np.pad(chebyshev.cheb2poly(np.eye(count)[k]), (0, count - 1 - k)) for k in range(count)
    ]
    return polynomial(list(np.array(powers, x.dtype).T[..., None]), x)


@functools.cache
def _in_products(count: int) -> tuple[int, Array]:
    """A side s, and the matrix from values at the nodes to their integral as a sum of the s²
    products T(a s) T(b). Those need only 2 s polynomials at each x, where the series needs s²."""
    side = math.isqrt(count) + 1
    x = chebyshev.chebpts1(side**2)
    plain = chebyshev.chebvander(x, side**2 - 1)
    products = (plain[:, ::side, None] * plain[:, None, :side]).reshape(len(x), -1)
    return side, np.linalg.solve(products, plain[:, : count + 1] @ _rule(count)[1])


def nodes_between(low: Array, high: Array, count: int) -> Array:
    half = (high - low) / 2
    # The end nodes stay within the panel, for the integrand may jump at its ends.
    margin = lax.stop_gradient(jnp.minimum(4 * epsilon(low) * (1 + jnp.abs(low) + half), half))
    return low + half + (half - margin) * _rule(count)[0].astype(low.dtype)


class Panel(NamedTuple):
    low: Array
    high: Array
    nodes: Array
    values: Array

    @classmethod
    def of(cls, f: Function, low: Array, high: Array, count: int) -> "Panel":
        nodes = nodes_between(low, high, count)
        return cls(low, high, nodes, f(nodes))

    def _times(self, matrix: Array) -> Array:
        product = jnp.matmul(matrix.astype(self.values.dtype), self.values, precision="highest")
        return (self.high - self.low) / 2 * product

    @property
    def series(self) -> Array:
        return self._times(_rule(len(self.nodes))[1])

    @property
    def whole(self) -> Array:
        return self.series.sum()

    @property
    def running(self) -> Array:
        """The integral up to each node."""
        return self._times(_rule(len(self.nodes))[2])

    @property
    def error(self) -> Array:
        return lax.stop_gradient(jnp.abs(self.series[-4:]).sum())

    @property
    def noise(self) -> Array:
        """The error that is owed to the rounding of the nodes, which no narrower panel mends."""
        spread = self.values.max() - self.values.min() + jnp.abs(self.whole)
        return lax.stop_gradient(4 * epsilon(spread) * (1 + jnp.abs(self.low)) * spread)

    def holds(self, x: Array) -> Array:
        return (x > self.low) & (x <= self.high)

    def _places(self, x: Array) -> Array:
        """On [-1, 1], with 0 for the points that the panel does not hold."""
        half = (self.high - self.low) / 2
        place = (x - self.low) * (1 / jnp.where(half > 0, half, 1.0)) - 1
        return jnp.where(self.holds(x), place, 0.0)

    def up_to(self, x: Array) -> Array:
        """It means nothing at points that the panel does not hold."""
        return _clenshaw(self.series, self._places(x))

    def sum_up_to(self, x: Array, weight: Array) -> Array:
        """The weighted sum of `up_to`, as one rule on the panel's nodes."""
        side, matrix = _in_products(len(self.nodes))
        low = _polynomials(self._places(x), side + 1)
        high = _polynomials(low[side], side) * weight
        sums = jnp.matmul(high, low[:side].T, precision="highest")
        return self._times(jnp.matmul(sums.ravel(), matrix.astype(x.dtype), precision="highest"))
