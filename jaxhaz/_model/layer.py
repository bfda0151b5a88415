"""A model as the output layer of a network."""

import jax
import jax.numpy as jnp

from .._numerics.precision import as_real, epsilon, evaluate
from .._numerics.types import Array, Values
from .contract import P
from .domains import Domain
from .layout import Layout
from .parameters import Family, Parametric, need_model, template
from .values import need_values


def _ceiling(domain: Domain, longest: Array | None) -> Array | None:
    """Short of 1 / longest by enough that the cumulative hazard there stays accurate."""
    return (1 - epsilon(longest) ** 0.5) / longest if domain.ends and longest is not None else None


def from_unconstrained(family: Family[P], values: Values, *, longest: Values | None = None) -> P:
    """A model from any real numbers, one for each parameter on the last axis.

    Positive parameters are their exponentials, and fractions their logistic function.

    Args:
        family: Any family.
        values: An array whose last axis has an entry for each parameter, in their order.
        longest: For the bathtubs whose support ends: the longest time that the model will meet. The
            limiting age is then kept beyond it, so that no loss is ever infinite.
    """
    layout, values = Layout.of(template(family)), as_real(values)
    if values.shape[-1:] != (len(layout.names),):
        raise ValueError(f"Give a last axis of {len(layout.names)} for: {', '.join(layout.names)}.")

    def build(values: Array, longest: Array | None) -> P:
        def one(domain: Domain, u: Array) -> Array:
            ceiling = _ceiling(domain, longest)
            return domain.constrain(u) if ceiling is None else ceiling * jax.nn.sigmoid(u)

        return layout.build([one(d, values[..., i]) for i, d in enumerate(layout.domains)])

    return evaluate(build, values, None if longest is None else as_real(longest))


def to_unconstrained(model: Parametric, *, longest: Values | None = None) -> Array:
    """The inverse of `from_unconstrained`. A parameter on its edge gives an infinity.

    Args:
        model: A model with values.
        longest: As in `from_unconstrained`.
    """

    def flatten(model: Parametric, longest: Array | None) -> Array:
        def one(domain: Domain, x: Array) -> Array:
            ceiling = _ceiling(domain, longest)
            return domain.unconstrain(x) if ceiling is None else jnp.log(x / (ceiling - x))

        layout = Layout.of(model)
        return jnp.stack(jnp.broadcast_arrays(*map(one, layout.domains, layout.values(model))), -1)

    need_model(model)
    need_values(model)
    return evaluate(flatten, model, None if longest is None else as_real(longest))
