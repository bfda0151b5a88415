"""The records of a saved fit: their names and fields in a file, and what each is read as.

The names on the left are the format, and never change. The classes and attributes on the right
are today's code, and may. A family is saved apart from these, under its own name and fields.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from .._data.columns import Columns
from .._estimators.farmelo import Secant, ThroughTruncatedNormal
from .._estimators.matching import Moments, Percentiles
from .._estimators.quantiles import LeastSquares
from .._estimators.ranks import Ranks
from .._estimators.spacings import Spacings
from .._model.covariates import Unfilled
from .._results.fit import Fit
from .._search.estimator import Estimator, Optimum, Settings
from .._search.likelihood import Likelihood
from .._search.pooled import PooledEstimator
from .._search.regression import RegressionEstimator
from .._search.regression_loss import CumulativeExposure
from .._search.threshold import ThresholdEstimator


class Record(NamedTuple):
    kind: Callable[..., object]
    attributes: Mapping[str, str]  # The attribute that holds each saved field.
    later: tuple[str, ...] = ()  # Earlier formats lack these fields, and mean them to be None.
    optional: tuple[str, ...] = ()  # Those of them that are not written if they are None.
    unused: Mapping[str, object] = {}  # Fields that are written with this value, and not read.


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_FIELD_DATA = ("horizon", "cause", "system", "exposure", "deaths", "subject", "cluster")
_ESTIMATOR = _same("layout", "free", "objective")

RECORDS = {
    "fit": Record(
        Fit,
        {"optimum": "_optimum", "data": "data", "settings": "_settings", "estimator": "_estimator"},
    ),
    "columns": Record(
        Columns,
        _same("lower", "event", "upper", "entry", "weight", "covariates", *_FIELD_DATA),
        later=_FIELD_DATA,
        optional=("subject", "cluster"),
    ),
    "optimum": Record(
        Optimum,
        _same("values", "objective", "status", "cause", "spread", "correlation", "on_edge")
        | _same("drift", "units", "reached", "degrees"),
        later=("reached", "degrees"),
    ),
    "settings": Record(Settings, _same("fixed", "start", "targets", "penalty"), later=("penalty",)),
    "estimator": Record(Estimator, _ESTIMATOR),
    "regression estimator": Record(RegressionEstimator, _ESTIMATOR),
    "random effects estimator": Record(PooledEstimator, _ESTIMATOR),
    "threshold estimator": Record(ThresholdEstimator, _ESTIMATOR),
    "truncated normal estimator": Record(ThroughTruncatedNormal, _ESTIMATOR),
    "likelihood": Record(Likelihood, {}, unused={"zeros": True}),
    "cumulative exposure": Record(CumulativeExposure, {}),
    "covariate": Record(Unfilled, _same("schema")),
    "spacings": Record(Spacings, {}, unused={"zeros": True}),
    "least squares": Record(LeastSquares, _same("offset")),
    "ranks": Record(Ranks, _same("offset", "on")),
    "percentiles": Record(Percentiles, _same("given")),
    "moments": Record(Moments, _same("count")),
    "secant": Record(Secant, {}),
}
NAMES = {record.kind: name for name, record in RECORDS.items()}
