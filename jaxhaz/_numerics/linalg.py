"""Symmetric matrices on the first two axes, with any lanes after them, in NumPy or JAX.

Most are so small that a LAPACK call for each would cost more than its whole fit.
"""

import contextlib
import functools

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
    return module_of(matrix).where(held[:, None] | held[None, :], _identity(matrix), matrix)


def diagonal(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ii...->i...", matrix)
    return module_of(matrix).where(_identity(matrix), matrix, 0.0).sum(1)


def outer_sum(a: Array, b: Array) -> Array:
    """The product of a and the transpose of b."""
    if a.shape[1] <= _SMALL:
        return (a[:, None] * b[None]).sum(2)
    return (b.T.mT @ a.T).T


def conjugate_axes(matrix: Array) -> Pair:
    """Curvatures d and columns A with A' M A = diag(d), by symmetric elimination.

    Like eigenvectors, they make a quadratic separable and show where it is flat or concave.
    """
    xp, size, eps = module_of(matrix), len(matrix), epsilon(matrix)
    if xp is np and size > _SMALL:
        with contextlib.suppress(np.linalg.LinAlgError):  # Cholesky's factor is the same, sooner.
            root = np.linalg.cholesky(matrix.T)
            pivots = np.einsum("...ii->...i", root)
            return pivots.T**2, (np.linalg.inv(root) * pivots[..., None]).T

    def eliminate(k: Array | int, state: Pair) -> Pair:
        rest, axes = state
        row = xp.where(against(np.arange(size), matrix, 2) > k, rest[k], 0.0)
        floor = eps**0.5 * abs(row).max(0) + eps**2
        share = row * (1 / xp.where(abs(rest[k, k]) > floor, rest[k, k], floor))
        return rest - row[:, None] * share[None], axes - axes[:, k][:, None] * share[None]

    state: Pair = matrix, xp.broadcast_to(_identity(matrix).astype(matrix.dtype), matrix.shape)
    if xp is not np and size > 3:
        state = lax.fori_loop(0, size - 1, eliminate, state)
    else:
        state = functools.reduce(lambda state, k: eliminate(k, state), range(size - 1), state)
    return diagonal(state[0]), state[1]


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, however its rows are scaled."""
    unit = 1 / module_of(matrix).sqrt(constant(diagonal(matrix)))
    curvature, axes = conjugate_axes(matrix * unit[:, None] * unit[None])
    axes = axes * unit[:, None]
    return outer_sum(axes, axes / curvature[None])
