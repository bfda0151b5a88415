"""Median-rank regression on probability paper."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from .._data.columns import Columns
from .._data.lifetimes import Data
from .._data.risk import Risk
from .._families.heavy_tailed import LogLogistic
from .._families.loglog import Loglog
from .._families.normal import LogNormal, Normal
from .._families.weibull import Exponential
from .._likelihood import empirical
from .._likelihood.empirical import POSITIONS, FirstEntry
from .._likelihood.rows import sketch_of
from .._model.base import M, Model, is_power_law
from .._model.contract import hazards_at, time_at
from .._model.parameters import Family, template
from .._model.sketch import Sketch
from .._numerics import normal
from .._numerics.precision import module_of
from .._numerics.roots import with_slope
from .._numerics.special import Logged, log, log1p, log_cdf, log_softplus
from .._numerics.types import Array, Pair
from .._results.fit import Fit
from .._search.objective import Sizes, Targets
from .._search.problem import Fixed, attempt
from .quantiles import AtPositions
from .run import estimate

_MOST_TIED = 2**16  # Beyond, this many stand evenly for all the failures of a row.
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


class Plotted(NamedTuple):
    """Tied failures have ranks of their own, so a row has their heights' mean and variance."""

    age: Logged
    height: Array
    variance: Array
    weight: Array
    sketch: Sketch
    exponential: Array  # The H of a row's middle rank.
    entry: FirstEntry | None


def _of_ties(rise: Callable[[Array], Array], count: Array) -> Pair:
    """The mean and variance of `rise` at so many places, one apart and centred on 0."""
    taken = jnp.clip(count, 1, _MOST_TIED)

    def add(i: Array, sums: Pair) -> Pair:
        x = rise(jnp.where(i < taken, count * ((i + 0.5) / taken - 0.5), 0.0))
        return sums[0] + x / taken, sums[1] + x * x / taken

    zeros: Pair = jnp.zeros_like(count), jnp.zeros_like(count)
    mean, square = lax.fori_loop(0, taken.max().astype(int), add, zeros)
    return mean, square - mean**2


def _raised(rows: Plotted, height: Callable[[Array], Array], spent: Array) -> Plotted:
    """The points among all units, of which only those that outlived `spent` were seen.

    Tied failures draw together by the slope of that map at their middle rank.
    """
    old, old_slope = with_slope(lambda e: height(log(e)), rows.exponential)
    new, new_slope = with_slope(lambda e: height(log(e)), rows.exponential + spent)
    shrink = new_slope / old_slope
    return rows._replace(
        height=new + shrink * (rows.height - old), variance=shrink**2 * rows.variance
    )


@dataclasses.dataclass(frozen=True)
class Ranks(AtPositions[Plotted]):
    on: str = "x"

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"median-rank regression on {self.on.upper()}"

    def prepare(self, blank: Model, columns: Columns, targets: Targets) -> Plotted:
        def height(probability: Array) -> Array:
            return _paper(blank)[1](log(-log1p(-probability)))

        time, probability, weight = empirical.plotting_points(columns, self.offset)
        age = Logged.of(jnp.where(weight > 0, time, jnp.max(jnp.where(weight > 0, time, 0.0))))
        ties: Pair = jnp.zeros_like(time), jnp.zeros_like(time)
        if columns.weight is not None:
            units = columns.weight.sum()
            step = empirical.rank_step(Risk.of(columns), units) / (units + 1 - 2 * self.offset)
            p, step, count = lax.stop_gradient((probability, step, weight))
            count = jnp.where(count % 1 == 0, count, 1.0)
            ties = _of_ties(lambda x: height(p + x * step) - height(p), count)
        points = age, height(probability) + ties[0], ties[1], weight, sketch_of(columns)
        return Plotted(*points, -log1p(-probability), FirstEntry.of(columns))

    def terms(self, model: Model, rows: Plotted) -> Array:
        logarithmic, height = _paper(model)
        if self.on == "y":
            _, cumulative, log_cumulative = hazards_at(model, rows.age)
            if rows.entry is not None:
                since = log(cumulative - rows.entry.spent(model))
                log_cumulative = jnp.where(rows.entry.is_late, since, log_cumulative)
            return rows.weight * (height(log_cumulative) - rows.height) ** 2
        if rows.entry is not None:
            rows = _raised(rows, height, rows.entry.spent(model))

        def across(age: Logged) -> Array:
            return age.log if logarithmic else age.value / rows.age.value.max()

        levels = Logged.exp(jnp.array([-1, 0], rows.height.dtype))
        x, y = across(time_at(model, levels)), height(levels.log)
        slope = (x[1] - x[0]) / (y[1] - y[0])
        misfit = x[0] + slope * (rows.height - y[0]) - across(rows.age)
        return rows.weight * (misfit**2 + slope**2 * rows.variance)

    def sizes(self, rows: Plotted) -> Sizes:
        xp = module_of(rows.weight)
        scale = xp.maximum(rows.weight.sum(-1), 1) / 10
        if self.on == "y":  # On exponential paper, a few failures among many units all lie low.
            tallest = xp.where(rows.weight > 0, abs(rows.height), 0.0).max(-1)
            scale = scale * xp.where((tallest > 0) & (tallest < 0.1), (10 * tallest) ** 2, 1.0)
        return super().sizes(rows)._replace(scale=scale)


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
    return estimate(
        attempt(Ranks(POSITIONS["median"], on.lower()), family, data, fixed, dtype=dtype)
    )
