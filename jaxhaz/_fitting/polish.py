"""Starts so sharp that one pass of the solver verifies them."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from .._model.log_linear import LogLinear
from .._numerics.derivatives import sum_derivatives
from .._numerics.precision import Array
from .._numerics.special import log, log1mexp
from .likelihood import Point, Rows

_MAX_STEPS = 6
_SETTLED = 4e-4  # A Newton step whose square is lost in single precision.


def polished(start: LogLinear, rows: Rows) -> LogLinear:
    """The likelihood is concave in the coefficients of the line, so bare Newton steps in single
    precision settle them at a fraction of the solver's cost. If they do not, the start stands."""
    slope, centre = start._line()

    def single(x: Array, used: Array) -> Array:
        return jnp.where(used, x, 0.0).astype(jnp.float32)

    def standardised(point: Point) -> tuple[Array, Array]:
        x = (slope * (point.age.log - centre)).astype(jnp.float32)
        return x, single(rows.weight, point.used)

    (lower, seen), exact = standardised(rows.lower), single(rows.weight, rows.exact)
    upper, entry = (point and standardised(point) for point in (rows.upper, rows.entry))

    def terms(u: Sequence[Array]) -> Array:
        """The likelihood without its guards, which would cost more than all the rest."""
        a, b = u
        at = start._standard(a * lower + b)
        result = exact * (at.log_hazard + log(a)) - seen * at.cumulative
        if upper:
            rise = start._standard(a * upper[0] + b).cumulative - jnp.sign(seen) * at.cumulative
            result += upper[1] * log1mexp(rise + (upper[1] == 0) * 1e30)
        return result + entry[1] * start._standard(a * entry[0] + b).cumulative if entry else result

    def step(state: Array) -> Array:
        count, a, b, _ = state
        _, (by_a, by_b), ((aa, ab), (_, bb)) = sum_derivatives(terms, [a, b])
        step_a = (ab / bb * by_b - by_a) / (aa - ab / bb * ab)
        step_b = -(by_b + ab * step_a) / bb
        size = jnp.maximum(2 * jnp.abs(step_a) / a, jnp.abs(step_b) / 2)
        share = 1 / jnp.maximum(size, 1)
        return count + 1, a + share * step_a, b + share * step_b, size

    one = jnp.float32(1)
    _, a, b, size = lax.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & (state[-1] > _SETTLED), step, (0, one, 0 * one, one)
    )
    a, b = jnp.where(size < 0.01, a, 1.0), jnp.where(size < 0.01, b, 0.0)
    return start._on_line(slope * a, centre - b / (slope * a))
