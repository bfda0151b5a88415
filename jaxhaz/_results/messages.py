"""A fit's outcome in words: the cause, and what to do about it."""

import numpy as np

from .._data.lifetimes import records
from .._data.status import Status
from .._errors import warn
from .._families.random_effects import RandomEffects
from .._model.contract import Trait, has, parts_of
from .._numerics.precision import is_traced
from .._search.estimator import Estimator, Optimum
from .._search.objective import Cause
from .._search.problem import Solved

_SIMPLER = "Fix a parameter with `fixed=`, or choose a simpler family."
_ORIGIN_WITHIN = (
    "But if the hazard starts finite, as a shifted exponential's does, the estimate of the origin "
    "is the first failure: hold it just below that with `fixed=`."
)
_UNRESOLVED = (Cause.RUNAWAY, Cause.UNBOUNDED)
_CAUSES = {
    Cause.NO_FAILURES: (
        "there are no failures, so longer lives always fit better. If the shape is known, "
        "jh.life_bound gives a lower bound on life. Or check that `event` is true for a failure."
    ),
    Cause.ONE_INSTANT: (
        "the data could all come from units that fail at one instant (the failures are tied or "
        "their intervals overlap, and no unit outlives them), so they do not show a shape. Give "
        "the shape with `fixed=`, or fit jh.Exponential."
    ),
    Cause.FAILURE_AT_ZERO: (
        "a unit failed at time 0, where this family's density is 0 or infinite, so the likelihood "
        "has no maximum. Record it as a failure before the first inspection, with "
        "Lifetimes.between(0, t), or choose a family such as jh.Exponential."
    ),
    Cause.IMPOSSIBLE: (
        "the data are impossible, or give NaN, at every start. Check that the fixed values "
        "allow them, or pass a model to start from."
    ),
    Cause.RUNAWAY: (
        "the data do not determine every parameter, so there is no single maximum: the fit keeps "
        "improving, or stays level, as {drift}. " + _SIMPLER
    ),
    Cause.NO_ROOT: (
        "no member of the family solves the estimating equations. Use jh.fit or jh.fit_quantiles, "
        "which need no exact match."
    ),
    Cause.UNREACHED: (
        "too few units failed to show every quantile asked for. Choose lower `probabilities`, "
        "or use jh.fit."
    ),
    Cause.FAR_BASELINE: (
        "its parameters at covariates of 0 are too large or small to hold. Subtract a typical "
        "value from each covariate, as the formula center(year) does."
    ),
    Cause.UNBOUNDED: (
        "the likelihood is unbounded, as the origin or one part of the law closes in on a single "
        "failure, and it has no regular maximum. Use jh.fit_spacings (--method spacings), which "
        "has no such fault."
    ),
    Cause.REQUIREMENT: "the best values break the family's need for {needs}. " + _SIMPLER,
}


def explain(estimator: Estimator, optimum: Optimum, limit: str | None) -> str:
    unsure = int(optimum.status) == Status.NOT_CONVERGED or (
        int(optimum.status) == Status.NO_SOLUTION and int(optimum.cause) in _UNRESOLVED
    )
    doubt = " Float32 cannot resolve a shallow maximum: try float64."
    text = _at_limit(estimator.layout.title, limit) if limit else _outcome(estimator, optimum)
    return text + doubt * bool(unsure and optimum.values.dtype == np.float32)


def _at_limit(family: str, limit: str) -> str:
    return (
        f"{family} has no estimate: it fits best in its limit, {limit}, so it has no single "
        f"maximum. Fit {limit} instead: a FitError holds that fit as `.limit`."
    )


def _outcome(estimator: Estimator, optimum: Optimum) -> str:
    status, names = Status(int(optimum.status)), estimator.layout.names
    family = estimator.layout.title
    if status == Status.CONVERGED:
        return "The optimum was found and verified."
    if status == Status.BOUNDARY:
        edge = ", ".join(name for name, on in zip(names, optimum.on_edge, strict=True) if on)
        return f"The optimum is on the edge of the family, with no Wald error for {edge}."
    if status == Status.INVALID_DATA:
        return "The data or a fixed value are invalid. Call outside `jit` to learn which rows."
    if status == Status.NOT_CONVERGED:
        return (
            f"The {family.removeprefix('The ')} fit did not converge to a point that could be "
            "verified. A corner cannot be, as under abs() or at a fitted change point: hold that "
            "parameter at several values with `fixed=`. Otherwise, start from other values."
        )
    moves = np.asarray(optimum.drift)
    drift = " and ".join(
        f"{name} {'grows' if move > 0 else 'falls'}"
        for name, move in zip(names, moves, strict=True)
        if abs(move) > np.abs(moves).max() / 4
    )
    cause, needs, blank = Cause(int(optimum.cause)), "", estimator.layout.blank
    if cause == Cause.UNBOUNDED and has(blank, Trait.REPAIRS):
        return (
            f"{family} has no estimate: the likelihood is unbounded, as two repairs at one age "
            "make it near renewal. Give their exact ages, count them as one, or hold `repair` "
            "with `fixed=`."
        )
    if cause == Cause.UNBOUNDED and not estimator.objective.wald:
        return f"{family} has no estimate: part of the law closes in on tied failures. {_SIMPLER}"
    if cause == Cause.UNBOUNDED and any(has(x, Trait.BOUNDED) for x in parts_of(blank)):
        return f"{family} has no estimate: {_CAUSES[cause]} {_ORIGIN_WITHIN}"
    if cause == Cause.REQUIREMENT:
        needs = " and ".join(estimator.layout.build([np.float64(1)] * len(names)).requirements())
    return f"{family} has no estimate: " + _CAUSES[cause].format(
        drift=drift or "they change", needs=needs
    )


def has_few_failures(fit: Solved, each: int) -> np.ndarray:
    """Which fits by likelihood have fewer than so many failures for each parameter."""
    count, ok = len(fit.estimator.free), np.asarray(fit.optimum.status) <= Status.BOUNDARY
    if fit.data is None or not fit.estimator.objective.wald or count < 2 or fit.is_penalised:
        return np.zeros_like(ok)
    return ok & (np.asarray(records(fit.data).failures_in_each) < each * count)


def few_failures(fit: Solved, each: int = 3) -> str | None:
    """A caution for one such fit, or for those in a batch."""
    if fit.data is None or not (few := has_few_failures(fit, each)).any():
        return None
    count = len(fit.estimator.free)
    remedy = "Fix a shape that is known, or pool like data sets with jh.RandomEffects."
    if few.ndim:
        return (
            f"In {few.sum()} of the fits there are fewer than {each * count} failures for {count} "
            f"parameters, so their estimates and Wald limits are poor. {remedy}"
        )
    failures = records(fit.data).failures.sum()
    counts = f"{failures:.4g} failure{'' if failures == 1 else 's'} for {count} parameters"
    return f"It rests on {counts}, so the estimate and its Wald limits are poor. {remedy}"


def narrow_limits(fit: Solved) -> str | None:
    """A caution, where holding a parameter on its edge leaves out most of the uncertainty."""
    if is_traced(fit.optimum):
        return None
    if np.any(fit.is_at_first_failure):
        return (
            "Wald limits hold the origin at the first failure, so they overstate short lives. "
            "Use jh.profile_interval."
        )
    names = np.array([name.startswith("variance:") for name in fit.layout.names])
    if isinstance(fit.layout.blank, RandomEffects) and np.any(fit.optimum.on_edge & names):
        return (
            "With a variance estimated as 0, the limits for a group leave out any difference "
            "between groups. Refit with the variance fixed at its upper jh.profile_interval limit."
        )
    return None


def on_edges(fit: Solved) -> str | None:
    """The names of the parameters that any member has on an edge."""
    on_edge = fit.optimum.on_edge
    if is_traced(on_edge) or not on_edge.any():
        return None
    names = fit.layout.names
    return " and ".join(np.compress(on_edge.reshape(-1, len(names)).any(0), names))


def warn_of_narrow_limits(fit: Solved) -> None:
    if caution := narrow_limits(fit):
        warn(caution)
    elif fit.estimator.objective.wald and (names := on_edges(fit)):
        warn(
            f"The estimate of {names} is on an edge. These limits take it as known, and may be far "
            "too narrow. Use jh.profile_interval; or if it is known, hold it with `fixed=`."
        )
