"""The limits on a count whose mean is itself uncertain."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr

from .._numerics.precision import epsilon
from .._numerics.special import log1p_ratio
from .._numerics.types import Array, Number, Pair

# A grid for the error of the estimate, in standard errors, and the normal law's weights on it.
SCORES = np.linspace(-5, 5, 401)
_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
# Those of a second error, apart from the first. Steps of the golden ratio spread them evenly.
_SHARES = (0.5 + np.arange(-200, 201) * (5**0.5 - 1) / 2) % 1
_OTHER_SCORES = np.array([NormalDist().inv_cdf(share) for share in _SHARES])


def _average(x: Array) -> Array:
    return (x * _WEIGHTS.astype(x.dtype)).sum()


def factors(covariance: Array) -> Array:
    """For each score, two lognormal factors whose logs have this covariance."""
    (first, both), (_, second) = covariance
    size = jnp.sqrt(second)
    along = jnp.where(size > 0, both / size, 0.0)
    across = jnp.sqrt(jnp.maximum(first - along**2, 0))
    scores, others = (x.astype(size.dtype) for x in (SCORES, _OTHER_SCORES))
    logarithms = jnp.stack([along * scores + across * others, size * scores], 1)
    return jnp.exp(jnp.clip(logarithms, -40, 40))


def limits(mean: Array, shortfall: Array, tails: Array, most: Number) -> Array:
    """The spread of a count, and its two limits, from its moments at each score."""
    error = jnp.sqrt(_average((mean - _average(mean)) ** 2 + mean - shortfall))
    lower, upper = (_quantile(mean, shortfall, x, most) for x in tails)
    found = jnp.stack([error, lower, jnp.where(tails[1] < 1, upper, most)])
    return jnp.where(jnp.isnan(mean).any(), jnp.nan, found)


def _binomial_cdf(k: Array, mean: Array, p: Array) -> Array:
    """Exact at 0, and above by Camp and Paulson's cube root, which is approximate but
    needs no iteration, as the beta function does. As p falls it becomes Poisson's."""
    left = jnp.maximum(mean - k * p, epsilon(p) * p)
    root, inverse = jnp.cbrt(left / ((k + 1) * (1 - p))), p / left
    score = (9 - 1 / (k + 1) - root * (9 - inverse)) / jnp.sqrt(root**2 * inverse + 1 / (k + 1))
    cdf = jnp.where(k == 0, jnp.exp(-mean * log1p_ratio(-p)), ndtr(score / 3))
    return jnp.where(inverse > 2, 1.0, cdf)  # No trial is left.


def _quantile(mean: Array, shortfall: Array, chance: Array, most: Number) -> Array:
    """Of a mixture of counts, each binomial with this mean, and a variance so much below it."""
    p = jnp.clip(shortfall / jnp.where(mean > 0, mean, 1.0), 1e-12, 1 - epsilon(mean))

    def halve(bracket: Pair) -> Pair:
        low, high = bracket
        k = jnp.floor((low + high) / 2)
        reached = _average(_binomial_cdf(k, mean, p)) >= chance
        return jnp.where(reached, low, k), jnp.where(reached, k, high)

    top = jnp.ceil(jnp.minimum(most, jnp.max(mean + 10 * jnp.sqrt(mean) + 20)))
    start: Pair = jnp.full_like(top, -1), top
    return lax.while_loop(lambda x: x[1] - x[0] > jnp.maximum(1, 1e-6 * x[1]), halve, start)[1]
