"""Splines and polynomials of a covariate. What each learns from the data is a tuple of numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .._numerics.precision import namespace
from .._numerics.types import Array

State = tuple[float, ...]
_MOST_COLUMNS = 100


class Basis(NamedTuple):
    learn: Callable[
        ..., tuple[State, int]
    ]  # From values and options: the state, and how many columns.
    column: Callable[[Array, State, int], Array]


def _count(name: str, value: object, least: int) -> int:
    if not isinstance(value, int) or not least <= value <= _MOST_COLUMNS:
        raise DataError(f"`{name}` must be a whole number from {least} to {_MOST_COLUMNS}.")
    return value


def _rising(knots: Array) -> State:
    if not (np.diff(knots) > 0).all():
        raise DataError("A spline's knots must differ and lie within the data. Use a smaller `df`.")
    return tuple(np.asarray(knots, float).tolist())


def _learn_bs(
    x: np.ndarray, df: int | None = None, knots: State | None = None, degree: int = 3
) -> tuple[State, int]:
    """As in R: the inner knots are at quantiles, and the first B-spline is left out."""
    degree = _count("degree", degree, 1)
    inner = 0 if df is None else _count("df", df, degree) - degree
    places = np.quantile(x, np.linspace(0, 1, inner + 2)[1:-1]) if knots is None else sorted(knots)
    return (degree, *_rising(np.r_[x.min(), places, x.max()])), len(places) + degree


def _bs(x: Array, state: State, column: int) -> Array:
    """By de Boor's recursion. Beyond the data, the first and last pieces go on."""
    degree, inner = int(state[0]), state[1:]
    knots = (inner[0],) * degree + inner + (inner[-1],) * degree

    def spline(i: int, order: int) -> Array:
        low, high = knots[i], knots[i + order + 1]
        if low == high:
            return 0 * x
        if not order:
            return ((x >= low) | (low == inner[0])) * ((x < high) | (high == inner[-1])) + 0 * x
        rise = (x - low) / ((knots[i + order] - low) or 1) * spline(i, order - 1)
        return rise + (high - x) / ((high - knots[i + 1]) or 1) * spline(i + 1, order - 1)

    if degree > 5:
        raise DataError("A spline's `degree` may be at most 5.")
    return spline(column + 1, degree)


def _learn_cr(x: np.ndarray, df: int, constraints: str | None = None) -> tuple[State, int]:
    """`df` counts the constant, which is left out, unless the spline is centred."""
    count = _count("df", df, 2) + (constraints == "center")
    return _rising(np.quantile(np.unique(x), np.linspace(0, 1, count))), count - 1


def _cr(x: Array, state: State, column: int) -> Array:
    """The natural cubic spline that is 1 at one knot and 0 at the others."""
    knots, xp = (np.array(state) - state[0]) / (state[-1] - state[0]), namespace(x)

    def powers(u: Array) -> list[Array]:
        cubes = [namespace(u).maximum(u - k, 0) ** 3 for k in knots.tolist()]
        slopes = [
            (cube - cubes[-1]) / (1 - k)
            for cube, k in zip(cubes, knots[:-1].tolist(), strict=False)
        ]
        return [1 + 0 * u, u, *(slope - slopes[-1] for slope in slopes[:-1])]

    weights = np.linalg.inv(np.stack(powers(knots), 1))[:, column + 1]
    return xp.stack(powers((x - state[0]) / (state[-1] - state[0])), -1) @ weights.astype(x.dtype)


def _learn_poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> tuple[State, int]:
    """The three-term recurrence of the polynomials that are orthonormal on the data."""
    if _count("degree", degree, 1) >= len(np.unique(x)):
        raise DataError(f"A polynomial of degree {degree} needs more distinct values.")
    state, before, last = [math.sqrt(len(x))], 0 * x, np.full(len(x), len(x) ** -0.5)
    for _ in range(degree):
        centre = x @ last**2
        following = (x - centre) * last - state[-1] * before
        state += [float(centre), float(np.linalg.norm(following))]
        before, last = last, following / state[-1]
    return () if raw else tuple(state), degree


def _poly(x: Array, state: State, column: int) -> Array:
    if not state:
        return x ** (column + 1)
    before, last = 0 * x, 0 * x + 1 / state[0]
    for k in range(column + 1):
        norm, centre, following = state[2 * k : 2 * k + 3]
        before, last = last, ((x - centre) * last - norm * before) / following
    return last


BASES = {
    "bs": Basis(_learn_bs, _bs),
    "cr": Basis(_learn_cr, _cr),
    "poly": Basis(_learn_poly, _poly),
}
