"""A model as the output layer of a network."""

from typing import Any

import jax
import jax.numpy as jnp

from .._numerics.precision import Array, as_real, epsilon, evaluate
from .domains import Domain
from .layout import Layout
from .parameters import template


def _ceiling(domain: Domain, longest: Array) -> Array:
    """Short of 1 / longest by enough that the cumulative hazard there stays accurate."""
    return (1 - epsilon(longest) ** 0.5) / longest if domain.ends and longest is not None else None


def from_unconstrained(family: Any, values: Array, *, longest: Array = None) -> Any:
    """A model from any real numbers, one for each parameter on the last axis.

    Positive parameters are their exponentials, and fractions their logistic function.

    Args:
        longest: For the bathtubs whose support ends: the longest time that the model will meet.
            The limiting age is then kept beyond it, so that no loss is ever infinite.
    """
    layout, values = Layout.of(template(family)), as_real(values)
    if values.shape[-1:] != (len(layout.names),):
        raise ValueError(f"Give a last axis of {len(layout.names)} for: {', '.join(layout.names)}.")

    def build(values: Array, longest: Array) -> Any:
        def one(domain: Domain, u: Array) -> Array:
            ceiling = _ceiling(domain, longest)
            return domain.constrain(u) if ceiling is None else ceiling * jax.nn.sigmoid(u)

        return layout.build([one(d, values[..., i]) for i, d in enumerate(layout.domains)])

    return evaluate(build, values, None if longest is None else as_real(longest))


def to_unconstrained(model: Any, *, longest: Array = None) -> Array:
    """The inverse of `from_unconstrained`. A parameter on its edge gives an infinity."""

    def flatten(model: Any, longest: Array) -> Array:
        def one(domain: Domain, x: Array) -> Array:
            ceiling = _ceiling(domain, longest)
            return domain.unconstrain(x) if ceiling is None else jnp.log(x / (ceiling - x))

        layout = Layout.of(model)
        return jnp.stack(jnp.broadcast_arrays(*map(one, layout.domains, layout.values(model))), -1)

    model._values()
    return evaluate(flatten, model, None if longest is None else as_real(longest))
