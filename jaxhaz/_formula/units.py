"""Dimensional analysis of a traced formula: the power of time that each parameter carries.

Terms of a sum have one power, and the argument of `exp` or the like has none. A formula need not
keep to such rules, as `t + 1` and `rate * t**shape` do not. A rule that cannot hold is passed over,
so the result is a good guess, and fit only for choosing starts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .._numerics.precision import is_float

_ALIKE = {"add", "sub", "max", "min", "select_n", "rem", "eq", "ge", "gt", "le", "lt", "ne"}
_KEEPING = {"abs", "broadcast_in_dim", "convert_element_type", "copy", "neg", "reshape", "squeeze"}
_EXPONENTS = {"cbrt": 1 / 3, "rsqrt": -0.5, "sqrt": 0.5, "square": 2.0}
_EXPONENTIALS = {"exp", "exp2", "expm1"}
_OF_PURE_NUMBERS = {
    "asinh", "atan", "cos", "cosh", "erf", "erfc", "igamma", "igammac", "lgamma", "log1p",
    "logistic", "sin", "sinh", "tanh",
}  # fmt: skip
_LARGEST_PURE_NUMBER = 20  # A constant further from 1 than this may well be an age or a rate.

Power = dict[int, float]  # The coefficient of each unknown power. That of the key 0 is a constant.


class _Quantity(NamedTuple):
    power: Power
    may_be_log: bool = False  # Whether its exponential may carry a unit.
    of_argument: bool = False
    number: float | None = None
    raised: "tuple[_Quantity, _Quantity] | None" = None  # The base and exponent, if it is a power.


def _combined(a: Power, b: Power, factor: float) -> Power:
    """a + factor * b"""
    total = {key: a.get(key, 0.0) + factor * b.get(key, 0.0) for key in a | b}
    return {key: x for key, x in total.items() if abs(x) > 1e-6}


class _Analysis:
    """Solves the linear equations among the powers as it meets them."""

    def __init__(self) -> None:
        self.has_timed_base = False  # As c**t has. No power of time describes c, or its logarithm.
        self._count = 0
        self._solved: dict[int, Power] = {}

    def unknown(self) -> Power:
        self._count += 1
        return {self._count: 1.0}

    def reduced(self, power: Power) -> Power:
        for key, equation in self._solved.items():
            if key in power:
                power = _combined(power, equation, -power[key] / equation[key])
        return power

    def equate(self, a: Power, b: Power) -> bool:
        """Whether they can be equal. If so, they are from now on."""
        gap = self.reduced(_combined(a, b, -1))
        if any(gap):
            self._solved[max(gap)] = gap
        return any(gap) or not gap

    def _constant(self, value: object) -> _Quantity:
        if not isinstance(value, float | int | np.generic | np.ndarray) or np.ndim(value):
            return _Quantity(self.unknown())
        number = float(value)
        is_pure = 1 / _LARGEST_PURE_NUMBER <= abs(number) <= _LARGEST_PURE_NUMBER
        return _Quantity({} if is_pure else self.unknown(), number=number)

    def run(self, closed: ClosedJaxpr, inputs: Sequence[_Quantity]) -> list[_Quantity]:
        names = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        known = dict(zip(names, [*map(self._constant, closed.consts), *inputs], strict=True))

        def read(x: Var | Literal) -> _Quantity:
            return self._constant(np.asarray(x.val)) if isinstance(x, Literal) else known[x]

        for eqn in closed.eqns:
            if eqn.primitive.name in ("jit", "custom_jvp_call"):
                body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                results = self.run(body, [read(x) for x in eqn.invars])
            else:
                floats = [read(x) for x in eqn.invars if is_float(x.aval)]
                results = [self._apply(eqn, floats) for _ in eqn.outvars]
            known |= zip(eqn.outvars, results, strict=True)
        return [read(x) for x in closed.jaxpr.outvars]

    def _is_ratio(self, x: _Quantity) -> bool:
        """Whether it is a pure number, as t / scale can be. A parameter alone shows nothing."""
        return self.equate(x.power, {}) if x.of_argument else not self.reduced(x.power)

    def _apply(self, eqn: JaxprEqn, inputs: Sequence[_Quantity]) -> _Quantity:
        name, of_argument = eqn.primitive.name, any(x.of_argument for x in inputs)
        may_be_log = any(x.may_be_log for x in inputs)
        if not inputs:
            return _Quantity(self.unknown())
        first, last = inputs[0], inputs[-1]
        exponent = last.number if name == "pow" else eqn.params.get("y", _EXPONENTS.get(name))
        power = self.unknown()
        if name in _KEEPING:
            return first
        if name in _ALIKE:
            # The first that is not a constant decides, as in `t - 1`.
            power = min(inputs, key=lambda x: x.number is not None).power
            for x in inputs:
                self.equate(x.power, power)
            if first.raised and last.raised and first.raised[1] is last.raised[1]:  # s**k + t**k
                self.equate(first.raised[0].power, last.raised[0].power)
        elif name in ("mul", "div"):
            power = _combined(first.power, last.power, 1 if name == "mul" else -1)
        elif exponent is not None:
            power = _combined({}, first.power, exponent)
        elif name == "pow":
            self.has_timed_base |= not self.equate(last.power, {})
            power = {} if self._is_ratio(first) else power
        elif name == "log":
            power, may_be_log = {}, not self._is_ratio(first)
        elif name in _EXPONENTIALS | _OF_PURE_NUMBERS:
            for x in inputs:
                self.equate(x.power, {})
            power = power if may_be_log and name in _EXPONENTIALS else {}
            may_be_log = False
        raised = (first, last) if name == "pow" else None
        return _Quantity(power, may_be_log, of_argument, raised=raised)


def powers_of_time(
    closed: ClosedJaxpr, is_signed: Sequence[bool], argument: int, result: int
) -> list[float | None]:
    """Of each parameter, or None where the formula does not tell.

    Its inputs are the parameters, and then an argument. That and the result have these powers.
    """
    analysis = _Analysis()
    parameters = [_Quantity(analysis.unknown(), may_be_log=x) for x in is_signed]
    variable = _Quantity(_combined({}, {0: 1.0}, argument), of_argument=True)
    (found,) = analysis.run(closed, [*parameters, variable])
    if analysis.has_timed_base or not analysis.equate(found.power, {0: result}):
        return [None] * len(parameters)
    powers = (analysis.reduced(x.power) for x in parameters)
    return [None if any(power) else round(power.get(0, 0.0), 3) for power in powers]
