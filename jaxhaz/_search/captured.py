"""A user's function of a model, with all that it closes over made an argument."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike, DTypeLike

from .._errors import kind_of
from .._model.contract import exposed
from .._model.layout import Layout
from .._numerics.precision import (
    callers_float,
    is_float,
    is_traced,
    own_settings,
    standalone,
    widest_float,
)
from .._numerics.tracing import Captured, captured, trace
from .._numerics.types import Array


def traced(
    f: Callable[..., ArrayLike],
    layout: Layout,
    others: object,
    dtype: DTypeLike | None = None,
    data: Sequence[Array] = (),
    batched: bool = False,
) -> tuple[ClosedJaxpr, np.dtype]:
    """The trace of f(model, *data), which takes the data first, and its precision.

    `others` are the caller's other arguments. If anything is traced, they decide the precision.
    """

    def in_precision(dtype: np.dtype) -> ClosedJaxpr:
        def like(x: Array) -> jax.ShapeDtypeStruct:
            kind = dtype if is_float(x) else jax.dtypes.canonicalize_dtype(x.dtype)
            return jax.ShapeDtypeStruct(x.shape[batched:], kind)

        def as_array(data: Sequence[Array], model: object) -> Array:
            result = f(model, *data)
            if not isinstance(result, jax.Array | np.ndarray | np.number | float | int):
                raise TypeError(
                    f"The function must return a number or an array, not {result!r:.60}."
                )
            return jnp.asarray(result, dtype)

        leaves = [jax.ShapeDtypeStruct(x.shape, dtype) if x.size else None for x in layout.slots]
        try:
            return trace(as_array, list(map(like, data)), layout.structure.unflatten(leaves))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "The function uses numpy, math or `if` on a parameter or on the data: write it "
                "with jax.numpy, and jnp.where in place of `if`."
            ) from error

    if not is_traced((data, others)):
        with standalone(widest := np.dtype(dtype or widest_float())):
            closed = in_precision(widest)
        if not is_traced(closed.consts):
            return closed, widest
    with own_settings():
        closed = in_precision(own := callers_float((data, others)))
        dtype = np.dtype(dtype or callers_float((data, others, closed.consts)))
        return closed if dtype == own else in_precision(dtype), dtype


def quantity(
    f: Callable[..., ArrayLike], layout: Layout, others: object
) -> tuple[Captured, tuple[Array, ...]]:
    """A function of the model as its user knows it, and the inputs of that function."""
    if not callable(f):
        raise TypeError(
            f"Expected a function of the model, not {kind_of(f)}. "
            "An example is `lambda model: model.quantile(0.1)`."
        )
    return captured(traced(lambda model: jnp.asarray(f(exposed(model))), layout, others)[0])
