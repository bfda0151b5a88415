"""The likelihood of each group of rows, averaged over its random effect by adaptive quadrature.

Newton's method finds each group's likeliest effect, and a rule is centred and scaled there
(Liu and Pierce 1994). Derivatives treat the nodes as fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from .._families.random_effects import RandomEffects, conditional, effects_at
from .._model.base import Model
from .._numerics.derivatives import Jet, Vector, term_derivatives
from .._numerics.group_rules import log_prior, rule
from .._numerics.linalg import applied, conjugate_axes
from .._numerics.precision import by_precision
from .._numerics.types import Array, Arrays, Pair
from .rows import Rows

Terms = Callable[[Model, Rows], Array]
_FEW_GROUPS = 64  # Up to so many, a matrix product is faster than a scatter or a gather.


class Groups(NamedTuple):
    """Which group each row is in. A group may have no rows."""

    place: Array
    size: int

    def _indicators(self, like: Array) -> Array:
        return (self.place[:, None] == np.arange(self.size)).astype(like.dtype)

    def sums(self, x: Array) -> Array:
        """Over the last axis. x must be finite."""
        if self.size <= _FEW_GROUPS:
            return x @ self._indicators(x)
        return jax.ops.segment_sum(x.T, self.place, self.size).T

    def for_rows(self, x: Array) -> Array:
        """The reverse: each row gets its group's value. x must be finite."""
        return x @ self._indicators(x).T if self.size <= _FEW_GROUPS else x[..., self.place]


class Posterior(NamedTuple):
    """Groups are on the last axis, and nodes on the one before."""

    z: Array  # The standard effects, on a first axis.
    log_weight: Array  # Their sum is the group's likelihood.

    @property
    def log_likelihood(self) -> Array:
        return logsumexp(self.log_weight, 0)

    @property
    def share(self) -> Array:
        return jnp.exp(self.log_weight - self.log_likelihood)


def _log_joint(model: RandomEffects, terms: Terms, rows: Rows, groups: Groups, z: Array) -> Array:
    effects = {target: groups.for_rows(x) for target, x in effects_at(model, z).items()}
    found, least = terms(conditional(model, effects, rows.covariates), rows), _least(z)
    found = jnp.where(rows.weight > 0, jnp.where(found > least, found, least), 0.0)
    return groups.sums(found) + log_prior(model.law, model.spread[0], z)


def _least(like: Array) -> float:
    """What stands for the log-likelihood of an impossible row, in sums that cannot take -inf."""
    return by_precision(like, -1e30, -1e20)


def _peak(f: Callable[[Vector], Array], start: Array) -> Pair:
    """The maximum of f in each group, and axes along which it has unit curvature there."""

    def advance(state: Arrays) -> Arrays:
        count, z, last, radius, _, _ = state
        _, gradient, hessian = jax.tree.map(
            jnp.nan_to_num, term_derivatives(f, list(map(Jet.of, z)), lambda x: x)
        )
        curvature, axes = conjugate_axes(-hessian)
        axes = axes / jnp.sqrt(jnp.maximum(curvature, 0.1))[None]
        moves = (axes * gradient[:, None]).sum(0)
        step = applied(axes, moves)
        radius = jnp.where((step * last).sum(0) < 0, radius / 2, radius)
        step *= jnp.minimum(radius / jnp.abs(step).max(0), 1)
        return count + 1, z + step, step, radius, axes, (jnp.abs(moves) > 0.02).any()

    state: Arrays = jnp.int32(0), start, start, start[0] + 2, start[:, None] + start, jnp.bool(True)
    _, z, _, _, axes, _ = lax.while_loop(lambda s: s[-1] & (s[0] < 60), advance, state)
    return z, axes


def posterior(
    model: RandomEffects, terms: Terms, rows: Rows, groups: Groups, fineness: int
) -> Posterior:
    dtype, (frozen, still) = rows.weight.dtype, lax.stop_gradient((model, rows))
    start = jnp.zeros((len(model.on), groups.size), dtype)
    mode, axes = _peak(lambda z: _log_joint(frozen, terms, still, groups, jnp.stack(z)), start)
    nodes, log_weight = (x.astype(dtype) for x in rule(model.law, len(model.on), fineness))
    z = mode[:, None] + (axes[:, :, None] * nodes[None, :, :, None]).sum(1)
    volume = sum(jnp.log(axes[i, i]) for i in range(len(axes)))  # They are triangular.
    return Posterior(z, _log_joint(model, terms, rows, groups, z) + log_weight[:, None] + volume)


def of_groups(
    model: RandomEffects, terms: Terms, rows: Rows, groups: Groups, fineness: int
) -> Array:
    """The log-likelihood of each group; 0 for one with no units."""
    found = posterior(model, terms, rows, groups, fineness).log_likelihood
    found = jnp.where(found > _least(found) / 2, found, -jnp.inf)
    return jnp.where(groups.sums(rows.weight) > 0, found, 0.0)
