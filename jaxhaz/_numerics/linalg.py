"""Symmetric matrices on the first two axes, with any lanes after them, in NumPy or JAX.

Most are so small that a LAPACK call for each would cost more than its whole fit.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax import lax

from .precision import constant, epsilon, module_of
from .types import Array, Pair

_SMALL = 8


def against(x: Array, like: Array, axes: int = 1) -> Array:
    """x, which has no lanes, made to broadcast with an array whose lanes follow so many axes."""
    return x.reshape(x.shape + (1,) * (like.ndim - axes))


def _identity(matrix: Array) -> Array:
    return against(np.eye(len(matrix), dtype=bool), matrix, 2)


def hold(matrix: Array, held: Array) -> Array:
    """Replace the held rows and columns by those of the identity."""
    if isinstance(held, np.ndarray) and not held.any():
        return matrix
    return module_of(matrix).where(held[:, None] | held[None, :], _identity(matrix), matrix)


def diagonal(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ii...->i...", matrix)
    return module_of(matrix).where(_identity(matrix), matrix, 0.0).sum(1)


def applied(matrix: Array, vector: Array) -> Array:
    """The product of a matrix and a vector."""
    return (matrix * vector[None]).sum(1)


def outer_sum(a: Array, b: Array) -> Array:
    """The product of a and the transpose of b."""
    if a.shape[1] <= _SMALL:
        return (a[:, None] * b[None]).sum(2)
    return (b.T.mT @ a.T).T


def _multipliers(row: Array, pivot: Array) -> Array:
    """The row over its pivot, which is kept from being too small."""
    xp, eps = module_of(row), epsilon(row)
    floor = eps**0.5 * xp.abs(row).max(0) + eps**2
    return row * (1 / xp.where(abs(pivot) > floor, pivot, floor))


def _eliminated_in_place(matrix: np.ndarray) -> Pair:
    """NumPy can leave alone the rows and columns that are done."""
    if len(matrix) > _SMALL:
        with contextlib.suppress(np.linalg.LinAlgError):  # Cholesky's factor is the same, sooner.
            root = np.linalg.cholesky(matrix.T)
            pivots = np.einsum("...ii->...i", root)
            return pivots.T**2, (np.linalg.inv(root) * pivots[..., None]).T
    rest, axes = matrix.copy(), np.zeros_like(matrix)
    diagonal(axes)[...] = 1
    for k in range(len(matrix) - 1):
        row = rest[k, k + 1 :]
        multipliers = _multipliers(row, rest[k, k])
        rest[k + 1 :, k + 1 :] -= row[:, None] * multipliers
        axes[: k + 1, k + 1 :] -= axes[: k + 1, k, None] * multipliers
    return diagonal(rest), axes


def conjugate_axes(matrix: Array) -> Pair:
    """Curvatures d and columns A with A' M A = diag(d), by symmetric elimination.

    Like eigenvectors, they make a quadratic separable and show where it is flat or concave.
    """
    if isinstance(matrix, np.ndarray):
        return _eliminated_in_place(matrix)
    size = len(matrix)

    def eliminate(k: Array | int, state: Pair) -> Pair:
        rest, axes = state
        row = jnp.where(against(np.arange(size), matrix, 2) > k, rest[k], 0.0)
        multipliers = _multipliers(row, rest[k, k])[None]
        return rest - row[:, None] * multipliers, axes - axes[:, k][:, None] * multipliers

    state: Pair = matrix, jnp.broadcast_to(_identity(matrix).astype(matrix.dtype), matrix.shape)
    if size > 3:
        state = lax.fori_loop(0, size - 1, eliminate, state)
    else:
        for k in range(size - 1):
            state = eliminate(k, state)
    return diagonal(state[0]), state[1]


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, however its rows are scaled."""
    unit = 1 / module_of(matrix).sqrt(constant(diagonal(matrix)))
    curvature, axes = conjugate_axes(matrix * unit[:, None] * unit[None])
    axes = axes * unit[:, None]
    return outer_sum(axes, axes / curvature[None])
