"""The value, gradient and Hessian of a sum of terms, by autodiff."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .forms import Form, form
from .sums import LONGEST_LOOP, total_of_costly, total_of_values, totals
from .tracing import Flattened, flattened, primitives_in, type_of
from .types import Array, Arrays, Pair

Vector = Sequence[Array] | Array
Terms = Callable[[Vector], Array]
_MOST_PAIRED = 8
MOST_UNROLLED = 6  # Parameters, up to which code for each pair of them can be quick to compile.


class Quadratic(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


class Jet(NamedTuple):
    """Parameters, with the first two derivatives of each in its own coordinate.

    Derivatives are taken in the coordinates, where they cannot overflow as those in a tiny or huge
    parameter would.
    """

    value: Array
    slope: Array
    curve: Array

    @classmethod
    def of(cls, value: Array) -> "Jet":
        """Its own coordinate."""
        return cls(value, jnp.ones_like(value), jnp.zeros_like(value))

    def each(self) -> list["Jet"]:
        return list(map(Jet, *map(jnp.unstack, self)))


def _places(size: int) -> np.ndarray:
    """Of each entry of a symmetric matrix, in its upper triangle."""
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return place


def term_derivatives(f: Terms, jets: Sequence[Jet], reduce: Callable[[Array], Array]) -> Quadratic:
    """Derivatives of an elementwise f in each of its arguments, on leading axes. They are
    reduced, and the value is not.

    One nested `jvp` for each pair of arguments is half the work of `jax.hessian`, and forward
    mode lets no NaN through a `where`.
    """
    values, slopes, curves = map(list, zip(*jets, strict=True))
    size, f = len(jets), flattened(f, values)
    rows, columns = np.triu_indices(size)

    def only(places: np.ndarray, parts: list[Array]) -> list[Array]:
        """For each pair, the part in its place and zeros for the rest."""
        return [
            (places == k).reshape(-1, *(1,) * x.ndim).astype(x.dtype) * x[None]
            for k, x in enumerate(parts)
        ]

    def first(values: list[Array], moves: list[Array]) -> Arrays:
        return jax.jvp(f, (values,), (moves,))

    def pair(inner: list[Array], outer: list[Array], bends: list[Array]) -> Arrays:
        (value, slope), (_, curve) = jax.jvp(first, (values, inner), (outer, bends))
        return value, slope, reduce(curve)

    bends = only(np.where(rows == columns, rows, -1), curves)
    value, gradient, second = jax.vmap(pair, out_axes=(None, 0, 0))(
        only(columns, slopes), only(rows, slopes), bends
    )
    # The first `size` pairs hold each argument's slope once.
    return Quadratic(value, jax.vmap(reduce)(gradient[:size]), second[_places(size)])


def _unrolled(f: Terms, jets: Sequence[Jet]) -> Quadratic:
    """Each pair has code of its own, with nothing for the operations that it does not reach."""
    size, values = len(jets), [jet.value for jet in jets]

    def first(i: int, values: list[Array], move: Array) -> Pair:
        return jax.jvp(lambda x: f([*values[:i], x, *values[i + 1 :]]), (values[i],), (move,))

    def pair(i: int, j: int) -> tuple[Pair, Pair]:
        def moved(x: Array, move: Array) -> Pair:
            return first(i, [*values[:j], x, *values[j + 1 :]], move)

        value, slope, curve = jets[j]
        if i == j:  # Only along its own coordinate does a slope change.
            return jax.jvp(moved, (value, slope), (slope, curve))
        return jax.jvp(lambda x: moved(x, jets[i].slope), (value,), (slope,))

    slopes, curves = {}, []
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        (value, slopes[i]), (_, curve) = pair(i, j)
        curves.append(curve)
    value, *rest = totals(value, *slopes.values(), *curves)
    return Quadratic(value, jnp.stack(rest[:size]), jnp.stack(rest[size:])[_places(size)])


def _is_short(f: Flattened) -> bool:
    """Whether unrolling repays its compiling. With more parameters it saves more."""
    operations = [name for eqn in f.jaxpr.eqns for name in primitives_in(eqn)]
    parameters = len(f.jaxpr.invars)
    return (
        parameters <= MOST_UNROLLED
        and len(operations) <= 20 + 30 * parameters
        and type_of(f.jaxpr.outvars[0]).size <= LONGEST_LOOP
    )


def _forward_over_reverse(f: Terms, jet: Jet) -> Quadratic:
    """The pairs grow as the square of the count, and passes over the gradient only as the count."""

    def total(step: Array) -> Array:
        return f(jet.value + step * (jet.slope + step * jet.curve / 2)).sum()

    def gradient(step: Array) -> tuple[Array, Pair]:
        value, slopes = jax.value_and_grad(total)(step)
        return slopes, (value, slopes)

    hessian, (value, slopes) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(jet.value))
    return Quadratic(value, slopes, hessian)


def sum_derivatives(f: Terms, jet: Jet) -> Quadratic:
    """Derivatives of the sum of f's terms, where f takes a vector of scalars."""
    if len(jet.value) > _MOST_PAIRED:
        return _forward_over_reverse(f, jet)
    jets = jet.each()
    flat = flattened(f, [x.value for x in jets])
    if form.value == Form.UNROLLED and _is_short(flat):
        return _unrolled(flat, jets)
    found = term_derivatives(flat, jets, total_of_costly)
    return found._replace(value=total_of_values(found.value))
