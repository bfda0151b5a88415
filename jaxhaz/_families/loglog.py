from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import positive
from .._model.sketch import Sketch
from .._model.values import compiled
from .._numerics.precision import as_real, namespace
from .._numerics.special import log_softplus
from .._numerics.types import Argument, Array, Number, Parameter, Values


class Loglog(Model):
    """H = exp((t / scale)^shape) - 1: Pham's Vtub-shaped hazard if shape < 1.

    Pham writes H = a^(t^alpha) - 1. His alpha is `shape`. His a lies so close to 1, and moves so
    closely with alpha, that it is offered only as a conversion: `a` and `from_pham`.

    Args:
        shape: Pham's alpha.
        scale: The age at which H is e - 1.
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)

    @classmethod
    def from_pham(cls, a: Values, alpha: Values) -> Self:
        """The model with Pham's parameters, a > 1 and alpha > 0.

        Args:
            a: The base, above 1.
            alpha: The power of age, above 0.
        """
        a, alpha = as_real(a), as_real(alpha)
        if namespace(a) is not jnp and not (a > 1).all():
            raise ValueError(f"Pham's a must be above 1, not {a}.")
        return cls(alpha, namespace(a).log(a) ** (-1 / alpha))

    @property
    @compiled
    def a(self) -> Array:
        """Pham's a. For its variance, use `fit.estimate(lambda model: model.a)`."""
        return jnp.exp(self.scale**-self.shape)

    def cumulative_hazard(self, t: Argument) -> Array:
        return jnp.expm1((t / self.scale) ** self.shape)

    def from_exponential(self, e: Argument) -> Array:
        return self.scale * jnp.log1p(e) ** (1 / self.shape)

    def _trend(self) -> tuple[Number, Number]:
        return self.shape - 1, 1.0

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, slope = sketch.anchor(self.shape)
        shape = jnp.where(jnp.isnan(self.shape), 0.8 * slope, slope)
        scale = jnp.exp(age.log - log_softplus(cumulative.log) / shape)
        # An outlier must not begin up the doubly exponential wall.
        return [type(self)(shape, jnp.maximum(scale, sketch.longest.value * 3 ** (-1 / shape)))]
