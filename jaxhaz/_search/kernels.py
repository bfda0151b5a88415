"""All that is compiled for a family, apart from its starts. Each is a function of one lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._model.chart import Jet
from .._model.contract import on_fold, typical_unit
from .._model.covariates import unfilled
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.values import is_allowed
from .._numerics.derivatives import Quadratic, Vector, sum_derivatives
from .._numerics.tracing import ClosesOverTracerError, fingerprint, trace
from .._numerics.types import Array, Pair, T
from .objective import Objective

Varied = tuple[int, ...]  # The places of the parameters to take derivatives in.


def along(layout: Layout, jet: Jet, varied: Varied, step: Vector) -> Vector:
    """The parameters after a small step of the coordinates, to second order.

    So a kernel knows nothing of the chart, yet its derivatives are in the coordinates, where
    they cannot overflow as those in a tiny or huge parameter would.
    """
    if layout.has_arrays:
        change = jnp.asarray(step)
        if len(varied) < len(jet.value):
            change = jnp.zeros_like(jet.value).at[np.array(varied)].set(change)
        return jet.value + change * (jet.slope + change * jet.curve / 2)
    # Scalars stay apart, which spares most of their derivatives.
    values = list(jet.value)
    for k, i in enumerate(varied):
        values[i] += step[k] * (jet.slope[i] + step[k] * (jet.curve[i] / 2))
    return values


def derivatives_of(
    f: Callable[[Vector], Array], layout: Layout, jet: Jet, varied: Varied
) -> Quadratic:
    """Of the sum of the terms f(parameters)."""
    still = jnp.zeros(len(varied), jet.value.dtype)
    return sum_derivatives(lambda step: f(along(layout, jet, varied, step)), still)


def quadratic(
    objective: Objective, layout: Layout, varied: Varied, quick: bool, jet: Jet, rows: object
) -> Quadratic:
    terms = objective.quick_terms if quick else objective.terms
    return derivatives_of(lambda values: terms(layout.build(values), rows), layout, jet, varied)


def has_short_cuts(objective: Objective, layout: Layout, values: Array, rows: object) -> np.bool_:
    """Whether the quick terms differ from the exact ones. Only the shapes of the arrays count."""
    model = layout.build(values)
    try:
        quick, exact = (
            fingerprint(trace(f, model, rows)) for f in (objective.quick_terms, objective.terms)
        )
    except ClosesOverTracerError:
        return np.True_
    return np.bool_(quick != exact)


def of_rows(
    method: str, objective: Objective, layout: Layout, values: Array, rows: object
) -> Array:
    """The sum of what a method of the objective gives."""
    return getattr(objective, method)(layout.build(values), rows).sum()


def of_model(question: Callable[[Parametric], T], layout: Layout, values: Array, _: None) -> T:
    return jax.tree.map(jnp.asarray, question(layout.build(values)))


def canonical_values(model: Parametric) -> Array:
    return Layout.of(model).vector(model.canonical())


def conditions(model: Parametric) -> Pair:
    """Whether it meets the family's requirements, and which parameters lie on a fold."""
    count = len(Layout.of(model).names)
    return is_allowed(typical_unit(model) if unfilled(model) else model), jnp.broadcast_to(
        on_fold(model), (count,)
    )
