"""The Fisher information that a life test can be expected to give."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._model import moments
from .._model.base import Model
from .._model.contract import Trait, has, hazards_at, time_at
from .._model.layout import Layout
from .._model.values import checked
from .._numerics.bands import over_batch
from .._numerics.precision import as_real, evaluate, is_traced
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array, Values
from .censoring import CensorAfter, CensorAt, Inspections, Plan, still_watched


def _outer(f: Callable[[Model], Array], model: Model, weight: Array) -> Array:
    layout = Layout.of(model)
    scores = jax.jacfwd(lambda x: f(layout.build(x)))(jnp.stack(layout.values(model)))
    scores = jnp.where(weight[:, None] > 0, scores, 0.0)
    return scores.T @ (weight[:, None] * scores)


def _of_failures(model: Model, plan: Plan, units: Array) -> Array:
    """The mean, over the failures that are seen, of the squared gradient of the log hazard."""
    upto = model.cumulative_hazard(plan.time) if isinstance(plan, CensorAt) else 50.0
    nodes, log_weight = moments.exponential_nodes(
        units, moments.kink_levels(model), upto + 0 * units
    )
    # Nodes that round onto an end of the support carry no weight to speak of.
    frozen = lax.stop_gradient(model)
    usable = jnp.isfinite(hazards_at(frozen, time_at(frozen, lax.stop_gradient(nodes))).log_hazard)
    nodes = Logged(*(jnp.where(usable, x, x[jnp.argmax(usable)]) for x in nodes))
    age = time_at(model, nodes)
    weight = jnp.where(usable, jnp.exp(log_weight) * still_watched(plan, age, nodes, units), 0.0)
    return _outer(lambda m: hazards_at(m, age).log_hazard, model, weight)


def _of_counts(model: Model, plan: Inspections) -> Array:
    def chances(model: Model) -> Array:
        survival = model.survival(plan.period * jnp.arange(1, plan.count + 1))
        return -jnp.diff(survival, prepend=1.0, append=0.0)

    p = chances(model)
    return _outer(chances, model, (p > 1e-18) / jnp.where(p > 1e-18, p, 1.0))


@jit
def _information(model: Model, plan: Plan, units: Array) -> Array:
    def member(values: list[Array], plan: Plan, units: Array) -> Array:
        model = layout.build(values)
        one = (
            _of_counts(model, plan)
            if isinstance(plan, Inspections)
            else _of_failures(model, plan, units)
        )
        return checked(model, units * one)

    layout = Layout.of(model)
    leaves, structure = jax.tree.flatten((layout.values(model), plan, units))
    leaves = jnp.broadcast_arrays(*leaves)
    return over_batch(member, leaves[0].shape)(*jax.tree.unflatten(structure, leaves))


def fisher_information(
    model: Model, censoring: Plan | None = None, units: Values = 1
) -> Float[Array, "*batch params params"]:
    """The expected information of a test of so many units, in the order of `model.params`.

    Its inverse is the covariance to expect of a fit. It is differentiable in the model, in the
    plan's times and, except under `CensorAfter`, in `units`. All three broadcast.

    Args:
        model: A model with values.
        censoring: A test plan such as `jh.CensorAt(100)`; by default none.
        units: How many are on test.
    """
    if has(model, Trait.NEEDS_LIKELIHOOD):
        raise TypeError("The expected information takes no account of known causes or of repairs.")
    if (
        isinstance(censoring, CensorAfter)
        and not is_traced(units)
        and np.min(as_real(units)) < censoring.failures
    ):
        raise ValueError(f"Give `units`: at least the {censoring.failures} that are to fail.")
    return evaluate(_information, model, censoring or Plan(), as_real(units))
