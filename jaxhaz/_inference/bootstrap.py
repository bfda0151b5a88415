import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import FitWarning
from .._estimators.run import apply
from .._numerics.bands import Estimate, critical_value
from .._numerics.precision import Array, is_traced, namespace
from .._results.fit import Fit
from .._results.summary import Table
from .._simulation.censoring import Plan
from .resampling import redraw, resample


def _spread(value: Array, draws: Array, level: float) -> Estimate:
    critical_value(level)
    xp = namespace(draws)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        lower, upper = (
            xp.nanquantile(draws, (1 + side * level) / 2, axis=0, method=rounding)
            for side, rounding in ((-1, "lower"), (1, "higher"))
        )
        return Estimate(value, xp.nanstd(draws, axis=0, ddof=1), lower, upper)


class Bootstrap(eqx.Module):
    """Percentile intervals from the refits that have an estimate. The others are counted."""

    original: Fit
    fits: Fit
    """Every refit, with the resamples on the first axis."""

    @property
    def failed(self) -> Array:
        """How many refits have no estimate."""
        return (~self.fits.ok).sum(0)

    def _each(self, level: float) -> dict[str, Estimate]:
        return {k: _spread(x, self.fits.params[k], level) for k, x in self.original.params.items()}

    @property
    def stderr(self) -> dict[str, Array]:
        return {name: found.stderr for name, found in self._each(0.95).items()}

    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        return {name: (found.lower, found.upper) for name, found in self._each(level).items()}

    def estimate(self, function: Callable[[Any], Array], level: float = 0.95) -> Estimate:
        """Any JAX function of one model, with its bootstrap error and limits."""
        return _spread(
            self.original.estimate(function).value, self.fits.estimate(function).value, level
        )

    def _table(self) -> Table:
        title = f"Bootstrap of {len(self.fits)} resamples"
        if self.original.shape or is_traced(self.fits._optimum):
            return Table([], [], title)
        rows = [[name, *found] for name, found in self._each(0.95).items()]
        header = ["parameter", "estimate", "stderr", "lower 95%", "upper 95%"]
        return Table(header, rows, f"{title}, of which {self.failed} have no estimate")

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def refit(fit: Fit, data: Any) -> Fit:
    """The same estimator on other data. Where the original failed, so do these."""
    again = apply(fit._estimator, data, fit._settings._replace(start=None))
    xp, ok = namespace(again._optimum, fit._optimum), namespace(fit._optimum).asarray(fit.ok)

    def inherit(new: Array, old: Array) -> Array:
        return xp.where(ok.reshape(ok.shape + (1,) * (old.ndim - ok.ndim)), new, old)

    optimum = jax.tree.map(inherit, again._optimum, fit._optimum)
    return Fit(optimum, again.data, again._settings, again._estimator)


def warn_of_failures(fit: Fit, refits: Fit) -> None:
    """Many failures bias whatever is computed from the rest."""
    if not is_traced(refits._optimum) and (share := np.max(np.mean(~refits.ok & fit.ok, 0))) > 0.05:
        message = f"{share:.0%} of the refits have no estimate and are left out: see `.failed`."
        warnings.warn(message, FitWarning, stacklevel=3)


def bootstrap(
    fit: Fit,
    resamples: int = 2000,
    *,
    method: str = "resample",
    censoring: Plan | None = None,
    seed: Any = 0,
) -> Bootstrap:
    """Refit by the same estimator, as one batch, to data like the fit's own.

    Args:
        method: "resample" draws units with replacement. "parametric" draws lives from the fitted
            model, and keeps the bins, entries and covariates of the data.
        censoring: The test plan for parametric draws. By default, the censoring that the data show.
        seed: A number or a JAX key.
    """
    if method not in ("resample", "parametric") or (censoring and method == "resample"):
        raise ValueError('`method` is "resample" or "parametric"; only the second takes a plan.')
    if method == "parametric":
        data = redraw(fit, resamples, seed, censoring)
    else:
        data = fit.data
        if data.shape[:-1] != fit.shape:
            data = jax.tree.map(
                lambda x: namespace(x).broadcast_to(x, fit.shape + x.shape[-1:]), data
            )
        data = resample(data, resamples, seed=seed)
    result = Bootstrap(fit, refit(fit, data))
    warn_of_failures(fit, result.fits)
    return result
