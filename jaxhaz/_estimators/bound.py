"""The lower confidence bound on life for a known shape (Nelson 1985)."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._data.columns import Columns, Fault
from .._data.lifetimes import Data, records
from .._families.gamma import Gamma
from .._likelihood.rows import Rows, prepare, sketch
from .._likelihood.terms import terms
from .._model.base import M, Model
from .._model.contract import time_at
from .._model.layout import Layout
from .._model.parameters import Family, Parametric
from .._model.sketch import Sketch
from .._model.values import unchecked
from .._numerics.bands import critical_value
from .._numerics.precision import evaluate, is_traced
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array
from .._results.fit import Fit, fit_of, solved
from .._search.objective import Targets
from .._search.problem import Fixed, attempt
from .matching import Matching, free_count
from .run import reported


class _Test(NamedTuple):
    rows: Rows  # With every unit taken as still running.
    log_expected: Array
    sketch: Sketch


@dataclasses.dataclass(frozen=True)
class Bound(Matching[_Test]):
    name = "the lower confidence bound on life"
    remark = "This is a bound, and no estimate: lives are at least this long."
    honours = frozenset({"system"})
    is_bound = True

    def faults(self, columns: Columns) -> Iterator[Fault]:
        if columns.upper is not None:
            inexact = (
                columns.event & (columns.upper > columns.lower) & (columns.filled("weight") > 0)
            )
            remedy = "Use jh.fit with `fixed=`, and its one-sided limits."
            yield inexact, "A failure is known only within an interval", remedy, None

    def prepare(self, blank: Parametric, columns: Columns, targets: Targets) -> _Test:
        failures = jnp.where(columns.event, columns.filled("weight"), 0.0).sum()
        law = unchecked(Gamma, shape=failures + 1, scale=jnp.ones_like(failures))
        expected = time_at(law, Logged.of(-jnp.log1p(-targets[0])))
        running = columns._replace(event=jnp.zeros_like(columns.event), upper=None, cause=None)
        rows = prepare(running)
        rough = sketch(rows)
        failed = rough.weight * (expected.value / rough.weight.sum())
        return _Test(rows, expected.log, rough._replace(failed=failed))

    def starts(self, partial: Model, rows: _Test, all_free: bool) -> Sequence[Model]:
        """Under a narrow fixed spread, H can underflow at a start that expects few failures."""
        all_failed = rows.sketch._replace(failed=rows.sketch.weight)
        return [*partial.starting_points(rows.sketch), *partial.starting_points(all_failed)]

    def terms(self, model: Model, rows: _Test) -> Array:
        spent = -terms(model, rows.rows).sum(keepdims=True)
        return (jnp.log(spent) - rows.log_expected) ** 2


def life_bound(
    family: Family[M],
    data: Data,
    fixed: Fixed = None,
    level: float = 0.9,
    *,
    dtype: DTypeLike | None = None,
) -> M:
    """The model at the lower confidence bound on life, for a known shape and few failures or none.

    With r failures, it is the model whose cumulative hazards over all units add up to
    χ²(level; 2r + 2) / 2. For a Weibull this is "Weibayes". With failures, it is exact in the
    Poisson sense where the free parameter multiplies the hazard, and approximate otherwise.

    Args:
        family: Any family.
        data: Exact and right-censored times, with any late entry.
        fixed: Every parameter but one, which must lengthen or shorten all lives, as a scale does.
        level: The confidence that lives are at least this long.
        dtype: The precision, as in `jh.fit`.

    Examples:
        >>> passed = jh.Lifetimes([1000, 1000, 1000], event=[0, 0, 0])
        >>> print(f"{jh.life_bound(jh.Weibull, passed, fixed={'shape': 2}).scale:.0f}")
        1141
    """
    return bound_fit(family, data, fixed, level, dtype).model


def bound_fit(
    family: Family[M], data: Data, fixed: Fixed, level: float, dtype: DTypeLike | None = None
) -> Fit[M]:
    critical_value(level)
    need_one_free(family, fixed)
    fit: Fit[M] = fit_of(attempt(Bound(), family, data, fixed, np.array([level]), dtype))
    need_lengthening(fit)
    records(fit.data).warn_if_clustered("The bound on life")
    return reported(fit)


def need_one_free(family: Family[M], fixed: Fixed) -> None:
    if free_count(family, fixed) != 1:
        raise ValueError('Fix every parameter but one, as in fixed={"shape": 2.5}.')


@jit
def _moves_both_ways(values: Array, layout: Layout, free: int) -> Array:
    """Whether the parameter lengthens some lives and shortens others."""

    def lives_at(values: Array) -> Array:
        e = Logged.exp(np.linspace(-12, 2.5, 30, dtype=values.dtype))
        return time_at(layout.build(values), e).value

    lives, slopes = jax.jvp(lives_at, (values,), (jnp.zeros_like(values).at[free].set(1),))
    change = slopes * jnp.where(values[free] == 0, 1, values[free]) / jnp.abs(lives)
    return (change > 1e-6).any() & (change < -1e-6).any()


def need_lengthening(fit: Fit[M]) -> None:
    held = solved(fit)
    if is_traced(held.optimum):
        return
    (free,), ok = held.estimator.free, np.asarray(fit.ok)
    if ok.any():
        values = held.optimum.values[ok][0]
    else:  # Such a parameter is often why there is no bound. Every domain holds a half.
        values = np.nan_to_num(held.settings.fixed[~ok][0], nan=0.5)
    if evaluate(_moves_both_ways, values, layout=held.layout, free=free):
        raise ValueError(
            f"{held.layout.names[free]} lengthens some lives and shortens others, so it gives no "
            "bound on life. Fix it, and leave free a parameter such as the scale."
        )
