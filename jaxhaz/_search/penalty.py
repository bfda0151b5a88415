"""What a user subtracts from the log-likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._families.regression import restated
from .._model.layout import Layout
from .._numerics.derivatives import Jet, Quadratic, Vector
from .._numerics.programs import identity
from .._numerics.tracing import Captured
from .._numerics.types import Array, Pair
from .kernels import Varied, derivatives_of


class Penalty(eqx.Module):
    function: Captured = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    inputs: tuple[Array, ...]
    # For a regression on standardised covariates: the centre and the unit that restore them.
    restoring: Pair | None = None

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """It is traced code, so a pickled fit goes without it, as a saved one does."""
        return type(None), ()

    def __deepcopy__(self, _: dict[int, object]) -> "Penalty":
        return self

    def __call__(self, values: Vector) -> Array:
        model = self.layout.build(values)
        model = restated(model, *self.restoring) if self.restoring else model
        (terms,) = self.function(self.inputs, model)
        return terms.sum()[None].astype(jnp.result_type(*jax.tree.leaves(model)))


identity.register(Penalty, lambda x: (x.function, identity(x.layout), x.restoring is None))


def penalty_derivatives(varied: Varied, args: tuple[Jet, Penalty], _: None) -> Quadratic:
    jet, penalty = args
    return derivatives_of(penalty, jet, varied)
