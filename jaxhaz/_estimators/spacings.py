"""The maximum product of spacings (Cheng and Amin 1983; Ranneby 1984)."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from .._data.columns import Columns, Fault
from .._data.lifetimes import Data
from .._data.risk import first_entry, in_order, previous
from .._families.altered import Shifted
from .._likelihood.rows import Rows
from .._model.base import M
from .._model.parameters import Family, Parametric
from .._results.fit import Fit
from .._search.likelihood import Likelihood
from .._search.objective import Sizes, Targets
from .._search.problem import Fixed, attempt
from .run import estimate


def _gaps(columns: Columns, shares_first: bool) -> Columns:
    """From rows in order. A spacing is the likelihood of a failure since the one before."""
    time, weight, entry = columns.lower, columns.filled("weight"), columns.filled("entry")
    failed = columns.event & (weight > 0)
    first = first_entry(columns)
    latest = lax.cummax(jnp.where(failed, jnp.arange(len(time)), -1))
    reached = jnp.where(latest < 0, first, time[latest])
    before = jnp.where(failed, previous(reached, first), time)
    # At a weight of 1, `minimum` would give half the derivative, and so half of each influence.
    gap = jnp.where(failed & (weight > 1), 1, weight)
    if shares_first:  # A density there would be unbounded as an origin nears the first failure.
        is_first = failed & (time == time[jnp.argmax(failed)])
        before, gap = jnp.where(is_first, first, before), jnp.where(is_first, weight, gap)
    # Each row's gap, then the rest of its units as ties, then the gap after the last failure.
    return Columns(
        lower=jnp.concatenate([before, time, reached[-1:]]),
        event=jnp.concatenate([failed, failed, jnp.zeros(1, bool)]),
        upper=jnp.concatenate([time, time, reached[-1:]]),
        entry=None if columns.entry is None else jnp.concatenate([entry, entry, first[None]]),
        weight=jnp.concatenate([gap, weight - gap, failed.any(keepdims=True).astype(time.dtype)]),
    )


@dataclasses.dataclass(frozen=True)
class Spacings(Likelihood[Parametric]):
    name = "maximum product of spacings"
    wald = separable = False
    honours = frozenset()

    def order(self, columns: Columns) -> Columns:
        return in_order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        if columns.upper is not None:
            inexact = (
                columns.event & (columns.upper > columns.lower) & (columns.filled("weight") > 0)
            )
            yield inexact, "A failure is known only within an interval", "Use jh.fit.", None

    def prepare(self, blank: Parametric, columns: Columns, targets: Targets) -> Rows:
        return super().prepare(blank, _gaps(columns, isinstance(blank, Shifted)), targets)

    def sizes(self, rows: Rows) -> Sizes:
        return super().sizes(rows)._replace(evidence=self.sketch(rows).failed.sum(-1))

    def steps(self, partial: Parametric, rows: Rows) -> Sequence[Parametric]:
        return []


def fit_spacings(
    family: Family[M], data: Data, *, fixed: Fixed = None, dtype: DTypeLike | None = None
) -> Fit[M]:
    """Maximise the sum of log(F(tᵢ) - F(tᵢ₋₁)) over the n + 1 gaps between ordered failures.

    It answers where the likelihood is unbounded, as for `Shifted(jh.Weibull)` with a shape below 1.
    A tie takes the density in place of its empty gap; but under `Shifted`, tied first failures
    share theirs. A unit still running adds log S, and each unit's term is conditional on its entry.
    For errors use `jh.bootstrap`.

    Args:
        family: A family, or a model to start from.
        data: Exact and right-censored times, with any late entry.
        fixed: Parameters to hold at given values.
        dtype: The precision, as in `jh.fit`.

    Examples:
        >>> lives = [12, 21, 26, 27, 29, 29, 48, 57, 59, 70, 74, 153, 326, 386, 502]
        >>> print(f"{jh.fit_spacings(jh.Shifted(jh.Weibull), lives).params['origin']:.1f}")
        10.3
    """
    return estimate(attempt(Spacings(), family, data, fixed, dtype=dtype))
