import jax.numpy as jnp
import numpy as np

from .._numerics.types import Array
from .curve import Curve


class StepHazard(Curve):
    """A hazard that is constant between knots."""

    _knots: Array
    _rates: Array  # Before the first knot, between each two, and after the last.
    _turn: Array  # Up to this age a step includes its right end; after it, its left.
    _start: Array
    _end: Array
    _first_jump: Array  # In H, for failures at the very start. Their cell has no width.

    def _hazard(self, t: Array) -> Array:
        left, right = (jnp.searchsorted(self._knots, t, side) for side in ("left", "right"))
        last = jnp.searchsorted(self._knots, self._end)
        rate = self._rates[jnp.where(t <= self._turn, left, right)]
        rate = jnp.where((t == self._end) & jnp.isnan(rate), self._rates[last], rate)
        unseen = (t < self._start) & (rate != 0)
        return jnp.where(t < 0, 0.0, jnp.where(unseen, jnp.nan, rate))

    def _cumulative(self, t: Array) -> Array:
        def area(rate: Array, width: Array) -> Array:
            return jnp.where((width > 0) & (rate != 0), rate * width, 0.0)

        edges = jnp.maximum(jnp.append(self._start, self._knots), self._start)
        whole = jnp.append(0.0, jnp.cumsum(area(self._rates[:-1], jnp.diff(edges))))
        # Once nothing survives, what the data leave open no longer matters.
        whole = jnp.where(jnp.cumsum(whole == jnp.inf) > 0, jnp.inf, whole)
        cell = jnp.searchsorted(self._knots, t, "right")
        rest = area(self._rates[cell], t - edges[cell])
        certain = (whole[cell] == jnp.inf) | ((t >= self._end) & (self._rates[cell] == jnp.inf))
        jump = jnp.where(t >= self._start, self._first_jump, 0.0)
        return jnp.where(certain, jnp.inf, jump + whole[cell] + rest)

    def steps(self) -> tuple[Array, Array]:
        """The ages at which a single estimate changes, from the start of observation to its end,
        and the hazard between each two."""
        if np.ndim(self._status):
            raise TypeError("Steps differ in number across a batch: take `estimate[i].steps()`.")
        ages = np.unique(np.clip([self._start, *self._knots], self._start, self._end))
        rates = np.asarray(self._rates)[np.searchsorted(self._knots, ages[:-1], "right")]
        changes = ~np.isclose(rates, np.append(np.inf, rates)[:-1], 1e-12, 0, equal_nan=True)
        changes[:1] = True
        return ages[np.append(changes, True)], rates[changes]
