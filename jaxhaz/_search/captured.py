"""A user's function as a program, with all that it closes over made an argument.

It is traced at every call, so a changed global or closure is never stale, and programs that are
the same share their compiled code.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.typing import ArrayLike, DTypeLike

from .._formula.algebra import POSITIVE, UNKNOWN, Term
from .._formula.interpreter import Interpreter, type_of
from .._model.layout import Layout
from .._model.written import parameter_term
from .._numerics.precision import (
    callers_float,
    is_float,
    is_traced,
    own_settings,
    standalone,
    widest_float,
)
from .._numerics.types import Array


def _inner_constants(jaxpr: Jaxpr) -> Iterator[object]:
    """Those that its text does not show."""
    for eqn in jaxpr.eqns:
        yield from (x.val for x in eqn.invars if isinstance(x, Literal))
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if isinstance(inner, ClosedJaxpr):
                    yield from inner.consts
                    yield from _inner_constants(inner.jaxpr)
                elif isinstance(inner, Jaxpr):
                    yield from _inner_constants(inner)


def _fingerprint(jaxpr: Jaxpr) -> str:
    digest = hashlib.sha256(str(jaxpr).encode())
    for x in _inner_constants(jaxpr):
        digest.update(np.asarray(x).tobytes() if not is_traced(x) else str(id(x)).encode())
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class Captured:
    """A function of a model and of `inputs`, which come as flat vectors."""

    fingerprint: str
    signs: tuple[int, ...]
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        given = [*self.jaxpr.constvars, *self.jaxpr.invars]
        return [type_of(x).shape for x in given[: len(self.signs)]]

    @property
    def terms(self) -> int:
        return int(type_of(self.jaxpr.outvars[0]).size)

    def __call__(self, layout: Layout, model: object, inputs: Sequence[Array]) -> Array:
        given = [
            Term(lambda x=x, shape=shape: x.reshape(shape), sign)  # type: ignore[misc]
            for x, shape, sign in zip(inputs, self.shapes, self.signs, strict=True)
        ]
        pairs = zip(layout.slots, layout.leaves(model), strict=True)
        given += [parameter_term(slot.domain, x) for slot, x in pairs if x is not None]
        (result,) = Interpreter().evaluate(self.jaxpr, given)
        dtype = jnp.result_type(*jax.tree.leaves(model))
        return jnp.broadcast_to(result.value, type_of(self.jaxpr.outvars[0]).shape).astype(dtype)


def capture(
    f: Callable[..., ArrayLike],
    layout: Layout,
    data: Sequence[Array],
    batched: bool,
    others: object,
    dtype: DTypeLike | None,
) -> tuple[Captured, tuple[Array, ...], np.dtype]:
    """f(model, *data), its inputs, and the precision of the fit. `others` are the fit's other
    arguments, which decide that precision too."""

    def trace(dtype: np.dtype) -> ClosedJaxpr:
        def like(x: Array) -> jax.ShapeDtypeStruct:
            kind = dtype if is_float(x) else jax.dtypes.canonicalize_dtype(x.dtype)
            return jax.ShapeDtypeStruct(x.shape[batched:], kind)

        def flat(data: Sequence[Array], model: object) -> Array:
            result = f(model, *data)
            if not isinstance(result, jax.Array | np.ndarray | np.number | float | int):
                raise TypeError(
                    f"The function must return a number or an array, not {result!r:.60}."
                )
            return jnp.ravel(result).astype(dtype) if jnp.ndim(result) != 1 else jnp.asarray(result)

        model = jax.eval_shape(layout.build, jax.ShapeDtypeStruct((len(layout.names),), dtype))
        try:
            return jax.make_jaxpr(flat)(list(map(like, data)), model)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "The function uses numpy, math or `if` on a parameter or on the data: write it "
                "with jax.numpy, and jnp.where in place of `if`."
            ) from error

    with own_settings():
        closed = trace(own := callers_float((data, others)))
        if is_traced((data, others, closed.consts)):
            dtype = np.dtype(dtype or callers_float((data, others, closed.consts)))
            closed = closed if dtype == own else trace(dtype)
        else:
            with standalone(dtype := np.dtype(dtype or widest_float())):
                closed = trace(dtype)
    inputs = (
        *(x.reshape(x.size) if is_traced(x) else np.asarray(x).reshape(-1) for x in closed.consts),
        *(x.reshape(*x.shape[:batched], -1) for x in data),
    )
    # The logarithms of positive data can be carried through the formula.
    signs = (
        POSITIVE if is_float(x) and not is_traced(x) and x.size and x.min() > 0 else UNKNOWN
        for x in inputs
    )
    return Captured(_fingerprint(closed.jaxpr), tuple(signs), closed.jaxpr), inputs, dtype
