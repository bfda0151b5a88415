"""What a change of covariates does to a quantity, over the population that was fitted."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.columns import Columns, Covariates
from .._data.covariates import Table, columns_of, encode
from .._data.lifetimes import records
from .._data.spells import first_runs, first_spells
from .._errors import DataError
from .._families.regression import Regression, effects_of
from .._families.standardised import mixed
from .._model.base import Model
from .._model.contract import for_units, parts_of, reads
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.bands import Estimate, linear, logarithmic, over_batch
from .._numerics.precision import evaluate, is_traced, namespace, to_numpy
from .._numerics.programs import jit
from .._numerics.tracing import Captured, captured
from .._numerics.types import Array, Arrays, Pair
from .._search.captured import traced
from .._search.estimator import Optimum
from .._search.problem import Solved
from .delta import delta_of_one


def _named(fit: Solved, values: Table) -> Covariates:
    schema, table = reads(fit.layout.blank), columns_of(values)
    named = tuple(x for x in schema if x[0] in table or x[0].partition("[")[0] in table)
    if strange := table.keys() - {y for x, _ in named for y in (x, x.partition("[")[0])}:
        known = ", ".join(name for name, _ in schema) or "none"
        raise DataError(f"The model has no covariate {', '.join(strange)}. It has: {known}.")
    found = encode(table, named)[0]
    if any(np.ndim(x) for x in found.values()):
        raise DataError("A contrast takes one value of each covariate that it names.")
    return found


def _check(fit: Solved, side: Covariates, columns: Columns) -> None:
    """Refuse a value that a formula cannot take, such as a category that the fit has not seen."""
    model = fit.layout.blank
    regressions = [x for x in (model, *parts_of(model)) if isinstance(x, Regression)]
    row = int(np.argmax(columns.filled("weight")))
    others = {name: np.ravel(x)[row] for name, x in (columns.covariates or {}).items()}
    for regression in regressions:
        effects_of(regression).checked(others | side)


def _population(columns: Columns) -> Array:
    """How much of it each row stands for. A subject or a system counts once, by its first row."""
    weight = columns.filled("weight")
    if columns.exposure is not None:
        return weight * columns.exposure
    if columns.system is not None:
        return weight * first_runs(columns)
    return weight * first_spells(columns)


@jit
def _over_members(
    optimum: Optimum, inputs: Arrays, rows: list[Array], function: Captured, layout: Layout
) -> Pair:
    def member(optimum: Optimum, rows: list[Array]) -> Pair:
        return delta_of_one(lambda model: function(inputs, rows, model)[0], layout, optimum)

    return over_batch(member, optimum.status.shape)(optimum, rows)


def contrast(
    fit: Solved,
    quantity: Callable[[Model], ArrayLike],
    a: Table,
    b: Table | None,
    ratio: bool,
    z: Array,
) -> Estimate:
    fit.need_lifetimes("A contrast")
    if not callable(quantity):
        raise TypeError("`quantity` is a function of a model, such as lambda model: model.mean().")
    assert fit.data is not None
    columns, batch = records(fit.data).columns, fit.optimum.status.shape
    sides = [_named(fit, x) for x in (a, b) if x is not None]
    names = [name for name, _ in reads(fit.layout.blank)]
    others = [name for name in names if any(name not in side for side in sides)]
    if not is_traced((sides, columns)):
        for side in sides:
            _check(fit, side, columns)
    weight = _population(columns)
    rows = [weight, *((columns.covariates or {})[name] for name in others)] if others else []
    rows = [namespace(x).broadcast_to(x, (*batch, x.shape[-1])) for x in rows]

    optimum = fit.optimum
    if not is_traced((optimum, rows, sides)):  # A fit that `jit` has returned holds JAX arrays.
        optimum, rows = to_numpy((optimum, rows))

    def compared(model: Parametric, *rows: Array) -> Array:
        def of_side(side: Covariates) -> Array:
            given = dict(zip(others, rows[1:], strict=True)) | jax.tree.map(jnp.asarray, side)
            law = for_units(model, given)
            if not side.keys() >= set(names):
                law = mixed(law, rows[0] / rows[0].sum())
            try:
                return jnp.asarray(quantity(law))
            except AttributeError as error:
                raise TypeError(
                    f"Contrast a method that every model has, such as mean(), and not "
                    f"{error.name}. For one of the family's own, name every covariate."
                ) from error

        first, *second = map(of_side, sides)
        return first if not second else first / second[0] if ratio else first - second[0]

    one = [x[(0,) * len(batch)] for x in rows]
    traces = [x for x in jax.tree.leaves((fit.optimum, sides)) if is_traced(x)]
    function, inputs = captured(traced(compared, fit.layout, traces, data=one)[0])
    value, error = evaluate(
        _over_members, optimum, inputs, rows, function=function, layout=fit.layout
    )
    with np.errstate(all="ignore"):
        found = (logarithmic if ratio else linear)(value, error, z.astype(value.dtype))
    return Estimate(*(x[()] for x in found))
