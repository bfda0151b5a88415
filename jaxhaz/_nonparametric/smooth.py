"""A kernel-smoothed hazard: failures over time on test, fitted by a local line."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from .._data.columns import Columns
from .._data.lifetimes import Data
from .._data.risk import Risk, time_on_test
from .._data.rounding import Rounding, noise_of
from .._data.status import Status
from .._numerics.precision import as_real, epsilon, may_be_positive
from .._numerics.types import Array, Values
from .curve import Curve, CurveKernel, estimated, span

# So many hold equal numbers of failures. Half as many are of equal width, and half as many widen
# geometrically, so that no wide cell takes the rate of a burst of early failures beside it.
_CELLS = 128


class SmoothHazard(Curve):
    """A kernel-smoothed hazard."""

    bandwidth: Array
    """The standard deviation of the Gaussian kernel."""
    _ages: Array
    _rates: Array

    @property
    def _end(self) -> Array:
        return self._ages[..., -1]

    def _hazard(self, t: Array) -> Array:
        return jnp.where(t < 0, 0.0, jnp.interp(t, self._ages, self._rates, jnp.nan, jnp.nan))

    def _cumulative(self, t: Array) -> Array:
        areas = jnp.diff(self._ages) * (self._rates[1:] + self._rates[:-1]) / 2
        cell = jnp.maximum(jnp.searchsorted(self._ages, t, "right") - 1, 0)
        rest = (t - self._ages[cell]) * (self._rates[cell] + self._hazard(t)) / 2
        return jnp.where(t <= self._ages[0], 0.0, jnp.append(0.0, jnp.cumsum(areas))[cell] + rest)


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _weights(at: Array, edges: Array, exposure: Array, bandwidth: Array) -> tuple[Array, Array]:
    """What a failure in each cell adds to the local constant and to the local line at each age.

    The line has no bias at a boundary (Nielsen and Tanggaard 2001).
    """
    distance = (_centres(edges)[None, :] - at[:, None]) / bandwidth
    # A cell may be wider than the kernel, so the variance within it adds to the kernel's.
    widening = 1 + (jnp.diff(edges) / bandwidth)[None, :] ** 2 / 12
    exponent = jnp.where(exposure > 0, (distance**2 / widening + jnp.log(widening)) / 2, jnp.inf)
    kernel = jnp.exp(exponent.min(1, keepdims=True) - exponent)
    constant = kernel / (kernel * exposure).sum(1, keepdims=True)
    mean = (constant * exposure * distance).sum(1, keepdims=True)
    variance = (constant * exposure * (distance - mean) ** 2).sum(1, keepdims=True)
    return constant, constant * (1 - mean * (distance - mean) / (variance + 1e-6))


def _positive(constant: Array, line: Array) -> Array:
    """The line, bent so as to stay above 0 (Jones and Foster 1996)."""
    ratio = line / jnp.where(constant > 0, constant, 1.0)
    return jnp.where(ratio < 1, jnp.maximum(constant, 0) * jnp.exp(jnp.minimum(ratio, 1) - 1), line)


def _least_bandwidth(risk: Risk, quantiles: Array, whole_span: Array) -> Array:
    """Ties would drive cross-validation to 0. So it stops at a fraction of the usual rule, and
    before the kernel is so narrow that it shows the steps to which the ages were rounded."""
    spread = quantiles[3 * _CELLS // 4] - quantiles[_CELLS // 4]
    spread = jnp.where(spread > noise_of(spread) * whole_span, spread, whole_span / 30)
    usual = spread * jnp.maximum(risk.failed.sum(), 1) ** -0.2
    return jnp.maximum(0.3 * usual, 0.6 * Rounding.of(risk.time, risk.failed).step)


@dataclasses.dataclass(frozen=True)
class _Smooth(CurveKernel[Array | None, SmoothHazard]):
    def estimate(self, columns: Columns, extras: Array | None) -> SmoothHazard:
        risk = Risk.of(columns)
        (start, end), seen = span(columns, risk.time), jnp.cumsum(risk.failed)
        even = jnp.linspace(0, 1, _CELLS + 1, dtype=seen.dtype)
        ranked = risk.time[jnp.searchsorted(seen, even[1:-1] * seen[-1])]
        nearest = jnp.clip((ranked[0] - start) / (end - start), 1e-6, 0.01)
        shares = jnp.append(even[::2], lax.stop_gradient(nearest) ** even[2::2])
        ages = jnp.append(start * (1 - shares) + end * shares, ranked)
        ages = jnp.sort(jnp.clip(ages, start, end))
        row = jnp.where(ages > start, jnp.searchsorted(risk.time, ages, "right"), 0)
        deaths = jnp.diff(jnp.append(0.0, seen)[row])
        exposure = jnp.diff(time_on_test(columns, ages))
        exposure = jnp.where(deaths > 0, jnp.maximum(exposure, epsilon(end) * end), exposure)

        def misfit(bandwidth: Array) -> Array:
            """Least-squares cross-validation, with each failure left out in turn."""
            weights = _weights(_centres(ages), ages, exposure, bandwidth)
            full = [w @ deaths for w in weights]
            one = jnp.minimum(deaths, 1)
            without = [x - jnp.diagonal(w) * one for x, w in zip(full, weights, strict=True)]
            return (_positive(*full) ** 2 * exposure - 2 * _positive(*without) * deaths).sum()

        if extras is None:
            least = _least_bandwidth(risk, ranked, end - start)
            choices = least * ((end - start) / least) ** jnp.linspace(0, 1, 20, dtype=seen.dtype)
            bandwidth = choices[jnp.nanargmin(lax.map(misfit, lax.stop_gradient(choices)))]
        else:
            bandwidth = extras[0]
        rates = _positive(*(w @ deaths for w in _weights(ages, ages, exposure, bandwidth)))
        status = jnp.where((end > start) & (bandwidth > 0), Status.CONVERGED, Status.NO_SOLUTION)
        return SmoothHazard(status, bandwidth, ages, rates)


def kernel_hazard(data: Data, bandwidth: Values | None = None) -> SmoothHazard:
    """A smooth hazard, corrected at both boundaries. NaN outside the ages observed.

    The data are gathered in 256 cells first, so the cost hardly grows with them.

    Args:
        data: Exact and right-censored times, with any late entry and weights.
        bandwidth: The standard deviation of a Gaussian kernel. By default cross-validation chooses
            it.
    """
    if bandwidth is not None:
        bandwidth = as_real(bandwidth)
        if not may_be_positive(bandwidth):
            raise ValueError(f"`bandwidth` must be finite and above 0, not {bandwidth}.")
        bandwidth = bandwidth[..., None]
    return estimated(_Smooth(), data, bandwidth, "No time was spent under observation.")
