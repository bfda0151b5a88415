import equinox as eqx

from .._families.regression import restated
from .._model.layout import Layout
from .._numerics.derivatives import Vector
from .._numerics.types import Array
from .captured import Captured


class Penalty(eqx.Module):
    """What a user subtracts from the log-likelihood."""

    function: Captured = eqx.field(static=True)
    inputs: tuple[Array, ...]
    # For a regression on standardised covariates: the centre and the unit that restore them.
    restoring: tuple[Array, Array] | None = None

    def __call__(self, layout: Layout, values: Vector) -> Array:
        model = layout.build(values)
        model = restated(model, *self.restoring) if self.restoring else model
        return self.function(layout, model, self.inputs).sum(keepdims=True)
