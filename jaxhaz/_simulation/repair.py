"""Failure histories of systems that are repaired."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._data.lifetimes import Lifetimes, lifetimes_of, verified
from .._errors import need_kind, warn, whole_number
from .._model.base import Model
from .._model.contract import Trait, age_kept, has
from .._model.draws import exponentials
from .._model.values import broadcast
from .._numerics.bands import Estimate, Side, critical_value, linear
from .._numerics.precision import as_real, evaluate, is_traced, known_values, may_be_positive
from .._numerics.programs import jit
from .._numerics.types import Array, Pair, Values
from .._numerics.uniform import need_key
from .drawing import law_of

_AGE_KEPT = {"renewal": 0.0, "minimal": 1.0}


class Histories(eqx.Module):
    """The failures of simulated systems: what `jh.simulate_repairs` gives.

    Systems are on the first axis, then the parameters' axes, then each system's failures in turn. A
    summary is NaN at a time past the horizon, or past the end of a history that was cut off.

    Args:
        failures: When each failure came; inf if after the horizon.
        restorations: When each repair ended.
        horizon: The time up to which the systems were followed.
    """

    failures: Array
    restorations: Array
    horizon: Array

    @property
    def cut_off(self) -> Array:
        """Which systems used every place before the horizon, and so may have failed again."""
        return self.restorations[..., -1] <= self.horizon

    def lifetimes(self) -> Lifetimes:
        """As `Lifetimes.repairs`, in running time. Estimators take histories as they are, too."""
        columns = evaluate(_runs, self)
        if is_traced(columns):
            return lifetimes_of(columns)
        # Rows that no data set uses are dropped.
        rows = np.flatnonzero(
            np.asarray(columns.weight).reshape(-1, columns.lower.shape[-1]).any(0)
        )
        return verified(lifetimes_of(jax.tree.map(lambda x: np.asarray(x)[..., rows], columns)))

    def mean_failures(self, t: Values, level: float = 0.95, *, side: Side = "both") -> Estimate:
        """The mean number of failures by each time, with its Monte Carlo error."""
        return evaluate(_summarise, self, as_real(t), critical_value(level, side), count=True)

    def availability(self, t: Values, level: float = 0.95, *, side: Side = "both") -> Estimate:
        """The share of systems that are working at each time."""
        return evaluate(_summarise, self, as_real(t), critical_value(level, side), count=False)


@jit
def _runs(histories: Histories) -> Columns:
    """A history that was cut off ends at its last failure."""
    failures, restorations, horizon = histories.failures, histories.restorations, histories.horizon
    horizon = horizon[..., None]
    happened = failures < jnp.inf
    stops = jnp.concatenate([jnp.minimum(failures, horizon), jnp.zeros_like(failures[..., :1])], -1)
    starts = jnp.concatenate([jnp.zeros_like(failures[..., :1]), restorations], -1)
    length = jnp.maximum(stops - jnp.minimum(starts, horizon), 0)
    age = lax.cummax(jnp.cumsum(length, -1), length.ndim - 1)
    entry = jnp.concatenate([jnp.zeros_like(age[..., :1]), age[..., :-1]], -1)
    event = jnp.concatenate([happened, jnp.zeros_like(happened[..., :1])], -1)
    present = jnp.concatenate([jnp.ones_like(happened[..., :1]), happened], -1)
    system = lax.broadcasted_iota(age.dtype, age.shape, 0)
    columns = Columns(age, event, entry=entry, weight=present.astype(age.dtype), system=system)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), columns)


@jit
def _summarise(histories: Histories, t: Array, z: Array, count: bool) -> Estimate:
    def at(t: Array) -> Estimate:
        failed = (histories.failures <= t).sum(-1)
        values = (failed if count else failed == (histories.restorations <= t).sum(-1)).astype(
            t.dtype
        )
        known = ((histories.restorations[..., -1] > t) & (t <= histories.horizon)).all(0)
        mean = jnp.where(known, values.mean(0), jnp.nan)
        return linear(
            mean, jnp.where(known, values.std(0, ddof=1) / len(values) ** 0.5, jnp.nan), z
        )

    found = lax.map(at, t.ravel())
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + t.shape), found)


@jit
def _histories(
    model: Model,
    downtime: Model | None,
    key: Array,
    horizon: Array,
    kept: Array,
    systems: int,
    places: int,
) -> Histories:
    like = broadcast(model, kept if downtime is None else broadcast(downtime, kept))
    zeros = jnp.zeros((systems, *like.shape), like.dtype)
    sizes = zip(horizon.shape[::-1], zeros.shape[::-1], strict=False)
    if horizon.ndim > zeros.ndim or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(
            f"`horizon` has the shape {horizon.shape}. Give one time, or an array that broadcasts "
            f"to {zeros.shape}: the systems, and then the parameters' axes."
        )

    def cycle(state: Pair, place: Array) -> tuple[Pair, Pair]:
        clock, age = state
        e = exponentials(jax.random.fold_in(key, place), (2, *zeros.shape), zeros.dtype, "plain", 0)
        reached = model.from_exponential(model.cumulative_hazard(age) + e[0])
        run = jnp.maximum(reached - age, 0)
        failure = clock + run
        restored = failure if downtime is None else failure + downtime.from_exponential(e[1])
        going = ~(failure > horizon)
        state = jnp.where(going, restored, jnp.inf), age + kept * jnp.where(going, run, 0.0)
        return state, (jnp.where(going, failure, jnp.inf), state[0])

    new: Pair = zeros, zeros
    _, times = lax.scan(cycle, new, jnp.arange(places))
    return Histories(*(jnp.moveaxis(x, 0, -1) for x in times), horizon)  # type: ignore[call-arg]


def simulate_repairs(
    model: Model,
    key: jax.Array,
    horizon: Values,
    systems: int = 1000,
    *,
    repair: Literal["renewal", "minimal"] | Values | None = None,
    downtime: Model | None = None,
    max_failures: int = 64,
) -> Histories:
    """Follow systems that are repaired at each failure.

    In float32, a very short run can round to nothing. So enable float64 to fit `Repaired` to the
    histories of a law with many early failures.

    Args:
        model: The law of the first failure.
        key: A JAX random key.
        horizon: The time up to which they are followed, or one for each system.
        systems: How many.
        repair: "renewal" (as good as new), "minimal" (as bad as old), or the share of each run that
            stays on the system's virtual age (Kijima's first model). By default it is renewal, or
            the `repair` of a `Repaired` model.
        downtime: The model of the time that a repair takes, during which the system does not age.
        max_failures: The most that one history can hold.
    """
    need_key(key)
    model = law_of(model, None)
    if repair is None:
        repair = age_kept(model) if has(model, Trait.REPAIRS) else "renewal"
    kept = as_real(_AGE_KEPT.get(repair, np.nan) if isinstance(repair, str) else repair)
    if not may_be_positive(kept, or_zero=True) or (known_values(kept) > 1).any():
        raise ValueError(f'`repair` is "renewal", "minimal" or between 0 and 1, not {repair!r}.')
    horizon = as_real(horizon)
    if not (known_values(horizon) >= 0).all():
        raise ValueError(f"`horizon` is a time of 0 or more, not {horizon}.")
    if downtime is not None:
        need_kind(downtime, Model, "a model as the `downtime`, such as jh.LogNormal(1.0, 0.1)")
        downtime = law_of(downtime, None)
    systems = whole_number("systems", systems, least=0)
    places = whole_number("max_failures", max_failures)
    histories = evaluate(
        _histories, model, downtime, key, horizon, kept, systems=systems, places=places
    )
    if not is_traced(histories) and (cut := int(histories.cut_off.sum())):
        warn(
            f"{cut} histories were cut off before the horizon: see `.cut_off`. "
            f"Raise `max_failures` above {max_failures}.",
            UserWarning,
        )
    return histories
