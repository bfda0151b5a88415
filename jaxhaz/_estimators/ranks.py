"""Median-rank regression on probability paper."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._data.lifetimes import Data, Lifetimes, like, records, verified
from .._families.heavy_tailed import LogLogistic
from .._families.loglog import Loglog
from .._families.normal import LogNormal, Normal
from .._families.weibull import Exponential
from .._likelihood.empirical import POSITIONS
from .._model.base import M, Model, is_power_law
from .._model.chart import Chart
from .._model.contract import hazards_at, time_at
from .._model.parameters import Family, template
from .._numerics import normal
from .._numerics.special import Logged, log_cdf, log_softplus
from .._numerics.sums import total
from .._numerics.types import Array
from .._results.fit import Fit
from .._search.problem import Fixed, attempt
from .quantiles import LeastSquares, Scatter
from .run import estimate

_MOST_SPELT_OUT = 10**6
# Whether age is on a logarithmic axis, and the height of a point from its log H.
Paper = tuple[bool, Callable[[Array], Array]]
_PAPERS: dict[type, Paper] = {
    Exponential: (False, jnp.exp),
    Normal: (False, normal.quantile),
    LogNormal: (True, normal.quantile),
    LogLogistic: (True, lambda x: jnp.exp(x) + log_cdf(x)),
    Loglog: (True, log_softplus),
}


def _paper(model: Model) -> Paper:
    if type(model) in _PAPERS:
        return _PAPERS[type(model)]
    if is_power_law(model):
        return True, lambda x: x
    raise TypeError(
        f"{type(model).__name__} has no probability paper. Choose from Weibull, "
        f"{', '.join(x.__name__ for x in _PAPERS)}, or use jh.fit_quantiles."
    )


@dataclasses.dataclass(frozen=True)
class Ranks(LeastSquares):
    in_ages = False

    on: str = "x"

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"median-rank regression on {self.on.upper()}"

    def terms(self, model: Model, rows: Scatter) -> Array:
        logarithmic, height = _paper(model)
        longest = jnp.max(jnp.where(rows.weight > 0, rows.time, 0.0))
        age = Logged.of(jnp.where(rows.weight > 0, rows.time, longest))
        if self.on == "y":
            misfit = height(hazards_at(model, age).log_cumulative) - height(rows.exponential.log)
        else:
            fitted = time_at(model, rows.exponential)
            misfit = fitted.log - age.log if logarithmic else (fitted.value - age.value) / longest
        return rows.weight * misfit**2

    def scale(self, rows: Scatter) -> Array:
        return jnp.maximum(total(rows.weight), 1) / 10

    def starts(self, partial: Model, rows: Scatter, chart: Chart) -> Sequence[Model]:
        return partial.starting_points(rows.sketch)


def _a_row_for_each_failure(data: Lifetimes) -> Lifetimes:
    """Tied failures have ranks of their own."""
    counts = np.where(data.event, data.weight, 1) if records(data).checked else np.ones(1)
    grouped = records(data).checked and (data.upper > data.lower)[data.event].any()
    if grouped or (counts <= 1).all() or (counts % 1).any() or counts.sum() > _MOST_SPELT_OUT:
        return data
    if len(data.shape) > 1:
        batch = Lifetimes.stack(map(_a_row_for_each_failure, data))
        batch.groups = data.groups
        return batch
    rows = records(data[np.repeat(np.arange(len(data)), counts.astype(int))]).columns
    return like(data, rows._replace(weight=np.where(rows.event, 1.0, rows.filled("weight"))))


def fit_ranks(
    family: Family[M],
    data: Data,
    *,
    on: Literal["x", "y"] = "x",
    fixed: Fixed = None,
    dtype: DTypeLike | None = None,
) -> Fit[M]:
    """The least-squares line through the failures on the family's probability paper.

    Ranks are adjusted for suspensions after Johnson, and placed at (rank - 0.3) / (n + 0.4) after
    Benard. For errors use `jh.bootstrap`.

    Args:
        family: `Weibull`, `Exponential`, `LogNormal`, `Normal`, `LogLogistic` or `Loglog`.
        data: `Lifetimes`, or bare failure times.
        on: "x" minimises the misfit along the axis of age, and "y" along that of probability.
        fixed: Parameters to hold at given values.
        dtype: The precision, as in `jh.fit`.

    Examples:
        >>> print(f"{jh.fit_ranks(jh.Weibull, [16, 34, 53, 75, 93, 120]).params['shape']:.3f}")
        1.440
    """
    if str(on).lower() not in ("x", "y"):
        raise ValueError(f'`on` is "x" or "y", not {on!r}.')
    _paper(template(family))
    data = _a_row_for_each_failure(verified(data))
    return estimate(
        attempt(Ranks(POSITIONS["median"], on.lower()), family, data, fixed, dtype=dtype)
    )
