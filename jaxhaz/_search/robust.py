"""Errors that allow for dependence within clusters of rows (Liang and Zeger 1986)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns
from .._data.kernel import Kernel
from .._data.lifetimes import Lifetimes, records
from .._data.spells import places_of
from .._data.wrapper import run
from .._errors import warn
from .._model.layout import Layout
from .._numerics.precision import namespace
from .._numerics.types import Arrays, Pair
from .estimator import Optimum
from .likelihood import Likelihood

_FEW = 10


@dataclasses.dataclass(frozen=True)
class _Sandwich(Kernel[Arrays, Pair]):
    layout: Layout
    objective: Likelihood

    @property
    def honours(self) -> frozenset[str]:
        return self.objective.honours

    def __call__(self, columns: Columns, extras: Arrays) -> Pair:
        ok = jnp.isfinite(extras[0]).all()
        values, spread, correlation = (jnp.where(ok, x, 0.5) for x in extras)
        correlation = correlation.reshape(len(values), -1)
        rows = self.objective.prepare(self.layout.blank, columns, ())

        def terms(step: jax.Array) -> jax.Array:
            return jnp.asarray(
                self.objective.terms(self.layout.build(values + step * spread), rows)
            )

        # In units of the ordinary errors, the inverse of the information is the correlation.
        scores = jnp.where(spread > 0, jax.jacfwd(terms)(jnp.zeros_like(values)), 0.0)
        sums = jax.ops.segment_sum(scores, places_of(columns.filled("cluster")), len(scores))
        moves = sums @ correlation
        covariance = moves.T @ moves
        ratio = jnp.sqrt(jnp.where(spread > 0, jnp.diagonal(covariance), 1.0))
        robust = spread * ratio, jnp.where(spread[:, None] * spread > 0, covariance, correlation)
        return jnp.where(ok, robust[0], jnp.nan), jnp.where(
            ok, robust[1] / ratio[:, None] / ratio, jnp.nan
        )


def warn_of_few_clusters(data: Lifetimes) -> None:
    if not records(data).checked:
        return
    codes = (np.sort(part.filled("cluster")) for part in records(data).parts)
    if (count := min(np.count_nonzero(np.diff(x), -1).min() for x in codes) + 1) < _FEW:
        warn(
            f"With only {count} clusters the robust errors may be far too small. Use smaller "
            "clusters if they are independent, or make the cluster a covariate."
        )


def with_robust_errors(
    optimum: Optimum, layout: Layout, objective: Likelihood, data: Lifetimes
) -> Optimum:
    flat = namespace(optimum).reshape(optimum.correlation, (*optimum.status.shape, -1))
    extras = optimum.values, optimum.spread, flat
    spread, correlation = run(_Sandwich(layout, objective), data, extras, optimum.values.dtype)
    return optimum._replace(spread=spread, correlation=correlation)
