"""Find in a traced formula the inner quantities that `_numerics/features.py` looks at."""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .._numerics.elementwise import PREFIX
from .._numerics.features import Inner, Watch
from .._numerics.precision import is_float, is_traced
from .._numerics.tracing import LIBRARIES, name_and_place, primitives_in, type_of
from .._numerics.types import Array

_COMPARING = {"eq", "ge", "gt", "le", "lt", "ne"}
_BENDING = {"abs", "max", "min", "relu"}
_ROUNDING = {"ceil": 0.0, "floor": 0.0, "convert_element_type": 0.0, "round": 0.5}
_SATURATING = {
    "asinh", "atan", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "logistic", "sinh", "tanh",
    "log_ndtr", "softplus",
}  # fmt: skip
_SINGULAR = {"cbrt", "log", "pow", "rsqrt", "sqrt"}
_SHARP = _COMPARING | _BENDING | _SATURATING | {"ceil", "floor", "rem", "round", "sign"}
_LAYER = 8  # Units in an array, from which its kinks are too many to follow in single precision.


class _Depends(enum.Flag):
    NOTHING = 0
    AGE = enum.auto()
    PARAMETER = enum.auto()


class _Value(NamedTuple):
    value: Array
    depends: _Depends


def _body(eqn: JaxprEqn) -> tuple[str, ClosedJaxpr | None]:
    """An operation's name, and its body if there may be more to see in that."""
    if eqn.primitive.name not in ("jit", "custom_jvp_call", "custom_vjp_call", "remat2"):
        return eqn.primitive.name.removeprefix(PREFIX), None
    body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    body = body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())
    name, place = name_and_place(body.jaxpr)
    if not place.startswith(LIBRARIES):
        return "", body
    special = (
        eqn.primitive.name != "jit" or place.startswith(LIBRARIES[1]) or name == "searchsorted"
    )
    return name, None if special else body


class _Reader:
    """Runs a formula as it is written, and notes what each operation on the age is given."""

    def __init__(self) -> None:
        self.found: dict[str, list[Array]] = {name: [] for name in Inner._fields}
        self.lattice: list[bool] = []
        self.in_layer: list[bool] = []
        self.moves = False
        self.is_partial = False  # Whether a loop hides an operation that can jump or peak.

    def run(self, closed: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        constants = (
            _Value(x, _Depends.PARAMETER if is_traced(x) else _Depends.NOTHING)
            for x in closed.consts
        )
        names = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        values = dict(zip(names, [*constants, *inputs], strict=True))

        def read(x: Var | Literal) -> _Value:
            return _Value(x.val, _Depends.NOTHING) if isinstance(x, Literal) else values[x]

        for eqn in closed.eqns:
            values |= zip(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))), strict=True)
        return list(map(read, closed.jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        depends, (name, body) = _Depends.NOTHING, _body(eqn)
        for x in inputs:
            depends |= x.depends
        if body and _Depends.AGE in depends:
            return self.run(body, inputs)
        values = [
            jnp.asarray(x.value, type_of(var).dtype) if is_float(var.aval) else x.value
            for x, var in zip(inputs, eqn.invars, strict=True)
        ]
        found = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
        results = list(found) if eqn.primitive.multiple_results else [found]
        aging = [
            _Depends.AGE in x.depends and is_float(y) for x, y in zip(inputs, values, strict=True)
        ]
        if name == "cond" and any(aging):
            for branch in eqn.params["branches"]:
                self.run(branch, inputs[1:])
        elif name in ("scan", "while") and any(aging):
            inside = primitives_in(eqn, floating=True)
            self.is_partial |= any(x in _SHARP or x.startswith(PREFIX) for x in inside)
        elif any(aging):
            for level, lattice in _levels(name, values, results):
                self._note_level(level, lattice, name in _BENDING)
                self.moves |= _Depends.PARAMETER in depends
            for kind, quantity in _smooth(name, eqn, values, aging):
                self.found[kind].append(quantity)
        return [_Value(x, depends) for x in results]

    def _note_level(self, level: Array, lattice: bool, bends: bool) -> None:
        in_layer = bends and level.size >= _LAYER
        self.found["levels"].append(level)
        self.lattice += [lattice] * level.size
        self.in_layer += [in_layer] * level.size
        if not in_layer:  # It could touch its threshold between two nodes.
            kind, x = ("arguments", 8 * level) if lattice else ("sizes", jnp.log(jnp.abs(level)))
            self.found[kind].append(x)


def _levels(name: str, xs: list[Array], results: list[Array]) -> Iterator[tuple[Array, bool]]:
    """Quantities at whose thresholds the operation is not smooth, and whether each is a lattice."""
    if name in _COMPARING | _BENDING | {"sign"}:
        yield xs[0] - xs[1] if len(xs) > 1 else xs[0], False
    elif name == "clamp":
        yield from ((xs[1] - end, False) for end in (xs[0], xs[2]))
    elif name == "searchsorted":
        yield xs[1][..., None] - xs[0], False
    elif name == "rem":
        yield xs[0] / xs[1], True
    elif name == "convert_element_type" and results[0].dtype == bool:
        yield xs[0], False
    elif name in _ROUNDING:
        if name != "convert_element_type" or jnp.issubdtype(results[0].dtype, jnp.integer):
            yield xs[0] + _ROUNDING[name], True
    elif name in ("argmax", "argmin"):
        yield results[0].astype(xs[0].dtype) + 0.5, True


def _smooth(
    name: str, eqn: JaxprEqn, xs: list[Array], aging: list[bool]
) -> Iterator[tuple[str, Array]]:
    """Quantities whose quick changes could make the operation peak, by their field of `Inner`."""
    if name in _SATURATING:
        yield "arguments", xs[-1]
    elif name in ("igamma", "igammac"):  # Each of these cdfs rises about its law's mean.
        yield "arguments", (xs[1] - xs[0]) / jnp.sqrt(xs[0])
    elif name == "regularized_incomplete_beta":
        a, b, x = xs
        yield "arguments", (x * (a + b) - a) * jnp.sqrt((a + b + 1) / (a * b))
    elif name == "logaddexp":
        yield "arguments", xs[0] - xs[1]
    elif name in ("cos", "sin", "tan"):
        yield "phases", xs[0]
    elif name == "div" and aging[1]:
        yield "sizes", jnp.log(jnp.abs(xs[1]))
    elif name == "log1p":
        yield "sizes", jnp.log1p(xs[0])
    elif name in _SINGULAR or (name == "integer_pow" and eqn.params["y"] < 0):
        if aging[0]:
            yield "sizes", jnp.log(jnp.abs(xs[0]))
        if name == "pow" and aging[1]:
            yield "arguments", xs[1] * jnp.log(jnp.abs(xs[0]))


def _read(closed: ClosedJaxpr, parameters: Sequence[Array], x: Array) -> _Reader:
    reader, given = _Reader(), [_Value(y, _Depends.PARAMETER) for y in parameters]
    reader.run(closed, [*given, _Value(jnp.exp(x), _Depends.AGE)])
    return reader


def _examined(closed: ClosedJaxpr, parameters: Sequence[Array], like: Array) -> _Reader:
    readers: list[_Reader] = []
    jax.eval_shape(lambda *xs: readers.append(_read(closed, *xs)), parameters, like)
    return readers[0]


def watch_of(closed: ClosedJaxpr, parameters: Sequence[Array], like: Array) -> Watch:
    """For a formula of these parameters and an age, as a function of the age's logarithm."""

    def at(x: Array) -> Inner:
        found, none = _read(closed, parameters, x).found, jnp.zeros(0, x.dtype)
        flat = ([jnp.ravel(y).astype(x.dtype) for y in found[name]] for name in Inner._fields)
        return Inner(*(jnp.concatenate([none, *parts]) for parts in flat))

    seen = _examined(closed, parameters, like)
    masks = np.array(seen.lattice, bool), np.array(seen.in_layer, bool)
    can_peak = any(seen.found[k] for k in Inner._fields[1:])
    return Watch(at, *masks, seen.moves, can_peak, any(seen.lattice) or bool(seen.found["phases"]))


def is_partly_hidden(closed: ClosedJaxpr, parameters: Sequence[Array], like: Array) -> bool:
    return _examined(closed, parameters, like).is_partial
