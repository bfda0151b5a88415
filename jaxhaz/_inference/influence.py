"""How much each unit moves a fit, by differentiating through it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._data.columns import Columns
from .._data.wrapper import Kernel, run
from .._errors import FitError
from .._estimators.matching import Percentiles
from .._numerics.precision import Array, namespace
from .._results.fit import Fit
from .._search.estimator import Estimator


@dataclasses.dataclass(frozen=True)
class _Influence(Kernel):
    estimator: Estimator

    def __call__(self, columns: Columns, extras: Any) -> Array:
        def estimate(weight: Array) -> Array:
            values = self.estimator(
                self.estimator.prepare(columns._replace(weight=weight)), extras
            ).values
            return values, values

        slopes, values = jax.jacrev(estimate, has_aux=True)(columns.filled("weight"))
        return jnp.where(jnp.isnan(values)[:, None], jnp.nan, slopes)


def _slopes(fit: Fit) -> Array:
    if isinstance(fit._estimator.objective, Percentiles):
        raise FitError("Sample percentiles do not move smoothly with weights. Use jh.bootstrap.")
    slopes = run(_Influence(fit._estimator), fit.data, fit._settings)[..., : fit.data.shape[-1]]
    return namespace(slopes).where(fit._optimum.on_edge[..., None], jnp.nan, slopes)


def influence(fit: Fit) -> dict[str, Array]:
    """For each parameter, its derivative in each row's weight: about what one more such unit
    would add to it."""
    slopes = _slopes(fit)
    return {name: slopes[..., i, :] for i, name in enumerate(fit.params)}


def sandwich(fit: Fit) -> Array:
    """The covariance that holds even if the family is wrong, in the order of `fit.params`."""
    slopes = _slopes(fit)
    return (slopes * fit.data.weight[..., None, :]) @ slopes.swapaxes(-1, -2)
