"""Make an elementwise function one operation of JAX, so that it is quick to trace.

Under `jit` or `custom_jvp`, JAX would trace its body again for each `vmap` and each derivative.
Here that is done once, when the program is lowered.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .forms import Form, form
from .precision import is_float, own_settings
from .types import Array, Arrays, Number

PREFIX = "jaxhaz_"  # Of the name of each such operation.
Result = TypeVar("Result", bound=Array | Arrays)
Keywords = tuple[tuple[str, int], ...]


def _alike(xs: Sequence[Number]) -> list[Array]:
    """As floats of one shape, type and sharding."""
    arrays = [jnp.asarray(x if is_float(x) else x * 1.0) for x in xs]
    if len(arrays) == 1:
        return list(arrays)
    like = functools.reduce(operator.add, arrays)
    return [jnp.where(True, x, like) for x in arrays]


class Elementwise(Generic[Result]):
    """A function of floats with so many `results`, each of its arguments' common shape and type.
    Its keywords are static."""

    def __init__(self, function: Callable[..., Result], results: int = 1) -> None:
        functools.update_wrapper(self, function)
        self._function, self._results = function, results
        self._rule: Callable[..., Result] | None = None
        self._operation = operation = Primitive(PREFIX + function.__name__)
        operation.multiple_results = True
        operation.def_impl(jax.jit(self._run, static_argnames=("chosen", "keywords")))
        operation.def_abstract_eval(self._types)
        ad.primitive_jvps[operation] = self._jvp
        batching.fancy_primitive_batchers[operation] = self._mapped
        mlir.register_lowering(operation, mlir.lower_fun(self._run))

    def __call__(self, *xs: Number, **keywords: int) -> Result:
        static = tuple(keywords.items())
        return self._packed(self._operation.bind(*_alike(xs), chosen=form.value, keywords=static))

    def tangent(self, rule: Callable[..., Result]) -> None:
        """For a function of one argument: rule(dx, result, x) is the change in the result."""
        self._rule = rule

    def _packed(self, results: Sequence[Array]) -> Result:
        return cast(Result, results[0] if self._results == 1 else tuple(results))

    def _run(self, *xs: Array, chosen: Form, keywords: Keywords) -> list[Array]:
        """The settings under which the operation was traced may no longer hold."""
        with form(chosen), jax.enable_x64(xs[0].dtype == jnp.float64), own_settings():
            return jax.tree.leaves(self._function(*xs, **dict(keywords)))

    def _types(self, first: ShapedArray, *_: ShapedArray, **__: object) -> list[ShapedArray]:
        return [first] * self._results

    def _jvp(
        self, xs: Sequence[Array], tangents: Sequence[Array], *, chosen: Form, keywords: Keywords
    ) -> tuple[list[Array], list[Array]]:
        moves = list(map(ad.instantiate_zeros, tangents))
        if self._rule is None:
            body = functools.partial(self._run, chosen=chosen, keywords=keywords)
            return jax.jvp(body, list(xs), moves)
        results = self._operation.bind(*xs, chosen=chosen, keywords=keywords)
        changes = self._rule(*moves, self._packed(results), *xs, **dict(keywords))
        return results, jax.tree.leaves(changes)

    def _mapped(
        self, _: object, xs: Sequence[Array], axes: Sequence[int | None], **settings: object
    ) -> tuple[list[Array], list[int | None]]:
        if len(set(axes)) > 1:
            pairs = zip(xs, axes, strict=True)
            xs = _alike([x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs])
            axes = [0]
        return self._operation.bind(*xs, **settings), [axes[0]] * self._results


def with_results(count: int) -> Callable[[Callable[..., Result]], Elementwise[Result]]:
    return functools.partial(Elementwise, results=count)
