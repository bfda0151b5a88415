"""jaxhaz models in NumPyro. Needs the `numpyro` extra."""

from typing import Any

import jax
import jax.numpy as jnp

from ._likelihood.terms import log_likelihood
from ._model.base import Model
from ._numerics.precision import Array

try:
    import numpyro
    from numpyro.distributions import Distribution, constraints
except ImportError as error:
    raise ImportError(
        'jaxhaz.numpyro needs NumPyro: in the checkout, pip install ".[numpyro]".'
    ) from error

__all__ = ["Lifetime", "observe"]


class Lifetime(Distribution):
    """Any model as a NumPyro distribution, whose batch shape is that of its parameters."""

    pytree_data_fields = ("model",)

    def __init__(self, model: Model, *, validate_args: bool | None = None):
        self.model = jax.tree.map(jnp.asarray, model)
        super().__init__(self.model._broadcast(0.0).shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        if self.model._negative_times:
            return constraints.real
        return constraints.greater_than_eq(self.model._beginning())

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.model.sample(key, sample_shape)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return self.model.log_prob(value)

    def cdf(self, value: Array) -> Array:
        return self.model.cdf(value)

    def icdf(self, q: Array) -> Array:
        return self.model.quantile(q)

    @property
    def mean(self) -> Array:
        return self.model.mean()

    @property
    def variance(self) -> Array:
        return self.model.variance()


def observe(name: str, model: Model, data: Any) -> None:
    """Add the likelihood of data with any censoring, late entry and weights, as a factor."""
    numpyro.factor(name, log_likelihood(model, data))
