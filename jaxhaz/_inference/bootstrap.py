import warnings
from collections.abc import Callable
from typing import Generic, Literal

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from .._data.lifetimes import Lifetimes, records
from .._errors import warn
from .._model.contract import P, Trait, has
from .._numerics.bands import Estimate, Side, critical_value, linear
from .._numerics.precision import constant, is_traced, namespace
from .._numerics.types import Array, Seed
from .._results.fit import Fit, fit_of, solved
from .._results.summary import Cell, Table
from .._results.wald import of_function
from .._search.problem import solve
from .._simulation.censoring import Censoring
from .resampling import need_enough_histories, redraw, resample


def _spread(value: Array, draws: Array, level: float, side: Side) -> Estimate:
    critical_value(level, side)
    xp, tail = namespace(draws), (1 - level) / (2 if side == "both" else 1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        lower = xp.nanquantile(draws, tail, axis=0, method="lower")
        upper = xp.nanquantile(draws, 1 - tail, axis=0, method="higher")
        lower = lower - (np.inf if side == "upper" else 0)
        upper = upper + (np.inf if side == "lower" else 0)
        return Estimate(value, xp.nanstd(draws, axis=0, ddof=1), lower, upper)


class Bootstrap(eqx.Module, Generic[P]):
    """Percentile intervals from the refits that have an estimate. The others are counted."""

    original: Fit[P]
    fits: Fit[P]
    """Every refit, with the resamples on the first axis."""

    @property
    def failed(self) -> Array:
        """How many refits have no estimate."""
        return (~self.fits.ok).sum(0)

    def _each(self, level: float, side: Side = "both") -> dict[str, Estimate]:
        return {
            k: _spread(x, self.fits.params[k], level, side) for k, x in self.original.params.items()
        }

    @property
    def stderr(self) -> dict[str, Array]:
        """Each parameter's standard deviation over the refits."""
        return {name: found.stderr for name, found in self._each(0.95).items()}

    def confint(
        self, level: float = 0.95, *, side: Side = "both"
    ) -> dict[str, tuple[Array, Array]]:
        """Each parameter's percentile limits.

        Args:
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
        """
        found, domains = self._each(level, side), solved(self.original).layout.domains
        return {
            name: (x.lower.clip(domain.low, None), x.upper.clip(None, domain.high))
            for (name, x), domain in zip(found.items(), domains, strict=True)
        }

    def estimate(
        self, function: Callable[[P], ArrayLike], level: float = 0.95, *, side: Side = "both"
    ) -> Estimate:
        """Any JAX function of one model, with its bootstrap error and limits.

        Args:
            function: Such as `lambda model: model.mean()`.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
        """
        value, draws = (
            of_function(function, x.layout, x.optimum, linear, critical_value(level)).value
            for x in (solved(self.original), solved(self.fits))
        )
        if not is_traced(draws):
            ok = np.expand_dims(self.fits.ok, tuple(range(self.fits.ok.ndim, draws.ndim)))
            is_lost = ok & np.isnan(draws) & ~np.isnan(value)
            if (share := is_lost.mean(0).max()) > 0.01:
                warn(f"The function is NaN for {share:.0%} of the refits, which are left out.")
        return _spread(value, draws, level, side)

    def _table(self) -> Table:
        title = f"Bootstrap of {len(self.fits)} resamples"
        if self.original.shape or is_traced(solved(self.fits).optimum):
            return Table([], [], title)
        rows: list[list[Cell]] = [[name, *found] for name, found in self._each(0.95).items()]
        header = ["parameter", "estimate", "stderr", "lower 95%", "upper 95%"]
        return Table(header, rows, f"{title}, of which {self.failed} have no estimate")

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def refit(fit: Fit[P], data: Lifetimes) -> Fit[P]:
    """The same estimator on other data. Where the original failed, so do these."""
    first = solved(fit)
    blank, free = first.layout.blank, first.estimator.free
    # The estimate leads to the right one among several maxima, with like parts in its own order.
    has_several = has(blank, Trait.SPIKES) or (has(blank, Trait.USERS) and len(free) > 2)
    start = constant(first.optimum.values) if has_several else None
    again = solve(first.estimator, data, first.settings_again()._replace(start=start))
    xp, ok = namespace(again.optimum, first.optimum), namespace(first.optimum).asarray(fit.ok)

    def inherit(new: Array, old: Array) -> Array:
        return xp.where(ok.reshape(ok.shape + (1,) * (old.ndim - ok.ndim)), new, old)

    optimum = jax.tree.map(inherit, *(x.optimum._replace(reached=None) for x in (again, first)))
    return fit_of(again._replace(optimum=optimum))


def warn_of_failures(fit: Fit, refits: Fit) -> None:
    """Many failures bias whatever is computed from the rest."""
    if (
        not is_traced(solved(refits).optimum)
        and (share := np.max(np.mean(~refits.ok & fit.ok, 0))) > 0.05
    ):
        message = f"{share:.0%} of the refits have no estimate and are left out: see `.failed`."
        warn(message)


def bootstrap(
    fit: Fit[P],
    resamples: int = 2000,
    *,
    method: Literal["resample", "parametric"] = "resample",
    censoring: Censoring = None,
    seed: Seed = 0,
) -> Bootstrap[P]:
    """Refit by the same estimator, as one batch, to data like the fit's own.

    Args:
        fit: A fit, or a batch of them.
        resamples: How many.
        method: "resample" draws units with replacement. "parametric" draws lives from the fitted
            model, and keeps the bins, entries and covariates of the data.
        censoring: The test plan for parametric draws. By default, the censoring that the data show.
        seed: A number or a JAX key.
    """
    if method not in ("resample", "parametric") or (censoring and method == "resample"):
        raise ValueError('`method` is "resample" or "parametric"; only the second takes a plan.')
    solved(fit).need_lifetimes("The bootstrap")
    if method == "resample" and has(solved(fit).layout.blank, Trait.GROUPS):
        raise TypeError('With random effects, new groups must be drawn: use method="parametric".')
    records(fit.data).warn_of_fractions()
    corner = solved(fit).is_at_first_failure
    if not is_traced(corner) and corner.any():
        warn(
            "The origin is at the first failure, so every refit puts it later than the truth, and "
            "the limits overstate short lives. Use jh.profile_interval."
        )
    if method == "parametric":
        data = redraw(fit, resamples, seed, censoring)
    else:
        need_enough_histories(data := fit.data)
        if data.shape[:-1] != fit.shape:
            data = jax.tree.map(
                lambda x: namespace(x).broadcast_to(x, fit.shape + x.shape[-1:]), data
            )
        data = resample(data, resamples, seed=seed)
    result = Bootstrap(fit, refit(fit, data))
    warn_of_failures(fit, result.fits)
    return result
