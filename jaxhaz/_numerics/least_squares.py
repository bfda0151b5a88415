"""A rough Levenberg-Marquardt search. It verifies nothing, and so is quick to compile."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .batching import while_each
from .linalg import applied, inverse
from .precision import epsilon
from .types import Array, Pair

_MOST_STEPS = 30


class _State(NamedTuple):
    steps: Array
    trial: Array
    point: Array
    residuals: Array
    slopes: Array
    damping: Array
    going: Array


def least_squares(f: Callable[[Array], Array], start: Array, lower: Array, held: Array) -> Array:
    """A point above `lower` at which the residuals f are nearly least. `held` coordinates stay.

    The damping is in proportion to the sum of squares (Yamashita and Fukushima 2001). So the first
    step is no longer than 1, and an exact fit is reached as fast as by Newton's method.
    """

    def twice(u: Array) -> Pair:
        return (f(u),) * 2

    def advance(old: _State) -> _State:
        slopes, residuals = jax.jacfwd(twice, has_aux=True)(old.trial)
        slopes = jnp.where(held, 0.0, slopes)
        better = (residuals**2 + 0 * slopes.sum(1)).sum() < (old.residuals**2).sum()
        pairs = (old.trial, old.point), (residuals, old.residuals), (slopes, old.slopes)
        point, residuals, slopes = (jnp.where(better, new, kept) for new, kept in pairs)
        damping = old.damping * jnp.where(better, 0.25, 16.0)

        value, gradient = (residuals**2).sum(), (slopes * residuals[:, None]).sum(0)
        gram = (slopes[:, :, None] * slopes[:, None, :]).sum(0)
        ridge = damping * value + epsilon(start) ** 0.55 * (1 + jnp.diagonal(gram))
        step = -applied(inverse(gram + jnp.diag(ridge)), gradient)
        gain = -(gradient * step).sum()
        going = (jnp.abs(step).max() > 4e-4) & ((gain > 0.01 * value) | (damping > 0.01))
        trial = jnp.maximum(point + step, lower + (point - jnp.maximum(lower, 0)) / 4)
        return _State(old.steps + 1, trial, point, residuals, slopes, damping, going)

    unknown = jnp.full(jax.eval_shape(f, start).shape, jnp.inf, start.dtype)
    slopes = jnp.zeros((len(unknown), len(start)), start.dtype)
    first = _State(
        jnp.int32(0), start, start, unknown, slopes, jnp.ones_like(start[0]), jnp.bool(True)
    )
    end = while_each(lambda x: x.going & (x.steps < _MOST_STEPS), advance, first, start)
    return jnp.where(jnp.abs(end.trial - end.point).max() <= 4e-4, end.trial, end.point)
