import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Generic, Literal, TypeVar, cast

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from .._data.covariates import Table
from .._data.lifetimes import Lifetimes, by_place, records, verified
from .._data.status import Status, as_status
from .._errors import need_kind
from .._likelihood.empirical import Residuals, residuals
from .._likelihood.terms import log_likelihood
from .._model.base import Model
from .._model.contract import diagnose
from .._model.parameters import Parametric
from .._model.values import per_row
from .._numerics.bands import SCALES, Estimate, Side, critical_value
from .._numerics.precision import as_real, is_traced, known_values, namespace
from .._numerics.types import Array, Index, Number, Values
from .._search.estimator import Estimator, Optimum, Settings
from .._search.objective import Cause
from .._search.problem import Solved
from . import frames, groups, wald
from .contrast import contrast
from .limits import limit_of
from .messages import explain, few_failures, narrow_limits, warn_of_narrow_limits
from .summary import summarise

if TYPE_CHECKING:
    import pandas as pd

M = TypeVar("M", covariant=True)


# Not an Equinox module: making one flattens its fields, which would pad a stack to its longest set.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Generic[M]):
    """One fit or a batch of them, as a pytree. A member that is not `ok` holds NaN.

    In a batch, every result has the batch's axes first. On the edge of the domain, errors and
    bands are those of the fit with the edge parameter held there. Estimators other than maximum
    likelihood have no Wald errors: their bands are NaN, and `stderr` raises.

    Attributes:
        data: What was fitted.

    Examples:
        >>> fit = jh.fit(jh.Exponential, [10, 20, 30, 40])
        >>> print(f"{fit.status}: {fit.params['rate']:.2f} ± {fit.stderr['rate']:.2f}")
        CONVERGED: 0.04 ± 0.02
    """

    _optimum: Optimum
    data: Lifetimes
    _settings: Settings
    _estimator: Estimator = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch; () for a single fit."""
        return np.shape(self._optimum.status)

    @property
    def method(self) -> str:
        """The estimator's name, in words."""
        return self._estimator.objective.name

    @property
    def status(self) -> Status | Array:
        """A `Status`, or an array of their codes."""
        return as_status(self._optimum.status)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the optimum was found and verified, inside the domain or on its edge."""
        ok = self._optimum.status <= int(Status.BOUNDARY)
        return ok if self.shape or is_traced(ok) else cast(Array, bool(ok))

    @property
    def message(self) -> str:
        """What happened, and what to do if there is no estimate."""
        if self.shape:
            return f"{np.sum(self.ok)} of {self.ok.size} fits are ok. See `fit[i].message`."
        return self._message(self._limit)

    def _message(self, limit: "Fit[Parametric] | None") -> str:
        layout = self._estimator.layout
        failed = self.status in (Status.NO_SOLUTION, Status.NOT_CONVERGED)
        if failed and self._optimum.cause != Cause.NO_FAILURES and self._fault:
            return f"{layout.title} has no estimate: {self._fault}"
        simpler = limit._estimator.layout.title if limit else None
        message = explain(self._estimator, self._optimum, simpler)
        cautions = few_failures(solved(self)), narrow_limits(solved(self))
        return " ".join([message, *filter(None, cautions)])

    @property
    def _fault(self) -> str | None:
        return None if self.data is None else diagnose(self._estimator.layout.blank, self.data)

    @functools.cached_property
    def _limit(self) -> "Fit[Parametric] | None":
        if self.data is None or self.ok or self._fault:
            return None
        found = limit_of(self._estimator, self._optimum, verified(self.data))
        return found and fit_of(found)

    def _named(self, vector: Array) -> dict[str, Array]:
        # A user may change these in place, as to another unit, and must not change the fit.
        vector = vector.copy() if isinstance(vector, np.ndarray) else vector
        return {name: vector[..., i][()] for i, name in enumerate(self._estimator.layout.names)}

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, the fixed ones too."""
        return self._named(self._optimum.values)

    @property
    def model(self) -> M:
        """The fitted model, whose parameters have the shape of the batch."""
        return cast(M, self._estimator.layout.exposed(list(self.params.values())))

    @property
    def _errors(self) -> Array:
        solved(self).need_wald()
        return namespace(self._optimum).where(self._optimum.on_edge, np.nan, self._optimum.spread)

    @property
    def stderr(self) -> dict[str, Array]:
        """From the observed information: 0 for a fixed parameter, NaN for one on an edge."""
        return self._named(self._errors)

    @property
    def covariance(self) -> Float[Array, "*batch params params"]:
        """The inverse observed information, on the natural scale, in the order of `params`."""
        errors = self._errors
        return errors[..., :, None] * self._optimum.correlation * errors[..., None, :]

    @property
    def loglik(self) -> Float[Array, "*batch"]:
        """The log-likelihood at the estimate, with all constants."""
        if self._estimator.objective.wald:
            return -self._optimum.objective
        return log_likelihood(per_row(cast(Model, self.model)), self.data).sum(-1)

    @property
    def sse(self) -> Float[Array, "*batch"]:
        """The weighted sum of the squared `residuals`, which `fit_quantiles` minimises."""
        if self._estimator.objective.in_ages:
            return self._optimum.objective
        points = self.residuals()
        return (
            namespace(points)
            .where(points.weight > 0, points.weight * points.residual**2, 0)
            .sum(-1)
        )

    def residuals(self) -> Residuals:
        """Each failure in order of age, beside the model's quantile at its plotting position."""
        solved(self).need_lifetimes("A residual")
        if not isinstance(model := self.model, Model):
            raise TypeError("These units have no quantiles in common. Use jh.cox_snell.")
        return residuals(model, self.data, self._estimator.objective.positions or 0.0)

    @property
    def degrees_of_freedom(self) -> Number:
        """The number of free parameters. Under a penalty it is their effective number: the trace
        of the information times the inverse of the penalised information."""
        return len(self._estimator.free) if self._optimum.degrees is None else self._optimum.degrees

    @property
    def aic(self) -> Float[Array, "*batch"]:
        """Akaike's criterion: twice the `degrees_of_freedom`, less twice `loglik`."""
        solved(self).need_wald()
        return 2 * self.degrees_of_freedom - 2 * self.loglik

    @property
    def _sample_size(self) -> Array:
        """A table of exposure does not count its units, but it has at least one for each death."""
        if self.data is None or "exposure" not in records(self.data).special:
            return self._optimum.units
        columns = records(self.data).columns
        deaths = (columns.filled("weight") * columns.filled("deaths")).sum(-1)
        return namespace(self._optimum, deaths).maximum(self._optimum.units, deaths)

    @property
    def aicc(self) -> Float[Array, "*batch"]:
        """AIC corrected for a small sample; infinite with too few units for the correction."""
        xp, count = namespace(self._optimum), self.degrees_of_freedom
        spare = self._sample_size - count - 1
        correction = 2 * count * (count + 1) / xp.where(spare > 0, spare, 1)
        return self.aic + xp.where(spare > 0, correction, np.inf + 0 * spare)

    @property
    def bic(self) -> Float[Array, "*batch"]:
        """With the number of units, failed or not, as the sample size."""
        log_units = namespace(self._optimum).log(self._sample_size)
        return self.aic + self.degrees_of_freedom * (log_units - 2)

    def confint(
        self, level: float = 0.95, *, side: Side = "both"
    ) -> dict[str, tuple[Array, Array]]:
        """Wald limits, formed on each parameter's unconstrained scale and mapped back.

        Args:
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
        """
        layout, z = self._estimator.layout, critical_value(level, side)
        lower, upper = map(self._named, wald.limits(self._optimum.values, self._errors, z, layout))
        return {name: (lower[name], upper[name]) for name in layout.names}

    def estimate(
        self,
        function: Callable[[M], ArrayLike],
        level: float = 0.95,
        *,
        side: Side = "both",
        scale: Literal["linear", "log", "logit"] = "linear",
    ) -> Estimate:
        """Any JAX function of one model, with its delta-method error and limits.

        Args:
            function: Such as `lambda model: model.mean()`.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            scale: The scale on which the limits are symmetric: "linear", "log" or "logit".
        """
        if scale not in SCALES:
            raise ValueError(f"`scale` must be one of {', '.join(SCALES)}, not {scale!r}.")
        layout, z = self._estimator.layout, critical_value(level, side)
        warn_of_narrow_limits(solved(self))
        return wald.of_function(function, layout, self._optimum, SCALES[scale], z)

    def survival(
        self,
        t: Values,
        level: float = 0.95,
        *,
        side: Side = "both",
        given: Table | None = None,
        age: Values | None = None,
    ) -> Estimate:
        """The reliability at each age, with limits formed on log H.

        Args:
            t: Ages.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict. Their axis
                comes before t's.
            age: If given, it is the chance that a unit which has reached this age goes on to reach
                t.
        """
        return wald.curve(solved(self), "survival", t, level, given, side, age)

    def hazard(
        self, t: Values, level: float = 0.95, *, side: Side = "both", given: Table | None = None
    ) -> Estimate:
        """The hazard at each age, with limits formed on its logarithm.

        Args:
            t: Ages.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict.
        """
        return wald.curve(solved(self), "hazard", t, level, given, side)

    def cumulative_hazard(
        self, t: Values, level: float = 0.95, *, side: Side = "both", given: Table | None = None
    ) -> Estimate:
        """The cumulative hazard at each age, with limits formed on its logarithm.

        Args:
            t: Ages.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict.
        """
        return wald.curve(solved(self), "cumulative_hazard", t, level, given, side)

    def quantile(
        self, p: Values, level: float = 0.95, *, side: Side = "both", given: Table | None = None
    ) -> Estimate:
        """The age by which each fraction has failed, with limits formed on its logarithm.

        Args:
            p: Fractions failed: 0.1 gives the B10 life.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict.
        """
        p = as_real(p)
        known = known_values(p)
        if (outside := known[(known < 0) | (known > 1)]).size:
            raise ValueError(f"`p` is a fraction from 0 to 1, not {outside[0]:g}. B10 is p=0.1.")
        return wald.curve(solved(self), "quantile", p, level, given, side)

    def cdf(
        self, t: Values, level: float = 0.95, *, side: Side = "both", given: Table | None = None
    ) -> Estimate:
        """The chance of failing by each age, with limits formed on the log of H.

        Args:
            t: Ages.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict.
        """
        return wald.curve(solved(self), "cdf", t, level, given, side)

    def mean(
        self, level: float = 0.95, *, side: Side = "both", given: Table | None = None
    ) -> Estimate:
        """The mean life, with limits formed on its logarithm.

        Args:
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict.
        """
        return wald.curve(solved(self), "mean", 0.0, level, given, side)

    def restricted_mean(
        self, t: Values, level: float = 0.95, *, side: Side = "both", given: Table | None = None
    ) -> Estimate:
        """The mean life up to each age, with limits formed on the log odds of the share lived.

        Args:
            t: Finite ages.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            given: For a regression, the covariates of new units, as a table or a dict.
        """
        return wald.curve(solved(self), "restricted_mean", t, level, given, side)

    def contrast(
        self,
        quantity: Callable[[Model], ArrayLike],
        a: Table,
        b: Table | None = None,
        *,
        ratio: bool = False,
        level: float = 0.95,
        side: Side = "both",
    ) -> Estimate:
        """A quantity under the covariates `a`, less the same under `b`.

        Covariates that are not named keep their values in each row of the data, and the quantity is
        that of the mean survival curve. The errors take those rows as fixed.

        Args:
            quantity: A JAX function of an ordinary model, such as `lambda model: model.mean()`.
            a: One value for each of some covariates, such as `{"arm": 1}`.
            b: The values to compare with. Without them, the result is the quantity under `a`.
            ratio: Whether to divide instead. The limits are then formed on the logarithm.
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
        """
        warn_of_narrow_limits(solved(self))
        return contrast(solved(self), quantity, a, b, ratio, critical_value(level, side))

    def effects(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each group of a fit with random effects: its mean effect given the data.

        The errors hold both the effect's uncertainty and the fit's. For a gamma frailty the effect
        is its logarithm. With two effects, the columns are named as "effect:scale".

        Args:
            level: The confidence of the limits.
        """
        warn_of_narrow_limits(solved(self))
        return groups.table_of(solved(self), critical_value(level))

    def to_frame(
        self, level: float = 0.95, *, side: Side = "both", quantiles: Values = ()
    ) -> "pd.DataFrame":
        """One fit as a row for each parameter, or a batch as a row for each data set.

        `p` is the two-sided Wald test of 0, for the parameters that can have either sign.

        Args:
            level: The confidence of the limits.
            side: "both", or "lower" or "upper" for a one-sided limit.
            quantiles: Fractions failed. 0.1 adds the row "B10", or for a batch the columns "B10",
                "B10 lower" and "B10 upper".
        """
        if not self.shape:
            frame = frames.of_parameters(solved(self), level, side)
            for p in np.ravel(as_real(quantiles)):
                frame.loc[f"B{100 * p:g}"] = [*self.quantile(p, level, side=side), np.nan]
            return frame
        frame = frames.of_members(solved(self))
        for p in np.ravel(as_real(quantiles)):
            value, _, lower, upper = self.quantile(p, level, side=side)
            for suffix, column in (("", value), (" lower", lower), (" upper", upper)):
                frame[f"B{100 * p:g}{suffix}"] = np.ravel(column)
        return frame

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A single fit has no members.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit[M]"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Index | str | list[str]) -> "Fit[M]":
        """Members of a batch, by place or by label."""
        len(self)
        places = np.unravel_index(self._members_at(index), self.shape)
        # The data lack the axes that come from arrays of fixed values.
        sets = () if self.data is None else self.data.shape[:-1]
        own = [at % size for at, size in zip(places[len(places) - len(sets) :], sets, strict=True)]
        data = self.data[tuple(own) if len(own) > 1 else own[0]] if own else self.data
        optimum, settings = jax.tree.map(lambda x: x[places], (self._optimum, self._settings))
        return Fit(optimum, data, settings, self._estimator)

    def _members_at(self, index: Index | str | list[str]) -> np.ndarray:
        """Their flat places. Labels run along the data's first axis, which may not be the fit's."""
        members = np.arange(np.prod(self.shape)).reshape(self.shape)
        place = by_place(self.data, index)
        if place is index:
            return members[place]
        axis = 1 - len(self.data.shape)
        is_shared = self.shape[axis] > len(self.data)  # Then one data set serves every member.
        return members if is_shared else members.take(np.asarray(place), axis)

    def summary(self) -> str:
        """The fit as a table."""
        return str(summarise(self, solved(self)))

    def _repr_html_(self) -> str:
        return summarise(self, solved(self)).html()

    def __repr__(self) -> str:
        return f"<traced Fit by {self.method}>" if is_traced(self._optimum) else self.summary()


def solved(fit: Fit[M]) -> Solved:
    """All that the rest of the library may ask of a fit."""
    need_kind(fit, Fit, "a fit, such as that of jh.fit(jh.Weibull, data)")
    return Solved(fit._optimum, fit.data, fit._settings, fit._estimator)


def fit_of(found: Solved) -> Fit[M]:
    """Only the fit of a user's own likelihood has no data."""
    return Fit(found.optimum, cast(Lifetimes, found.data), found.settings, found.estimator)


def quick_message(fit: Fit[M]) -> str:
    """A single fit's message, without a limit of the family: finding that takes more fits."""
    return fit._message(None)


def fit_of_limit(fit: Fit[M]) -> Fit[Parametric] | None:
    return fit._limit
