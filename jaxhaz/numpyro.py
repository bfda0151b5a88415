"""jaxhaz models in NumPyro. Needs the `numpyro` extra."""

import copy

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ._data.lifetimes import Data
from ._likelihood.terms import log_likelihood
from ._model.base import Model, may_be_bounded
from ._model.contract import Trait, first_age, has
from ._model.layout import Layout

try:
    import numpyro
    from numpyro.distributions import Distribution, biject_to, constraints, transforms
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        'jaxhaz.numpyro needs NumPyro: in the checkout, pip install ".[numpyro]".'
    ) from error

__all__ = ["Lifetime", "observe"]


class _Ages(constraints._Interval):
    """An interval whose end may be infinite."""

    def feasible_like(self, prototype: ArrayLike) -> jax.Array:
        return biject_to(self)(jnp.zeros(jnp.shape(prototype)))


class _ToAges(transforms.Transform):
    """An exponential that levels off at the end, if there is one."""

    def __init__(self, ages: _Ages):
        self.ages = ages

    @property
    def codomain(self) -> _Ages:
        return self.ages

    @property
    def _closeness(self) -> jax.Array:
        return 1 / (self.ages.upper_bound - self.ages.lower_bound)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.ages.lower_bound + 1 / (jnp.exp(-x) + self._closeness)

    def _inverse(self, y: jax.Array) -> jax.Array:
        return -jnp.log(1 / (y - self.ages.lower_bound) - self._closeness)

    def log_abs_det_jacobian(
        self, x: jax.Array, y: jax.Array, intermediates: None = None
    ) -> jax.Array:
        return -x - 2 * jnp.log(jnp.exp(-x) + self._closeness)

    def tree_flatten(self) -> tuple[tuple[_Ages], tuple[tuple[str], dict[str, object]]]:
        return (self.ages,), (("ages",), {})

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        return isinstance(other, _ToAges) and self.ages.eq(other.ages, static)


biject_to.register(_Ages, _ToAges)


class Lifetime(Distribution):
    """Any model as a NumPyro distribution, whose batch shape is that of its parameters.

    Args:
        model: A model with values.
        validate_args: As in NumPyro.
    """

    pytree_data_fields = ("model",)

    def __init__(self, model: Model, *, validate_args: bool | None = None):
        layout = Layout.of(model)
        batch = layout.batch(model)
        # NumPyro puts new axes before those of every leaf, so all must have the same rank.
        ranked = layout.reshaped(model, lambda own: (1,) * (len(batch) - len(own)) + own)
        self.model = jax.tree.map(jnp.asarray, ranked)
        super().__init__(batch, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        if has(self.model, Trait.NEGATIVE_TIMES):
            return constraints.real
        if not may_be_bounded(self.model):
            return constraints.nonnegative
        return _Ages(first_age(self.model), self.model.limiting_age())

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.model.sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: None = None) -> jax.Array:
        return self.model.log_prob(value)

    def cdf(self, value: ArrayLike) -> jax.Array:
        return self.model.cdf(value)

    def icdf(self, q: ArrayLike) -> jax.Array:
        return self.model.quantile(q)

    @property
    def mean(self) -> jax.Array:
        return self.model.mean()

    @property
    def variance(self) -> jax.Array:
        return self.model.variance()


@promote_batch_shape.register
def _(distribution: Lifetime) -> Lifetime:
    """After `scan` or `vmap` has stacked its parameters."""
    layout = Layout.of(distribution.model)
    if any(slot.shared for slot in layout.slots):
        raise TypeError("A network cannot be stacked by scan. Use jaxhaz.numpyro.observe.")
    promoted = copy.copy(distribution)
    batches = distribution.batch_shape, layout.batch(distribution.model)
    promoted._batch_shape = jnp.broadcast_shapes(*batches)
    return promoted


def observe(name: str, model: Model, data: Data) -> None:
    """Add the likelihood of data with any censoring, late entry and weights, as a factor.

    Args:
        name: Of the site.
        model: A model with values.
        data: `Lifetimes`, or bare failure times.
    """
    numpyro.factor(name, log_likelihood(model, data))
