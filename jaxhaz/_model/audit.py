"""Warnings about a formula that is not that of a lifetime."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._errors import warn
from .._numerics.adaptive import MOST_PIECES
from .._numerics.precision import epsilon, evaluate, is_traced, to_numpy
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array
from .contract import Trait, formula_of, has, hazards_at, parts_of, reads, typical_unit
from .layout import Layout
from .values import in_precision, per_row

if TYPE_CHECKING:
    from .base import Model
    from .parameters import Parametric

_SHARES = np.concatenate([np.geomspace(1e-6, 0.01, 16), np.linspace(0.02, 1, 112)])
_SAMPLE = 16  # Members of a batch that are enough to show a fault in the formula's form.


@jit
def _at_birth(model: "Model") -> Array:
    """H at age 0, where it has levelled off."""
    ages = Logged.of(in_precision(model, np.array([1e-300, 1e-150])))
    sooner, later = jnp.moveaxis(hazards_at(per_row(model), ages).cumulative, -1, 0)
    return jnp.where(jnp.abs(later - sooner) < 1e-3 * jnp.abs(sooner), sooner, 0.0)


@jit
def _first_negative(model: "Model", longest: Array) -> Array:
    """The first age at which the hazard is below 0, or H has dropped; inf if there is none."""
    model, formula, ages = per_row(model), formula_of(model), longest[..., None] * _SHARES
    assert formula
    value, slope = formula.with_slope(model, Logged.of(ages))
    hazard = value if formula.name == "hazard" else slope
    noise = 1e-12 * jnp.nan_to_num(jnp.abs(hazard), posinf=0).max(-1, keepdims=True)
    peak = lax.cummax(jnp.nan_to_num(value), value.ndim - 1)
    fallen = (formula.name != "hazard") & (value < peak - 1e-7 * (1 + jnp.abs(peak)))
    is_negative = (hazard < -noise) & (value < jnp.inf)  # At the end of life it has no sign.
    return jnp.where(is_negative | fallen, ages, jnp.inf).min(-1)


@jit
def _first_jump(model: "Model") -> Array:
    """The first corner at which the pieces of H do not meet; inf if there is none."""
    formula = formula_of(model)
    assert formula
    corners = formula.corners(model)
    ages = jnp.where(corners < jnp.inf, corners, 1.0)

    def at(shift: float) -> Array:
        return formula.logged(per_row(model), Logged.of(ages * (1 + shift))).value

    # Across a steep rise the gap shrinks with the span. Across a jump it does not.
    gap, wider = at(1e-13) - at(-1e-13), at(1e-11) - at(-1e-11)
    jumps = (jnp.abs(gap) > 1e-7) & (jnp.abs(wider - gap) < 0.01 * jnp.abs(gap))
    return jnp.where(jumps, corners, jnp.inf).min(-1, initial=jnp.inf)


@jit
def _first_pole(model: "Model") -> Array:
    """The first corner beside which the hazard rises without bound; inf if there is none."""
    formula = formula_of(model)
    assert formula
    corners = formula.corners(model)
    ages = jnp.where(corners < jnp.inf, corners, 1.0)

    def at(shift: float) -> Array:
        return jnp.abs(formula.logged(per_row(model), Logged.of(ages * (1 + shift))).value)

    poles = (at(1e-12) > 1.2 * at(1e-8)) | (at(-1e-12) > 1.2 * at(-1e-8))
    return jnp.where(poles, corners, jnp.inf).min(-1, initial=jnp.inf)


@jit
def _least_difference(model: "Model") -> Array:
    formula = formula_of(model)
    assert formula
    return formula.least_difference(model)


def _lost_errors(estimate: "Model") -> list[str]:
    """Beside a point where a formula is 0/0, its second derivatives are rounding noise. A search
    is drawn to such a point when the likelihood is symmetric about it."""
    least = evaluate(_least_difference, estimate)
    places = np.argwhere(least**3 < 100 * epsilon(jax.tree.leaves(estimate)[0]))
    if not len(places):
        return []
    first = f"fit{places[0].tolist()}"
    which = f" of {len(places)} fits, the first being {first}" if least.ndim else ""
    return [
        f"the formula divides by a difference that is nearly 0 at the estimate{which}. So standard "
        "errors and Wald limits are lost in rounding. Use jh.profile_interval, or fit the law that "
        "the formula tends to there"
    ]


def _faults(model: "Model", longest: Array, has_errors: bool) -> list[str]:
    formula, layout, found = formula_of(model), Layout.of(model), []
    assert formula
    if cumulative := formula.name == "cumulative_hazard":
        values = np.stack(np.broadcast_arrays(*layout.values(model))).reshape(len(layout.names), -1)
        some = values[:, np.isfinite(values).all(0)][:, :_SAMPLE]
        mass = evaluate(_at_birth, layout.build(some)) if some.size else np.zeros(1)
        if abs(worst := mass[np.abs(mass).argmax()]) > 1e-9:
            meaning = "so some units fail at age 0" if worst > 0 else "which is negative"
            found.append(f"H(0) is {worst:.3g}, {meaning}. Subtract H(0) from the formula")
    elif formula.name == "hazard" and formula.may_jump(model):
        poles = evaluate(_first_pole, model)
        if (age := np.where(poles <= longest, poles, np.inf).min()) < np.inf:
            found.append(
                f"the hazard is infinite at age {age:.4g}, so its integral loses digits, and the "
                "slope in that age is wrong. Write cumulative_hazard instead, or use jh.Shifted"
            )
    if not formula.surely_rises(model):
        if has_errors and formula.may_be_indeterminate(model):
            found += _lost_errors(model)
        longest = np.broadcast_to(longest, np.broadcast_shapes(longest.shape, layout.batch(model)))
        jumps = evaluate(_first_jump, model) if cumulative else np.inf
        if (age := np.where(jumps <= longest, jumps, np.inf).min()) < np.inf:
            found.append(
                f"H jumps at age {age:.4g}. Start each piece from the H at which the last one "
                "ends, or write hazard instead"
            )
        elif (age := np.min(evaluate(_first_negative, model, longest))) < np.inf:
            found.append(
                f"the hazard is negative at age {age:.4g}, where H falls. Change the formula, or "
                "the domains of its parameters, so that the hazard cannot be"
            )
    return found


def audit(
    model: "Parametric", longest: Array, unreached: bool = False, has_errors: bool = False
) -> None:
    """Look over the formulas that are a user's, up to the `longest` age of each member.

    `unreached` says that a result was NaN for no other reason that is known. `has_errors`
    says that the model is an estimate with standard errors.
    """
    for part in parts_of(model):
        audit(part, longest, unreached, has_errors)
    formula = formula_of(model)
    if not (formula and has(model, Trait.USERS)) or is_traced((model, longest)) or reads(model):
        return
    faults = _faults(to_numpy(typical_unit(model)), np.asarray(longest, float), has_errors)
    if unreached and formula.name == "hazard" and not faults:
        faults.append(
            "the hazard could not be integrated: it is not finite, is lost in rounding, or has "
            f"more than {MOST_PIECES:,} pieces or cycles up to that age. So some results are NaN. "
            "Write cumulative_hazard instead"
        )
    if formula.name == "hazard" and formula.is_partly_hidden(typical_unit(model)):
        faults.append(
            "the integral cannot see inside a loop in the hazard, so it could miss a short step "
            "or peak there. Write cumulative_hazard instead, or use arrays for the loop"
        )
    for fault in faults:
        warn(f"In {type(model).__name__}, {fault}.")


def warn_of_lost_moment(model: "Model") -> None:
    warn(
        f"In {type(model).__name__}, a moment is NaN: the tail is too heavy for the integral, or "
        f"lives span more than {MOST_PIECES:,} pieces or cycles. Use a quantile instead. If the "
        "formula has 1 - cdf, which rounds to 0 in the tail, write the survival itself."
    )
