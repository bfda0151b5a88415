"""The Fisher information that a life test can be expected to give."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model import moments
from .._model.base import Model
from .._model.layout import Layout
from .._numerics.bands import over_batch
from .._numerics.precision import Array, as_real, evaluate, is_traced
from .._numerics.special import Logged
from .censoring import CensorAfter, CensorAt, Inspections, Plan


def _outer(f: Any, model: Model, weight: Array) -> Array:
    layout = Layout.of(model)
    scores = jax.jacfwd(lambda x: f(layout.build(x)))(jnp.stack(layout.values(model)))
    scores = jnp.where(weight[:, None] > 0, scores, 0.0)
    return scores.T @ (weight[:, None] * scores)


def _of_failures(model: Model, plan: Plan, units: Array) -> Array:
    """The mean, over the failures that are seen, of the squared gradient of the log hazard."""
    upto = model.cumulative_hazard(plan.time) if isinstance(plan, CensorAt) else 50.0
    nodes, log_weight = moments.exponential_nodes(units, moments.kinks(model), upto + 0 * units)
    # Nodes that round onto an end of the support carry no weight to speak of.
    frozen = lax.stop_gradient(model)
    usable = jnp.isfinite(frozen._at(frozen._time(lax.stop_gradient(nodes))).log_hazard)
    nodes = Logged(*(jnp.where(usable, x, x[jnp.argmax(usable)]) for x in nodes))
    age = model._time(nodes)
    weight = jnp.where(usable, jnp.exp(log_weight) * plan._watching(age, nodes, units), 0.0)
    return _outer(lambda m: m._at(age).log_hazard, model, weight)


def _of_counts(model: Model, plan: Inspections) -> Array:
    def chances(model: Model) -> Array:
        survival = model.survival(plan.period * jnp.arange(1, plan.count + 1))
        return -jnp.diff(survival, prepend=1.0, append=0.0)

    p = chances(model)
    return _outer(chances, model, (p > 1e-18) / jnp.where(p > 1e-18, p, 1.0))


@jax.jit
def _information(model: Model, plan: Plan, units: Array) -> Array:
    def member(values: list[Array], plan: Plan, units: Array) -> Array:
        model = layout.build(values)
        one = (
            _of_counts(model, plan)
            if isinstance(plan, Inspections)
            else _of_failures(model, plan, units)
        )
        return model._checked(units * one)

    layout = Layout.of(model)
    leaves, structure = jax.tree.flatten((layout.values(model), plan, units))
    leaves = jnp.broadcast_arrays(*leaves)
    return over_batch(member, leaves[0].shape)(*jax.tree.unflatten(structure, leaves))


def fisher_information(model: Model, censoring: Plan | None = None, units: Array = 1) -> Array:
    """The expected information of a test of so many units, in the order of `model.params`.

    Its inverse is the covariance to expect of a fit. It is differentiable in the model, in the
    plan's times and, except under `CensorAfter`, in `units`. All three broadcast.
    """
    if model._needs_likelihood():
        raise TypeError("The expected information takes no account of known causes or of repairs.")
    if (
        isinstance(censoring, CensorAfter)
        and not is_traced(units)
        and np.min(units) < censoring.failures
    ):
        raise ValueError(f"Give `units`: at least the {censoring.failures} that are to fail.")
    return evaluate(_information, model, censoring or Plan(), as_real(units))
