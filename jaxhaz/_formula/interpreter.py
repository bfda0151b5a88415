"""Run a traced formula on terms in place of numbers."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.scipy.special import ndtr

from .._numerics.precision import is_float
from .._numerics.tracing import LIBRARIES, bodies_of, name_and_place, primitives_in, type_of
from .._numerics.types import Array, Flag
from . import rules
from .algebra import UNKNOWN, ZERO, Term, constant, of, power

_RESHAPING = ("broadcast_in_dim", "reshape")
_LINEAR = {
    *_RESHAPING, "add", "add_any", "convert_element_type", "copy", "div", "jit", "mul", "neg",
    "reduce_sum", "select_n", "squeeze", "sub",
}  # fmt: skip
_MOST_INLINED = 40  # Operations in an inner function. A longer one has taken its own care.


def given(value: Array) -> Term:
    known = isinstance(value, float | int | np.generic | np.ndarray) and np.ndim(value) == 0
    return constant(float(value)) if known and is_float(value) else Term(lambda: value)


def _signature(eqns: Sequence[JaxprEqn]) -> list[tuple[object, ...]]:
    """What a run of operations computes, whatever its variables are called."""
    places = {eqn.outvars[0]: i for i, eqn in enumerate(eqns) if eqn.outvars}

    def operand(x: Var | Literal) -> object:
        return f"{np.complex64(x.val)}" if isinstance(x, Literal) else places.get(x)

    return [(eqn.primitive.name, *map(operand, eqn.invars)) for eqn in eqns]


@functools.cache
def _ndtr() -> list[tuple[object, ...]]:
    """JAX 0.10 writes the normal cdf out in place, so it has to be known by its operations."""
    return _signature(jax.make_jaxpr(ndtr)(np.float32(0)).eqns)


def _only_wraps(body: ClosedJaxpr, name: str) -> bool:
    """Whether a `jit` has its name from a function within it, and is not that function itself."""
    if name == "ndtr" and len(_ndtr()) > 1:  # It is written out in place, and is never a call.
        return True
    return any(name_and_place(x)[0] == name for eqn in body.eqns for x in bodies_of(eqn))


def _inner(eqn: JaxprEqn) -> tuple[str, ClosedJaxpr | None]:
    """The operation's name, and its body if it is a function."""
    if eqn.primitive.name not in ("jit", "custom_jvp_call"):
        return eqn.primitive.name, None
    body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    name, place = name_and_place(body.jaxpr)
    # A function's derivative keeps its name. One part of it is linear, as none of these is.
    is_known = place.startswith(LIBRARIES) and not _LINEAR.issuperset(primitives_in(eqn))
    has_rule = name in rules.FUNCTIONS or name == "relu"
    if has_rule and eqn.primitive.name == "jit" and _only_wraps(body, name):
        is_known = False  # A user's `jit(grad(f))` has the name of f too.
    return name if is_known else "", body


def _is_inexact(x: Var | Literal) -> bool:
    return hasattr(x.aval, "dtype") and jnp.issubdtype(type_of(x).dtype, jnp.inexact)


def _as_written(eqn: JaxprEqn, inputs: Sequence[Term], sign: int) -> list[Term]:
    def run(*values: Array) -> list[Array]:
        avals = map(type_of, eqn.invars)
        operands = (
            jnp.broadcast_to(jnp.asarray(x, a.dtype), a.shape) if is_float(a) else x
            for x, a in zip(values, avals, strict=True)
        )
        found = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
        return list(found) if eqn.primitive.multiple_results else [found]

    def pushed() -> list[Array]:
        def moved(*changed: Array) -> list[Array]:
            new = dict(zip(moving, changed, strict=True))
            return run(*(new.get(i, x) for i, x in enumerate(values)))

        def full(i: int, x: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(x, type_of(eqn.invars[i]).dtype), shapes[i])

        values, shapes = [x.value for x in inputs], [type_of(x).shape for x in eqn.invars]
        primals = [full(i, values[i]) for i in moving]
        tangents = [full(i, inputs[i].slope.value) for i in moving]
        if "custom_vjp_call" not in primitives_in(eqn):
            return jax.jvp(moved, primals, tangents)[1]

        def along(step: Array) -> list[Array | None]:
            found = moved(*(x + step * dx for x, dx in zip(primals, tangents, strict=True)))
            return [y if is_float(y) else None for y in found]

        zero = jnp.zeros((), jnp.finfo(primals[0].dtype).dtype)
        if "while" not in primitives_in(eqn):
            return jax.jacrev(along)(zero)
        # A loop's backward pass has no gradient of its own, so the slope takes a difference's.
        step = float(jnp.finfo(zero.dtype).eps) ** (1 / 3)
        rough = jax.tree.map(
            lambda a, b: (a - b) / (2 * step), along(zero + step), along(zero - step)
        )
        values, primals, tangents = lax.stop_gradient((values, primals, tangents))
        exact = jax.jacrev(along)(zero)
        return jax.tree.map(lambda x, y: x + (y - lax.stop_gradient(y)), exact, rough)

    def output(i: int) -> Term:
        def derive() -> Term:
            if not (moving and _is_inexact(eqn.outvars[i])):
                return ZERO
            return Term(lambda: slopes()[i], derive=lambda: ZERO)

        return of(lambda: results()[i], sign, derive, *inputs)

    moving = [i for i, x in enumerate(inputs) if x.derive and _is_inexact(eqn.invars[i])]
    results = functools.cache(lambda: run(*(x.value for x in inputs)))
    slopes = functools.cache(pushed)
    return [output(i) for i in range(len(eqn.outvars))]


class Interpreter:
    def __init__(self, quick: bool = False) -> None:
        self.primitives = rules.QUICK if quick else rules.PRIMITIVES
        self.corners: list[Term] = []  # Where one of these is 0, the formula may turn sharply.
        self.has_corners = False  # Whether any of them is more than the top of a smooth peak.
        self.may_take_log_of_zero = False  # Of a value that a corner has clipped.
        self.may_jump = False  # Whether the variable decides a flag or an index: no slope shows it.
        self._compared: list[Term] = []  # Rising through 0, each counts as past its knot there.
        self.whole: Term | None = None  # The formula's result, once that is known.
        self._clipped: set[Term] = set()
        # The pairs of parameters whose difference is a factor of each term, and of any divisor.
        self._differences: dict[Term, list[Sequence[Term]]] = {}
        self.divided_by: list[Sequence[Term]] = []

    def run(self, closed: ClosedJaxpr, inputs: Sequence[Term]) -> list[Term]:
        return self.evaluate(closed.jaxpr, [*map(given, closed.consts), *inputs])

    def evaluate(self, jaxpr: Jaxpr, inputs: Sequence[Term]) -> list[Term]:
        """`inputs` are its constants, and then its arguments."""
        terms = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(x: Var | Literal) -> Term:
            if isinstance(x, Literal):
                return given(np.asarray(x.val, type_of(x).dtype))
            return terms[x]

        place, span = 0, len(_ndtr())
        while place < len(jaxpr.eqns):
            eqn, ahead = jaxpr.eqns[place], jaxpr.eqns[place : place + span]
            operands = [read(x) for x in eqn.invars]
            if ahead[-1].primitive.name == "mul" and _signature(ahead) == _ndtr():
                terms[ahead[-1].outvars[0]] = rules.normal_cdf(operands[0])
                place += span
            else:
                results = self._apply(eqn, operands)
                self._follow_differences(eqn.primitive.name, operands, results)
                terms |= zip(eqn.outvars, results, strict=True)
                place += 1
        return [read(x) for x in jaxpr.outvars]

    def _follow_differences(self, name: str, inputs: list[Term], results: list[Term]) -> None:
        if name == "sub" and not any(x.derive or x is results[0] for x in inputs):
            self._differences[results[0]] = [inputs]
        elif name in ("integer_pow", "mul", "neg", "square"):
            self._differences[results[0]] = [
                y for x in inputs for y in self._differences.get(x, [])
            ]
        elif name == "div":
            self.divided_by += self._differences.get(inputs[1], [])

    def _takes_later(self) -> Flag:
        """Whether a knot here belongs to the piece after it: because a comparison says so, or
        because life begins here."""
        begins: Flag = np.False_ if self.whole is None else self.whole.value == 0
        each = (jnp.any((x.value == 0) & (x.slope.value > 0)) for x in self._compared)
        return functools.reduce(operator.or_, each, begins)

    def _extreme(self, name: str, a: Term, b: Term = ZERO) -> Term:
        result = rules.extreme(a, b, name != "min", self._takes_later)
        if result.derive and result is not a:
            self._clipped.add(result)
        return result

    def _apply(self, eqn: JaxprEqn, inputs: list[Term]) -> list[Term]:
        name, body = _inner(eqn)
        floats = [x for x, var in zip(inputs, eqn.invars, strict=True) if is_float(var.aval)]
        varies = any(x.derive for x in floats)
        self.may_jump |= varies and not all(is_float(var.aval) for var in eqn.outvars)
        if name in rules.CORNERED and varies:
            self.corners.append(floats[0] - floats[1] if floats[1:] else floats[0])
            self.has_corners, self.primitives = True, self.primitives | rules.PAST_A_CORNER
        if name in ("ge", "gt", "le", "lt") and varies:
            self._compared.append(self.corners[-1] if name in ("ge", "lt") else -self.corners[-1])
        if name == "log" and varies and self.has_corners and not floats[0].positive:
            self.may_take_log_of_zero = True
        if name in rules.PEAKED and (name != "mul" or all(x.derive for x in floats)):
            self.corners += [x for x in dict.fromkeys(floats[: 1 + (name == "mul")]) if not x.sign]
        # The other part of a function's derivative gives more results than the function.
        if floats and len(eqn.outvars) == 1 and is_float(eqn.outvars[0].aval):
            rule = (rules.FUNCTIONS if body else self.primitives).get(name)
            # Terms broadcast, so a single number stands for any array of it.
            single = not type_of(eqn.invars[0]).shape
            if name in ("convert_element_type", "copy") or (name in _RESHAPING and single):
                return inputs
            if name in ("max", "min", "relu") and len(floats) == len(inputs):
                return [self._extreme(name, *inputs)]
            if name == "neg" and inputs[0] in self._clipped:
                self._clipped.add(negative := -inputs[0])
                return [negative]
            if name == "div" and inputs[0] in self._clipped:
                return [rules.exact_quotient(*inputs)]
            if name == "integer_pow":
                return [power(inputs[0], constant(float(eqn.params["y"])))]
            if rule and len(floats) >= len(inputs) - (name == "select_n") and (x := rule(*inputs)):
                return [x]
        if name == "convert_element_type" and isinstance(eqn.invars[0], Literal):
            return [given(np.asarray(eqn.invars[0].val).astype(type_of(eqn.outvars[0]).dtype))]
        if body and eqn.primitive.name == "jit" and len(body.eqns) <= _MOST_INLINED:
            return self.run(body, inputs)
        kept = name in rules.SIGN_KEEPING and floats
        return _as_written(eqn, inputs, max(min(x.sign for x in floats), 0) if kept else UNKNOWN)
