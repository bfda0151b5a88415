"""What every nonparametric estimate offers, and how one is run."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns, Fault
from .._data.kernel import Kernel, X, Y
from .._data.lifetimes import Data, as_lifetimes
from .._data.risk import first_entry, in_order
from .._data.status import Status, as_status
from .._data.wrapper import run
from .._errors import FitError, warn
from .._numerics.bands import over_batch
from .._numerics.precision import as_real, evaluate, is_float, is_traced
from .._numerics.types import Array, Index, Number, T, Values


class Estimated(eqx.Module):
    """An estimate from one data set or a batch. Results have the batch's axes, then t's.

    It is NaN at ages about which the data say nothing.
    """

    _status: Array

    @property
    def status(self) -> Status | Array:
        """A `Status`, or an array of their codes."""
        return as_status(self._status)

    @property
    def ok(self) -> Array:
        """Whether there is an estimate."""
        return self._status == int(Status.CONVERGED)

    def _call(self, method: Callable[..., T], t: Values, *args: Number) -> T:
        return cast(T, evaluate(_apply, self, as_real(t), args, method=method.__name__))

    def __getitem__(self, index: Index) -> Self:
        """Members of a batch."""
        shape = np.shape(self._status)
        if not shape:
            raise TypeError("A single estimate has no members.")
        places = np.unravel_index(np.arange(np.prod(shape)).reshape(shape)[index], shape)
        return jax.tree.map(lambda x: x[places], self)

    def __repr__(self) -> str:
        shape = np.shape(self._status)
        return f"<{type(self).__name__}{f' of batch shape {shape}' if shape else ''}>"


E = TypeVar("E", bound=Estimated)


class Curve(Estimated):
    """The law of a lifetime. With late entry, survival is conditional on the first entry age."""

    if TYPE_CHECKING:

        @property
        def _end(self) -> Array: ...

    def _hazard(self, t: Array) -> Array:
        raise NotImplementedError

    def _cumulative(self, t: Array) -> Array:
        raise NotImplementedError

    def _survival(self, t: Array) -> Array:
        return jnp.exp(-self._cumulative(t))

    def hazard(self, t: Values) -> Array:
        """The failure rate at each age."""
        return self._call(self._hazard, t)

    def cumulative_hazard(self, t: Values) -> Array:
        """The hazard integrated up to each age."""
        return self._call(self._cumulative, t)

    def survival(self, t: Values) -> Array:
        """The share that outlives each age."""
        return self._call(self._survival, t)


@functools.partial(jax.jit, static_argnames="method")
def _apply(curve: Estimated, t: Array, args: tuple[Array, ...], method: str) -> object:
    def member(curve: Estimated) -> object:
        result = getattr(curve, method)(t, *args)
        return jax.tree.map(lambda x: jnp.where(curve.ok & (t == t), x, jnp.nan), result)

    return over_batch(member, curve._status.shape)(curve)


def last_age_seen(curve: Curve) -> Array:
    return curve._end


def span(columns: Columns, time: Array) -> tuple[Array, Array]:
    """The first and the last age under observation, of rows in order."""
    if columns.weight is None and columns.entry is None:
        return jnp.zeros_like(time[-1]), time[-1]
    present = columns.filled("weight") > 0
    return first_entry(columns), jnp.max(jnp.where(present, time, 0.0))


@dataclasses.dataclass(frozen=True)
class InOrder(Kernel[X, Y]):
    """By default, an estimator of exact and right-censored times that wants them in order."""

    def prepare(self, columns: Columns) -> Columns:
        return in_order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        if columns.upper is not None:
            inexact = columns.event & (columns.upper > columns.lower)
            remedy = "Use jh.turnbull, or jh.grid_hazard for grouped counts and life tables."
            present = columns.filled("weight") > 0
            yield inexact & present, "A failure is known only within an interval", remedy, None


@dataclasses.dataclass(frozen=True)
class CurveKernel(InOrder[X, E]):
    def estimate(self, columns: Columns, extras: X) -> E:
        raise NotImplementedError

    def __call__(self, columns: Columns, extras: X) -> E:
        curve, valid = self.estimate(columns, extras), self.accepts(columns)
        status = jnp.where(valid, curve._status, Status.INVALID_DATA).astype(jnp.int32)
        curve = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan) if is_float(x) else x, curve)
        return eqx.tree_at(lambda curve: curve._status, curve, status)


def estimated(kernel: CurveKernel[X, E], data: Data, extras: X, failure: str = "") -> E:
    """Run a kernel, and report as `jh.fit` does if it can fail in the way described."""
    curve = run(kernel, as_lifetimes(data), extras)
    if is_traced(curve) or np.all(curve.ok):
        return curve
    if not np.ndim(curve.ok):
        raise FitError(failure)
    count = f"{np.sum(~curve.ok)} of {curve.ok.size} estimates are NaN: see `.ok`. "
    warn(count + failure)
    return curve
