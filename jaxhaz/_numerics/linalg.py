"""Small symmetric matrices. A LAPACK call for each member of a batch would cost more than a fit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .precision import epsilon
from .types import Array, Pair


def hold(matrix: Array, held: Array) -> Array:
    """Replace the held rows and columns by those of the identity."""
    return jnp.where(held[:, None] | held[None, :], np.eye(len(held), dtype=bool), matrix)


def conjugate_axes(matrix: Array) -> tuple[Array, Array]:
    """Curvatures d and columns A with A' M A = diag(d), by symmetric elimination.

    Like eigenvectors, they make a quadratic separable and show where it is flat or concave.
    """
    size, eps = len(matrix), epsilon(matrix)

    def eliminate(k: Array | int, state: Pair) -> Pair:
        rest, axes = state
        row = jnp.where(jnp.arange(size) > k, rest[k], 0.0)
        floor = eps**0.5 * jnp.abs(row).max() + eps**2
        share = row * (1 / jnp.where(jnp.abs(rest[k, k]) > floor, rest[k, k], floor))
        return rest - row[:, None] * share[None], axes - axes[:, k][:, None] * share[None]

    state: Pair = matrix, jnp.eye(size, dtype=matrix.dtype)
    if size > 3:
        state = lax.fori_loop(0, size - 1, eliminate, state)
    else:
        state = functools.reduce(lambda state, k: eliminate(k, state), range(size - 1), state)
    return diagonal(state[0]), state[1]


def diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0.0).sum(1)


@jax.jit
def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, however its rows are scaled."""
    unit = lax.rsqrt(lax.stop_gradient(diagonal(matrix)))
    curvature, axes = conjugate_axes(matrix * unit[:, None] * unit[None])
    axes = axes * unit[:, None]
    return (axes[:, None, :] * (axes / curvature[None])[None]).sum(-1)
