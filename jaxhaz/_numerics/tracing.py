"""A user's function as it is now: traced afresh, and known by what it computes.

JAX knows a function by its identity, and so misses a change in a global that the function reads.
Two traces that compare equal here compute the same values and the same derivatives.
"""

import contextlib
import dataclasses
import os
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.interpreters import partial_eval

from .precision import is_float, is_traced
from .types import Array, T

LIBRARIES = tuple(f"{x}{os.sep}" for x in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_fingerprints: weakref.WeakKeyDictionary[object, Hashable] = weakref.WeakKeyDictionary()
_with_rules: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


class ClosesOverTracerError(Exception):
    """The function reads a value of the caller's transformation, so it cannot be cached."""


def type_of(x: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, x.aval)


def _was_narrowed(constant: object) -> bool:
    """JAX remembers its conversion of a NumPy array for as long as any program holds the result,
    even if that was cut to 32 bits. It then has a weak reference to the result, but not to the
    temporary array that the result is a view of."""
    if not isinstance(constant, np.ndarray) or constant.base is None:
        return False
    narrow = jax.enable_x64.value and constant.dtype in (np.float32, np.int32, np.uint32)
    remembered = weakref.getweakrefcount(constant) and not weakref.getweakrefcount(constant.base)
    return bool(narrow and remembered)


def trace(f: Callable[..., object], *args: object) -> ClosedJaxpr:
    """The jaxpr of f, with its own copy of each NumPy array that f closes over."""
    closed = jax.make_jaxpr(lambda *xs: f(*xs))(*args)  # JAX has no cached trace of a new lambda.
    if any(map(_was_narrowed, closed.consts)):
        del closed
        jax.clear_caches()
        closed = jax.make_jaxpr(lambda *xs: f(*xs))(*args)
    copies = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    return ClosedJaxpr(closed.jaxpr, copies)


@dataclasses.dataclass(frozen=True, eq=False)
class Flattened:
    """A function as a plain list of the operations that it needs."""

    jaxpr: Jaxpr
    constants: Sequence[Array]

    def __call__(self, x: object) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(x))[0]


def flattened(f: Callable[[T], Array], like: T) -> Flattened:
    """JAX transforms the result twice as fast as the Python that made it."""
    if isinstance(f, Flattened):
        return f
    closed = jax.make_jaxpr(lambda x: f(x))(like)
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True], instantiate=True)
    return Flattened(jaxpr, closed.consts)


def is_key(x: object) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def as_numbers(x: T) -> T | Array:
    """A random key as its words, and anything else as it is."""
    return jax.random.key_data(cast(jax.Array, x)) if is_key(x) else x


def _contents(x: object) -> Hashable:
    if is_traced(x):
        raise ClosesOverTracerError
    return np.asarray(as_numbers(x)).tobytes()


def _setting(eqn: JaxprEqn, value: object) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _fingerprints:
            closed = value if isinstance(value, ClosedJaxpr) else ClosedJaxpr(value, ())
            _fingerprints[value] = _operations(closed.jaxpr), *map(_contents, closed.consts)
        return _fingerprints[value]
    if isinstance(value, tuple | list):
        return tuple(_setting(eqn, x) for x in value)
    if eqn.primitive.name.startswith("custom_"):
        return None  # These hold rules, which are new objects at each trace. See `_rules`.
    if isinstance(value, np.ndarray):
        return _contents(value)
    return value if isinstance(value, Hashable) else object()


def _is_number(x: Var | Literal) -> bool:
    return isinstance(x, Literal) and is_float(x.aval)


def _operations(jaxpr: Jaxpr, numbers: bool = True) -> Hashable:
    """Without `numbers`, the values of its floating literals are left out."""
    places = {x: i for i, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    found: list[Hashable] = [tuple(x.aval for x in places)]

    def operand(x: Var | Literal) -> Hashable:
        if not isinstance(x, Literal):
            return places[x]
        return x.aval, _contents(x.val) if numbers or not _is_number(x) else None

    for eqn in jaxpr.eqns:
        settings = ((name, _setting(eqn, value)) for name, value in eqn.params.items())
        found.append((eqn.primitive, *map(operand, eqn.invars), *settings))
        places |= {x: len(places) + i for i, x in enumerate(eqn.outvars)}
    return *found, *map(operand, jaxpr.outvars)


def primitives_in(eqn: JaxprEqn, floating: bool = False) -> Iterator[str]:
    """The names of an operation and of all within it; or only of those on `floating` numbers."""
    if not floating or any(is_float(x.aval) for x in eqn.invars):
        yield eqn.primitive.name
    for body in bodies_of(eqn):
        for inner in body.eqns:
            yield from primitives_in(inner, floating)


def bodies_of(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    for value in eqn.params.values():
        for inner in value if isinstance(value, tuple) else [value]:
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner


def name_and_place(function: Jaxpr) -> tuple[str, str]:
    """What a traced function is called, and where it was written."""
    name, _, place = function.debug_info.func_src_info.partition(" at ")
    return name, place


def _is_users_rule(eqn: JaxprEqn) -> bool:
    """Whether it is a function with a rule of differentiation that is neither JAX's nor ours."""
    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return False
    # A user may give a new rule to a function of JAX's.
    function, rule = next(bodies_of(eqn)), eqn.params.get("bwd") or eqn.params["jvp_jaxpr_fun"]
    return not all(name_and_place(x)[1].startswith(LIBRARIES) for x in (function, rule))


def _has_users_rule(jaxpr: Jaxpr) -> bool:
    """Our own functions are searched too, since they may have been given a user's family."""
    if jaxpr not in _with_rules:
        _with_rules[jaxpr] = any(
            _is_users_rule(eqn) or any(map(_has_users_rule, bodies_of(eqn))) for eqn in jaxpr.eqns
        )
    return _with_rules[jaxpr]


def _rules(closed: ClosedJaxpr) -> Hashable:
    """A rule of differentiation is not in the jaxpr, so it is known by the derivatives it gives."""
    if not _has_users_rule(closed.jaxpr):
        return None
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(type_of, closed.jaxpr.invars)]
    moving = [i for i, x in enumerate(inputs) if is_float(x)]

    def summed(f: Callable[..., Sequence[Array]]) -> Callable[..., Array]:
        return lambda *xs: sum((y.sum() for y in f(*xs) if is_float(y)), jnp.zeros(()))

    found, f = [], jaxpr_as_fun(closed)
    double = jax.enable_x64.value or any(inputs[i].dtype == np.float64 for i in moving)
    # A second derivative that fails is one that we cannot use.
    with contextlib.suppress(Exception), jax.enable_x64(double):
        for _ in range(2):
            f = jax.grad(summed(f), moving)
            derivative = trace(f, *inputs)
            found.append((_operations(derivative.jaxpr), *map(_contents, derivative.consts)))
    return tuple(found) or object()


def fingerprint(closed: ClosedJaxpr) -> Hashable:
    """Equal for two traces only if they compute the same."""
    return _operations(closed.jaxpr), _rules(closed), *map(_contents, closed.consts)


@dataclasses.dataclass(frozen=True)
class Captured:
    """A trace whose constants have become inputs, so that other values of them share its code."""

    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    shapes: tuple[tuple[int, ...], ...]  # Of the inputs, which are passed as flat vectors.

    def restored(self, inputs: Sequence[Array]) -> list[Array]:
        given = [x.reshape(shape) for x, shape in zip(inputs, self.shapes, strict=True)]
        for i, constant in enumerate(map(type_of, self.jaxpr.constvars)):
            if is_key(constant):
                given[i] = jax.random.wrap_key_data(jnp.asarray(given[i]), dtype=constant.dtype)
        return given

    def __call__(self, inputs: Sequence[Array], *args: object) -> list[Array]:
        """The leaves of the function's result."""
        jaxpr = self.jaxpr
        given = self.restored(inputs)
        constants, numbers = given[: len(jaxpr.constvars)], iter(given[len(jaxpr.constvars) :])
        names = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(names, [*constants, *jax.tree.leaves(args)], strict=True))

        def read(x: Var | Literal) -> Array:
            value = x.val if isinstance(x, Literal) else values[x]
            return jnp.asarray(value, type_of(x).dtype) if is_float(x.aval) else value

        for eqn in jaxpr.eqns:
            operands = [
                jnp.asarray(next(numbers), type_of(x).dtype) if _is_number(x) else read(x)
                for x in eqn.invars
            ]
            found = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
            results = found if eqn.primitive.multiple_results else [found]
            values |= zip(eqn.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))


def captured(closed: ClosedJaxpr, numbers: bool = True) -> tuple[Captured, tuple[Array, ...]]:
    """The trace, and its inputs: the arrays that it closes over, and with `numbers` its floating
    literals too. Only a trace that was captured with `numbers` can be called."""
    jaxpr = closed.jaxpr
    literals = [
        np.asarray(x.val, type_of(x).dtype)
        for eqn in jaxpr.eqns
        for x in eqn.invars
        if numbers and isinstance(x, Literal) and _is_number(x)
    ]
    inputs = [
        x if is_traced(x) else np.asarray(x) for x in [*map(as_numbers, closed.consts), *literals]
    ]
    key = _operations(jaxpr, numbers=not numbers), _rules(closed)
    shapes = tuple(x.shape for x in inputs)
    return Captured(key, jaxpr, shapes), tuple(x.reshape(x.size) for x in inputs)
