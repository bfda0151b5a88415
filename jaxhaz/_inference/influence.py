"""How much each unit moves a fit, by differentiating through it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._data.columns import Columns
from .._data.kernel import Kernel
from .._data.lifetimes import records
from .._data.spells import independent, places_of
from .._data.wrapper import run
from .._errors import FitError
from .._estimators.matching import Percentiles
from .._model.contract import Trait, has
from .._model.parameters import Parametric
from .._numerics.precision import evaluate, namespace
from .._numerics.types import Array
from .._results.fit import Fit, solved
from .._search.estimator import Estimator, Settings
from .resampling import need_enough_histories


@dataclasses.dataclass(frozen=True)
class _Influence(Kernel[Settings, Array]):
    estimator: Estimator

    @property
    def honours(self) -> frozenset[str]:
        return self.estimator.honours

    def __call__(self, columns: Columns, extras: Settings) -> Array:
        def estimate(weight: Array) -> tuple[Array, Array]:
            values = self.estimator(
                self.estimator.prepare(columns._replace(weight=weight)), extras
            ).values
            return values, values

        slopes, values = jax.jacrev(estimate, has_aux=True)(columns.filled("weight"))
        return jnp.where(jnp.isnan(values)[:, None], jnp.nan, slopes)


def _slopes(fit: Fit[Parametric]) -> Array:
    if isinstance(solved(fit).estimator.objective, Percentiles):
        raise FitError("Sample percentiles do not move smoothly with weights. Use jh.bootstrap.")
    solved(fit).need_lifetimes("Influence")
    slopes = run(_Influence(solved(fit).estimator), fit.data, solved(fit).settings_again())[
        ..., : fit.data.shape[-1]
    ]
    return namespace(slopes).where(solved(fit).optimum.on_edge[..., None], jnp.nan, slopes)


def influence(fit: Fit[Parametric]) -> dict[str, Array]:
    """For each parameter, its derivative in each row's weight.

    That is about what one more such unit would add to it.

    Args:
        fit: A fit, or a batch of them.
    """
    slopes = _slopes(fit)
    return {name: slopes[..., i, :] for i, name in enumerate(fit.params)}


@jax.jit
@functools.partial(jnp.vectorize, signature="(p,n),(n),(n)->(p,p)")
def _by_system(slopes: Array, weight: Array, system: Array) -> Array:
    codes = places_of(system)
    sums = jax.ops.segment_sum(jnp.where(weight > 0, slopes, 0.0).T, codes, len(codes))
    counts = jnp.zeros_like(weight).at[codes].max(weight)
    return jnp.where((counts > 0).sum() > 1, (sums.T * counts) @ sums, jnp.nan)


def sandwich(fit: Fit[Parametric]) -> Float[Array, "*batch params params"]:
    """The covariance that holds even if the family is wrong, in the order of `fit.params`.

    Args:
        fit: A fit, or a batch of them.
    """
    solved(fit).need_lifetimes("A sandwich")
    if has(solved(fit).layout.blank, Trait.GROUPS):
        raise TypeError("The rows of a group are not independent, so they give no sandwich.")
    held = records(fit.data)
    if held.is_clustered and solved(fit).estimator.objective.wald:
        return fit.covariance
    records(fit.data).warn_of_fractions()
    need_enough_histories(fit.data)
    slopes = _slopes(fit)
    if held.is_clustered:  # Its rows are summed by their weights, and it counts once.
        once = (fit.data.weight > 0).astype(slopes.dtype)
        return evaluate(
            _by_system, slopes * fit.data.weight[..., None, :], once, held.columns.cluster
        )
    if (system := independent(held.columns)) is None:
        return (slopes * fit.data.weight[..., None, :]) @ slopes.swapaxes(-1, -2)
    # The repairs of one system, or the spells of one subject, are one observation.
    return evaluate(_by_system, slopes, fit.data.weight, system)
