"""Refuse a likelihood that is a saw, because a parameter moves failures across a step in h.

The slope of one tooth says nothing of the rest, so a search would verify a false maximum.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._data.lifetimes import Lifetimes, records
from .._errors import FitError
from .._families.altered import Shifted
from .._families.piecewise import PiecewiseExponential
from .._families.random_effects import RandomEffects
from .._families.regression import TIME, Regression, effects_of
from .._families.repaired import Repaired
from .._model.base import Model
from .._model.contract import Trait, formula_of, has, log_hazard_at, parts_of, typical_unit
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.precision import by_precision, evaluate
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array, Number


@jit
def _steps_at_a_corner(unconstrained: Array, layout: Layout[Model]) -> Array:
    values = [domain.constrain(u) for domain, u in zip(layout.domains, unconstrained, strict=True)]
    model = typical_unit(layout.build(values))
    formula = formula_of(model)
    assert formula
    corners, nudge = formula.corners(model), by_precision(unconstrained, 1e-10, 1e-5)
    ages = jnp.where(corners < jnp.inf, corners, 1.0)

    def change(span: float) -> Array:
        before, after = (log_hazard_at(model, Logged.of(ages * (1 + x))) for x in (-span, span))
        return jnp.abs(after - before)

    # Across a steep rise the change grows with the span. Across a step it does not.
    step = change(nudge)
    is_step = (step > 1e3 * nudge) & (change(10 * nudge) < 2 * step)
    return jnp.any((corners < jnp.inf) & is_step)


def _has_a_step(model: Parametric) -> bool:
    if isinstance(model, PiecewiseExponential) or any(map(_has_a_step, parts_of(model))):
        return True
    formula, layout = formula_of(model), Layout.of(model)
    if not (formula and has(model, Trait.USERS)) or any(slot.shared for slot in layout.slots):
        return False
    if not formula.may_jump(typical_unit(model)):
        return False
    return bool(evaluate(_steps_at_a_corner, layout.ordinary, layout=layout))


def _moving_ages(model: Parametric) -> list[Number]:
    """Its own parameters that change the ages at which its parts are evaluated."""
    if isinstance(model, Shifted):
        return [model.origin]
    if isinstance(model, Repaired):
        return [model.repair]
    if isinstance(model, Regression):
        pairs = zip(effects_of(model).terms, model.coefficients, strict=True)
        return [coefficient for term, coefficient in pairs if term.target == TIME]
    if isinstance(model, RandomEffects) and TIME in model.on:
        return [model.spread[model.on.index(TIME)]]
    return []


def _moving_steps(model: Parametric, free: Sequence[int]) -> list[Number]:
    own = [place for place in _moving_ages(model) if place in free]
    inner = [place for part in parts_of(model) for place in _moving_steps(part, free)]
    return inner + own if own and _has_a_step(model) else inner


def _may_have_exact_failures(data: Lifetimes) -> bool:
    if not records(data).checked:
        return records(data).columns.upper is None and records(data).columns.deaths is None
    return any(part.deaths is None and part.is_exact.any() for part in records(data).parts)


def refuse_moving_steps(layout: Layout, free: Sequence[int], data: Lifetimes) -> None:
    if not parts_of(layout.blank):
        return
    numbered = layout.build(np.arange(len(layout.names), dtype=float))  # Each value is its place.
    places = _moving_steps(numbered, free)
    if places and _may_have_exact_failures(data):
        names = ", ".join(layout.names[int(place)] for place in places)
        raise FitError(
            f"{layout.title} has no smooth maximum: its hazard has steps, and the likelihood jumps "
            f"whenever {names} moves a failure across one. Choose a hazard with no steps, such as "
            "RoystonParmar; or an effect on the hazard in place of one on time; or try several "
            "values with `fixed=`."
        )
