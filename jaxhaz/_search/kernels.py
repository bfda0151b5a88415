"""All that is compiled for a family, apart from its starts. Each is a function of one lane."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._model.contract import on_fold, typical_unit
from .._model.covariates import unfilled
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.values import is_allowed
from .._numerics.derivatives import Jet, Quadratic, Terms, Vector, sum_derivatives
from .._numerics.tracing import ClosesOverTracerError, fingerprint, trace
from .._numerics.types import Array, Pair, T
from .objective import Objective

Varied = tuple[int, ...]  # The places of the parameters to take derivatives in.


def varying(jet: Jet, varied: Varied) -> tuple[Jet, Callable[[Vector], Vector]]:
    """The jet of some of the parameters, and how to put other values of those among the rest."""
    if len(varied) == len(jet.value):
        return jet, lambda values: values
    places = np.array(varied, int)

    def among_the_rest(values: Vector) -> Vector:
        if not isinstance(values, Sequence):
            return jnp.asarray(jet.value).at[places].set(values)
        # Scalars stay apart, which spares most of their derivatives.
        given = dict(zip(varied, values, strict=True))
        return [given.get(i, x) for i, x in enumerate(jet.value)]

    return Jet(*(x[places] for x in jet)), among_the_rest


def derivatives_of(f: Terms, jet: Jet, varied: Varied) -> Quadratic:
    """Of the sum of the terms f(parameters)."""
    own, among_the_rest = varying(jet, varied)
    return sum_derivatives(lambda values: f(among_the_rest(values)), own)


def quadratic(
    objective: Objective, layout: Layout, varied: Varied, quick: bool, jet: Jet, rows: object
) -> Quadratic:
    terms = objective.quick_terms if quick else objective.terms
    return derivatives_of(lambda values: terms(layout.build(values), rows), jet, varied)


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
