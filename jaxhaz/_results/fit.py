import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._data.covariates import encode
from .._data.lifetimes import Lifetimes
from .._data.status import Status, as_status
from .._errors import FitError
from .._likelihood.empirical import Residuals, residuals
from .._likelihood.terms import log_likelihood
from .._numerics.bands import SCALES, Estimate, critical_value
from .._numerics.precision import Array, as_real, evaluate, is_traced, namespace
from .._search.estimator import Estimator, Optimum, Settings
from . import wald
from .messages import explain
from .summary import summarise


# Not an Equinox module: making one flattens its fields, which would pad a stack to its longest set.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """One fit or a batch of them, as a pytree. A member that is not `ok` holds NaN.

    In a batch, every result has the batch's axes first. On the edge of the domain, errors and
    bands are those of the fit with the edge parameter held there. Estimators other than maximum
    likelihood have no Wald errors: their bands are NaN, and `stderr` raises.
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
        return self._estimator.objective.name

    @property
    def status(self) -> Array:
        """A `Status`, or an array of their codes."""
        return as_status(self._optimum.status)

    @property
    def ok(self) -> Array:
        """Whether the optimum was found and verified, inside the domain or on its edge."""
        ok = self._optimum.status <= int(Status.BOUNDARY)
        return ok if self.shape or is_traced(ok) else bool(ok)

    @property
    def message(self) -> str:
        """What happened, and what to do if there is no estimate."""
        if self.shape:
            return f"{np.sum(self.ok)} of {self.ok.size} fits are ok. See `fit[i].message`."
        blank = self._estimator.layout.blank
        if self.status in (Status.NO_SOLUTION, Status.NOT_CONVERGED) and (
            fault := blank._diagnose(self.data)
        ):
            return f"{self._estimator.layout.title} has no estimate: {fault}"
        return explain(self._estimator, self._optimum)

    def _named(self, vector: Array) -> dict[str, Array]:
        return {name: vector[..., i][()] for i, name in enumerate(self._estimator.layout.names)}

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, the fixed ones too."""
        return self._named(self._optimum.values)

    @property
    def model(self) -> Any:
        return self._estimator.layout.build(list(self.params.values()))

    def _need_wald(self) -> None:
        if not self._estimator.objective.wald:
            raise FitError(
                f"A fit by {self.method} has no Wald covariance and no AIC, which need the "
                "likelihood's maximum. Use jh.bootstrap(fit) for its errors and intervals."
            )

    @property
    def _errors(self) -> Array:
        self._need_wald()
        return namespace(self._optimum).where(self._optimum.on_edge, np.nan, self._optimum.spread)

    @property
    def stderr(self) -> dict[str, Array]:
        """From the observed information: 0 for a fixed parameter, NaN for one on an edge."""
        return self._named(self._errors)

    @property
    def covariance(self) -> Array:
        """The inverse observed information, on the natural scale, in the order of `params`."""
        errors = self._errors
        return errors[..., :, None] * self._optimum.correlation * errors[..., None, :]

    @property
    def loglik(self) -> Array:
        """The log-likelihood at the estimate, with all constants."""
        if self._estimator.objective.wald:
            return -self._optimum.objective
        model = self.model._per_row()
        return log_likelihood(model, self.data).sum(-1)

    @property
    def sse(self) -> Array:
        """The weighted sum of the squared `residuals`, which `fit_quantiles` minimises."""
        if self._estimator.objective.positions is not None:
            return self._optimum.objective
        points = self.residuals()
        return (
            namespace(points)
            .where(points.weight > 0, points.weight * points.residual**2, 0)
            .sum(-1)
        )

    def residuals(self) -> Residuals:
        """Each failure in order of age, beside the model's quantile at its plotting position."""
        return residuals(self.model, self.data, self._estimator.objective.positions or 0.0)

    @property
    def aic(self) -> Array:
        self._need_wald()
        return 2 * len(self._estimator.free) - 2 * self.loglik

    @property
    def aicc(self) -> Array:
        """AIC corrected for a small sample; infinite with too few units for the correction."""
        xp, count = namespace(self._optimum), len(self._estimator.free)
        spare = self._optimum.units - count - 1
        correction = 2 * count * (count + 1) / xp.where(spare > 0, spare, 1)
        return self.aic + xp.where(spare > 0, correction, np.inf)

    @property
    def bic(self) -> Array:
        """With the number of units, failed or not, as the sample size."""
        log_units = namespace(self._optimum).log(self._optimum.units)
        return self.aic + len(self._estimator.free) * (log_units - 2)

    def confint(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald limits, formed on each parameter's unconstrained scale and mapped back."""
        layout, z = self._estimator.layout, critical_value(level)
        lower, upper = evaluate(wald.limits, self._optimum.values, self._errors, z, layout=layout)
        lower, upper = self._named(lower), self._named(upper)
        return {name: (lower[name], upper[name]) for name in layout.names}

    def estimate(
        self, function: Callable[[Any], Array], level: float = 0.95, *, scale: str = "linear"
    ) -> Estimate:
        """Any JAX function of one model, with its delta-method error and limits.

        The limits are symmetric on the given `scale`: "linear", "log" or "logit".
        """
        if scale not in SCALES:
            raise ValueError(f"`scale` must be one of {', '.join(SCALES)}, not {scale!r}.")
        layout, z = self._estimator.layout, critical_value(level)
        return wald.of_function(function, layout, self._optimum, SCALES[scale], z)

    def _band(self, curve: str, at: Array, level: float, given: Any) -> Estimate:
        z, layout = critical_value(level), self._estimator.layout
        schema = getattr(layout.blank, "_schema", None)
        if (given is None) != (schema is None):
            raise TypeError("`given` holds the covariates of a regression, and only of one.")
        units = None if given is None else encode(given, schema)[0]
        return evaluate(wald.band, self._optimum, as_real(at), units, z, curve=curve, layout=layout)

    def survival(self, t: Array, level: float = 0.95, *, given: Any = None) -> Estimate:
        """The reliability at each age, with limits formed on log H.

        For a regression, `given` is a table or dict of new units, whose axis comes before t's.
        """
        return self._band("survival", t, level, given)

    def hazard(self, t: Array, level: float = 0.95, *, given: Any = None) -> Estimate:
        """The hazard at each age, with limits formed on its logarithm."""
        return self._band("hazard", t, level, given)

    def cumulative_hazard(self, t: Array, level: float = 0.95, *, given: Any = None) -> Estimate:
        """The cumulative hazard at each age, with limits formed on its logarithm."""
        return self._band("cumulative_hazard", t, level, given)

    def quantile(self, p: Array, level: float = 0.95, *, given: Any = None) -> Estimate:
        """The age by which each fraction has failed, with limits formed on its logarithm."""
        return self._band("quantile", p, level, given)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A single fit has no members.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Fit":
        """Members of a batch."""
        len(self)
        chosen = np.arange(np.prod(self.shape)).reshape(self.shape)[index]
        places = np.unravel_index(chosen, self.shape)
        # The data lack the axes that come from arrays of fixed values.
        sets = self.data.shape[:-1]
        own = [at % size for at, size in zip(places[len(places) - len(sets) :], sets, strict=True)]
        data = self.data[tuple(own) if len(own) > 1 else own[0]] if own else self.data
        optimum, settings = jax.tree.map(lambda x: x[places], (self._optimum, self._settings))
        return Fit(optimum, data, settings, self._estimator)

    def summary(self) -> str:
        """The fit as a table."""
        return str(summarise(self))

    def _repr_html_(self) -> str:
        return summarise(self).html()

    def __repr__(self) -> str:
        return f"<traced Fit by {self.method}>" if is_traced(self._optimum) else self.summary()
