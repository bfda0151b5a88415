"""Errors that allow for dependence within clusters of rows (Liang and Zeger 1986)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns, count_of_groups
from .._data.covariates import label
from .._data.kernel import Kernel
from .._data.lifetimes import Lifetimes, records
from .._data.spells import independent, places_of
from .._data.wrapper import run
from .._errors import warn
from .._families.regression import Regression, effects_of
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.precision import namespace
from .._numerics.types import Arrays, Pair
from .estimator import Optimum
from .likelihood import Likelihood

FEW_CLUSTERS = 10


@dataclasses.dataclass(frozen=True)
class _Sandwich(Kernel[Arrays, Pair]):
    layout: Layout
    objective: Likelihood

    @property
    def honours(self) -> frozenset[str]:
        return self.objective.honours

    def __call__(self, columns: Columns, extras: Arrays) -> Pair:
        clusters = columns.filled("cluster")
        ok = jnp.isfinite(extras[0]).all() & (count_of_groups(columns, clusters) > 1)
        values, spread, correlation = (jnp.where(ok, x, 0.5) for x in extras)
        correlation = correlation.reshape(len(values), -1)
        rows = self.objective.prepare(self.layout.blank, columns.with_plain_absent_rows(), ())

        def terms(step: jax.Array) -> jax.Array:
            return jnp.asarray(
                self.objective.terms(self.layout.build(values + step * spread), rows)
            )

        # In units of the ordinary errors, the inverse of the information is the correlation.
        scores = jnp.where(spread > 0, jax.jacfwd(terms)(jnp.zeros_like(values)), 0.0)
        sums = jax.ops.segment_sum(scores, places_of(clusters), len(scores))
        moves = sums @ correlation
        covariance = moves.T @ moves
        ratio = jnp.sqrt(jnp.where(spread > 0, jnp.diagonal(covariance), 1.0))
        robust = spread * ratio, jnp.where(spread[:, None] * spread > 0, covariance, correlation)
        return jnp.where(ok, robust[0], jnp.nan), jnp.where(
            ok, robust[1] / ratio[:, None] / ratio, jnp.nan
        )


def fewest_independent(data: Lifetimes) -> float:
    """The clusters, subjects or systems of the data set that has fewest. It is inf if the rows are
    independent, or traced."""

    def count(part: Columns) -> float:
        if (codes := independent(part)) is None:
            return np.inf
        return int(count_of_groups(part, codes).min())

    held = records(data).verified()
    return min(map(count, held.parts)) if held.checked else np.inf


def _thinnest_category(model: Parametric, data: Lifetimes) -> tuple[int, str] | None:
    """The fewest clusters that any category lies in, and its name. Of a batch, only the first
    data set is looked at."""
    if not (isinstance(model, Regression) and records(data).checked):
        return None
    first = data[(0,) * (len(data.shape) - 1)] if data.shape[1:] else data
    present, found = np.asarray(first.weight) > 0, []
    clusters = np.asarray(records(first).columns.cluster)[present]
    for name, values in effects_of(model).categories(first).items():
        levels, places = np.unique(values[present], return_inverse=True)
        counts = np.bincount(np.unique([places, clusters], axis=1)[0].astype(int))
        found.append((int(counts.min()), f"{name} = {label(levels[counts.argmin()].item())}"))
    return min(found, default=None)


def warn_of_few_clusters(model: Parametric, data: Lifetimes) -> None:
    """A cluster that decides a coefficient has no residual to show that coefficient's error."""
    if (count := fewest_independent(data)) < FEW_CLUSTERS:
        warn(
            f"With only {count} clusters the robust errors may be far too small. Use smaller "
            "clusters if they are independent, or give a covariate in place of `cluster`."
        )
    elif (thinnest := _thinnest_category(model, data)) and thinnest[0] < FEW_CLUSTERS / 2:
        warn(
            f"The category {thinnest[1]} lies in only {thinnest[0]} of the clusters, so the robust "
            "errors of its effect may be far too small. Leave `cluster` out, or use "
            "jh.RandomEffects in its place."
        )


def with_robust_errors(
    optimum: Optimum, layout: Layout, objective: Likelihood, data: Lifetimes
) -> Optimum:
    flat = namespace(optimum).reshape(optimum.correlation, (*optimum.status.shape, -1))
    extras = optimum.values, optimum.spread, flat
    spread, correlation = run(_Sandwich(layout, objective), data, extras, optimum.values.dtype)
    return optimum._replace(spread=spread, correlation=correlation)
