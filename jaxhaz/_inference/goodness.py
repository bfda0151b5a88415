"""Does the family fit? Residuals, distances and tests."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._data.lifetimes import Lifetimes, lifetimes_of, records, verified
from .._data.risk import Risk, previous
from .._data.spells import of_units
from .._data.wrapper import run
from .._errors import DataError, FitError, warn
from .._model.contract import Trait, for_units, has, parts_of
from .._model.parameters import Parametric
from .._model.values import per_row
from .._nonparametric.curve import InOrder, span
from .._numerics.precision import evaluate, is_traced, namespace
from .._numerics.programs import jit
from .._numerics.special import log1mexp
from .._numerics.types import Array, Number, Seed
from .._results.fit import Fit, solved
from .._results.significance import Test
from .._simulation.censoring import Censoring
from .bootstrap import refit, warn_of_failures
from .chi_square import chi_square_tail
from .resampling import redraw


class GoodnessOfFit(NamedTuple):
    """Three tests of one fit.

    Attributes:
        kolmogorov_smirnov: By the greatest distance between the two cdfs.
        anderson_darling: By their squared distance, weighted towards the tails.
        cramer_von_mises: By their squared distance.
    """

    kolmogorov_smirnov: Test
    anderson_darling: Test
    cramer_von_mises: Test
    failed: Array
    """How many refits have no estimate, and were left out."""


@jit
def _transform(model: Parametric, columns: Columns, ok: Array) -> Columns:
    model = for_units(per_row(model), of_units(columns))

    def residual(t: Array) -> Array:
        # Past the end of a support the residual is infinite; this is as far as a float shows.
        return jnp.where(ok[..., None], jnp.minimum(model.cumulative_hazard(t), 1e30), t)

    # A lower bound of 0 is none at all, though a normal law has spent some hazard by then.
    is_left = columns.event & (columns.lower == 0) & (columns.filled("upper") > 0)
    lower = jnp.where(is_left, 0.0, residual(columns.lower))
    upper = None
    if columns.upper is not None:
        # XLA may round the two bounds of an exact failure differently.
        upper = jnp.where(columns.upper > columns.lower, residual(columns.upper), lower)
        upper = jnp.where(columns.event, jnp.maximum(upper, lower), jnp.inf)
    entry = None
    if columns.entry is not None:
        latest = lower if upper is None else jnp.where(is_left, upper, lower)
        entry = jnp.where(columns.entry > 0, jnp.minimum(residual(columns.entry), latest), 0.0)
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, lower.shape),
        Columns(lower, columns.event, upper, entry, columns.weight),
    )


def _residuals(fit: Fit[Parametric]) -> Lifetimes:
    solved(fit).need_lifetimes("A test of fit")
    records(fit.data).need_only()
    columns = evaluate(
        _transform,
        fit.model,
        records(fit.data).columns,
        namespace(solved(fit).optimum).asarray(fit.ok),
    )
    return lifetimes_of(columns)


def cox_snell(fit: Fit[Parametric]) -> Lifetimes:
    """Each time as its fitted cumulative hazard: unit exponential lives, if the family is right.

    Args:
        fit: A fit, or a batch of them.
    """
    residuals = _residuals(fit)
    if is_traced(residuals):
        lower = jnp.where(jnp.asarray(fit.ok)[..., None], residuals.lower, jnp.nan)
        return lifetimes_of(records(residuals).columns._replace(lower=lower))
    if not np.all(fit.ok):
        raise FitError("Some fits have no estimate, and so no residuals. Pass `fit[fit.ok]`.")
    return verified(residuals)


@dataclasses.dataclass(frozen=True)
class _Distances(InOrder[None, Array]):
    """Between the Kaplan-Meier estimate of the residuals and the unit exponential, as far as the
    data go. For complete data these are the classical statistics."""

    def __call__(self, columns: Columns, extras: None) -> Array:
        risk, weight = Risk.of(columns), columns.filled("weight")
        start, end = span(columns, risk.time)
        e = jnp.clip(risk.time, start, end) - start
        # A failure at age 0 was rounded down, and would be infinitely far into the tail.
        e = jnp.where((e == 0) & (risk.failed > 0), jnp.min(e, where=e > 0, initial=2.0) / 2, e)
        e = lax.cummax(e)
        u, after = -jnp.expm1(-e), 1 - risk.survival()
        before, units = previous(after, 0.0), weight.sum()
        largest = jnp.maximum(jnp.abs(after - u), jnp.abs(before - u)).max()
        squares = ((u - before) ** 3 - (previous(u, 0.0) - before) ** 3).sum() / 3
        log_u, over = log1mexp(e), after[-1] == 1
        rise = jnp.where((before > 0) & (e > previous(e, 0.0)), log_u - previous(log_u, 0.0), 0.0)
        weighted = (before**2 * rise + (1 - before) ** 2 * (e - previous(e, 0.0))).sum() - u[-1]
        squares += over * (1 - u[-1]) ** 3 / 3
        weighted += jnp.where(over, -log_u[-1] - (1 - u[-1]), 0.0)
        settled = after[jnp.searchsorted(risk.time, risk.time, "right") - 1]
        pham = (risk.failed * (settled - u) ** 2).sum() / risk.failed.sum()
        found = jnp.stack([largest, units * weighted, units * squares, pham])
        return jnp.where(self.accepts(columns), found, jnp.nan)


def _distances(fit: Fit[Parametric]) -> Array:
    solved(fit).need_lifetimes("A test of fit")
    data = verified(fit.data)
    if records(data).checked and any(
        bad.any() for bad, *_ in _Distances().faults(records(data).columns)
    ):
        raise DataError("This needs exact failure times. For grouped data use jh.chi_square.")
    found = run(_Distances(), _residuals(fit), None)
    return namespace(found).where(namespace(found).asarray(fit.ok)[..., None], found, np.nan)


def mean_squared_error(fit: Fit[Parametric]) -> Array:
    """Pham's criterion: the mean, over the failures, of (fitted - empirical survival)^2.

    Args:
        fit: A fit, or a batch of them.
    """
    return _distances(fit)[..., 3][()]


def goodness_of_fit(
    fit: Fit[Parametric], resamples: int = 999, *, censoring: Censoring = None, seed: Seed = 0
) -> GoodnessOfFit:
    """The Kolmogorov-Smirnov, Anderson-Darling and Cramér-von Mises tests of a fit.

    Their p-values come from a parametric bootstrap, so they allow for the estimation, for right
    censoring, and for times that are rounded to one step.

    Args:
        fit: A fit, or a batch of them.
        resamples: How many.
        censoring: The test plan of the draws. By default, the censoring that the data show.
        seed: A number or a JAX key.
    """
    observed = _distances(fit)
    refits = refit(fit, redraw(fit, resamples, seed, censoring, like_ties=True))
    warn_of_failures(fit, refits)
    simulated = _distances(refits)
    xp = namespace(observed, simulated)
    pvalue = (1 + (simulated >= observed).sum(0)) / (1 + (~xp.isnan(simulated)).sum(0))
    pvalue = xp.where(xp.isnan(observed), np.nan, pvalue)
    a, b, c = (Test(observed[..., i][()], pvalue[..., i][()]) for i in range(3))
    return GoodnessOfFit(a, b, c, (~refits.ok).sum(0))


def _variances(fit: Fit[object]) -> Number:
    """How many random effects it has. A variance that is fixed at 0 is none."""
    free = solved(fit).estimator.free
    return sum(
        1 if i in free else 1 * (value > 0)
        for i, (name, value) in enumerate(fit.params.items())
        if name.startswith("variance:")
    )


def need_like_causes(fits: Collection[Fit[object]]) -> None:
    """A likelihood that includes which cause struck is of more than the times alone."""
    labelled = [x for x in fits if x.data is not None and len(records(x.data).causes or ()) > 1]
    if len({has(solved(fit).layout.blank, Trait.CAUSES) for fit in labelled}) > 1:
        raise ValueError(
            "The likelihood of CompetingRisks includes the causes, and that of another family does "
            "not, so the two cannot be compared. Compare CompetingRisks with one another, or use "
            "jh.Series in their place to compare on the times alone."
        )


def _need_same_data(simple: Fit[object], full: Fit[object]) -> None:
    if simple.data is not None and full.data is not None:
        if not records(simple.data).equals(records(full.data)):
            raise DataError("The two fits are of different data.")
        return
    # Only a warning, since two written likelihoods may split the same data into other terms.
    # A likelihood that returns its sum has a size of NaN, which differs from nothing.
    if np.any(abs(solved(simple).optimum.units - solved(full).optimum.units) > 0.5):
        warn(
            "The two fits have different sample sizes, so they may be of different data. The test "
            "holds only if both are of the same data."
        )


def _modes(model: Parametric) -> int:
    """How many laws are mixed or joined in it. Known causes tell theirs apart, so count as one."""
    counts = [_modes(part) for part in parts_of(model)] or [1]
    return max(counts) if has(model, Trait.CAUSES) else sum(counts)


def likelihood_ratio(simple: Fit[object], full: Fit[object], *, on_edge: bool = False) -> Test:
    """Test a fit against a fuller one by twice the gain in log-likelihood.

    Args:
        simple: The fit of the smaller family.
        full: A fit to the same data, whose family contains the other. Either may be a batch. Of a
            fit that keeps no data, as from `fit_likelihood`, only the sample size is checked.
        on_edge: Whether the simple model puts one parameter of the full one on the edge of its
            domain, as the exponential does the b of `LinearHazard`. The p-value is then from an
            even mixture of two chi-square laws. A test for a random effect always takes that.
    """
    solved(simple).need_wald()
    solved(full).need_wald()
    if solved(simple).is_penalised or solved(full).is_penalised:
        raise FitError("A penalised fit has no chi-square law. Compare the fits' `aic`.")
    if full.data is not None and records(full.data).is_clustered:
        raise FitError("In clusters the ratio has no chi-square law. Use `fit.to_frame().p`.")
    need_like_causes([simple, full])
    degrees = len(solved(full).estimator.free) - len(solved(simple).estimator.free)
    if degrees < 1:
        raise ValueError("The second fit must have more free parameters than the first.")
    if degrees > 1 and _modes(solved(full).layout.blank) > _modes(solved(simple).layout.blank):
        warn(
            "The parameters of a part that is absent have no true value, so the ratio has no "
            "chi-square law, and this p-value may be far too small. Fit both families to data "
            "that jh.simulate draws from the simple one, and rank the statistic among theirs."
        )
    is_mixed = on_edge | (_variances(full) > _variances(simple))
    # An origin at the first failure adds an exponential to the ratio, which is two degrees' worth.
    has_corner = solved(full).is_at_first_failure & ~solved(simple).is_at_first_failure
    statistic = 2 * (full.loglik - simple.loglik)
    if not is_traced(statistic):
        _need_same_data(simple, full)
        if np.any(statistic < -1e-6):
            raise ValueError("The simple fit is the better one, so the families are not nested.")
    elif len({fit.data.shape[-1] for fit in (simple, full) if fit.data is not None}) > 1:
        raise DataError("The two fits are of different data.")

    def tail(x: Array) -> Array:
        fewer = chi_square_tail(x, degrees - 1.0) if degrees > 1 else 1.0 * (x < 1e-6)
        whole = chi_square_tail(x, float(degrees))
        regular = jnp.where(is_mixed, (whole + fewer) / 2, whole)
        return jnp.where(has_corner, chi_square_tail(x, degrees + 1.0), regular)

    return Test(statistic, evaluate(tail, statistic))
