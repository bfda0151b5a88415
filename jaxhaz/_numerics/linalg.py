"""Small symmetric matrices. A LAPACK call for each member of a batch would cost more than a fit."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .precision import Array


def hold(matrix: Array, held: Array) -> Array:
    """Replace the held rows and columns by those of the identity."""
    return jnp.where(held[:, None] | held[None, :], np.eye(len(held), dtype=bool), matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors as columns."""
    if len(matrix) == 1:
        return matrix[0], jnp.ones_like(matrix)
    if len(matrix) > 2:
        return jnp.linalg.eigh(matrix)
    a, b, d = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    gap = d - a
    width = gap + jnp.copysign(jnp.sqrt(gap * gap + 4 * b * b), gap)
    tangent = jnp.where(width == 0, 0.0, 2 * b / width)
    cos = lax.rsqrt(1 + tangent * tangent)
    sin = tangent * cos
    return jnp.stack([a - tangent * b, d + tangent * b]), jnp.array([[cos, sin], [-sin, cos]])


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, by Gauss-Jordan sweeps."""
    size = len(matrix)

    def sweep(k: Array, a: Array) -> Array:
        here = jnp.arange(size) == k
        row = jnp.where(here, -1.0, a[k])
        rest = jnp.where(here[:, None] | here[None, :], 0.0, a)
        return rest - row[:, None] * (row / a[k, k])[None, :]

    if size > 3:
        return -lax.fori_loop(0, size, sweep, matrix)
    for k in range(size):
        matrix = sweep(k, matrix)
    return -matrix
