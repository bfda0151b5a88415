"""Least squares on the quantile function (Acar 1978)."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._data.columns import Columns, Fault
from .._data.lifetimes import Data
from .._data.risk import in_order
from .._likelihood import empirical
from .._likelihood.empirical import FirstEntry, time_after
from .._likelihood.rows import sketch_of
from .._model.base import M, Model
from .._model.contract import member_near
from .._model.parameters import Family
from .._model.sketch import Sketch
from .._numerics.precision import module_of
from .._numerics.special import Logged, log1p
from .._numerics.types import Array
from .._results.fit import Fit
from .._search.objective import Cause, Objective, Sizes, Targets
from .._search.problem import Fixed, attempt
from .run import estimate


class Scatter(NamedTuple):
    time: Array
    exponential: Logged
    weight: Array
    sketch: Sketch
    entry: FirstEntry | None


class Weighed(Protocol):
    @property
    def weight(self) -> Array: ...
    @property
    def sketch(self) -> Sketch: ...


R = TypeVar("R", bound=Weighed)


@dataclasses.dataclass(frozen=True)
class AtPositions(Objective[Model, R]):
    """A sum of squares over the failures, each at its plotting position."""

    offset: float = 0.0

    @property
    def positions(self) -> float:
        return self.offset

    def order(self, columns: Columns) -> Columns:
        return in_order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return empirical.faults(columns)

    def sketch(self, rows: R) -> Sketch:
        return rows.sketch

    def judge(self, columns: Columns, rows: R, value: Array, found: Array) -> Array:
        return module_of(value).where((rows.weight > 0).any(-1), Cause.NONE, Cause.NO_FAILURES)


@dataclasses.dataclass(frozen=True)
class LeastSquares(AtPositions[Scatter]):
    name = "least squares on quantiles"
    in_ages = True

    def prepare(self, blank: Model, columns: Columns, targets: Targets) -> Scatter:
        time, probability, weight = empirical.plotting_points(columns, self.offset)
        harmless = jnp.min(jnp.where(weight > 0, probability, 0.5))
        exponential = Logged.of(-log1p(-jnp.where(weight > 0, probability, harmless)))
        return Scatter(time, exponential, weight, sketch_of(columns), FirstEntry.of(columns))

    def terms(self, model: Model, rows: Scatter) -> Array:
        fitted = time_after(model, rows.entry, rows.exponential)
        return rows.weight * (rows.time - fitted.value) ** 2

    def sizes(self, rows: Scatter) -> Sizes:
        mean = ((rows.weight * rows.time).sum(-1) / rows.weight.sum(-1))[..., None]
        scale = (rows.weight * ((rows.time - mean) ** 2 + 1e-4 * mean**2)).sum(-1)
        return super().sizes(rows)._replace(scale=scale)

    def starts(self, partial: Model, rows: Scatter, all_free: bool) -> Sequence[Model]:
        near = all_free and member_near(partial, rows.exponential.value, rows.time, rows.weight)
        if near and rows.entry is None:
            return [near]
        return [*([near] if near else []), *super().starts(partial, rows, all_free)]


def fit_quantiles(
    family: Family[M],
    data: Data,
    *,
    positions: Literal["mean", "median", "blom", "gringorten", "hazen"] | float = "mean",
    fixed: Fixed = None,
    dtype: DTypeLike | None = None,
) -> Fit[M]:
    """Minimise the sum of squares between the ordered failures and the model's quantiles.

    Ranks are adjusted for censoring, and a row of weight w counts w times at its middle rank.
    Grouped data and life tables give one point at the end of each bin. See `fit.sse` and
    `fit.residuals()`.

    Args:
        family: A family, or a model to start from.
        data: `Lifetimes`, or bare failure times.
        positions: Places the i-th of n. "mean" is i / (n + 1); "median", "blom", "gringorten",
            "hazen" or a number give the a of (i - a) / (n + 1 - 2a).
        fixed: Parameters to hold at given values.
        dtype: The precision, as in `jh.fit`.
    """
    return estimate(
        attempt(LeastSquares(empirical.offset_of(positions)), family, data, fixed, dtype=dtype)
    )
