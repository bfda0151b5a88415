"""Hazard (failure-rate) models in JAX."""

from . import datasets
from ._data.lifetimes import Lifetimes
from ._errors import DataError, FitError, FitWarning
from ._families.bathtub import AcarBathtub, Bathtub
from ._families.linear import LinearHazard
from ._families.loglog import Loglog
from ._families.normal import LogNormal
from ._families.weibull import Exponential, Weibull
from ._fitting.likelihood import log_likelihood
from ._fitting.maximum_likelihood import fit
from ._fitting.result import Fit
from ._fitting.status import Status
from ._fitting.wald import Estimate
from ._model.base import Model
from ._model.domains import nonnegative, positive, real

__all__ = [
    "AcarBathtub",
    "Bathtub",
    "DataError",
    "Estimate",
    "Exponential",
    "Fit",
    "FitError",
    "FitWarning",
    "Lifetimes",
    "LinearHazard",
    "LogNormal",
    "Loglog",
    "Model",
    "Status",
    "Weibull",
    "datasets",
    "fit",
    "log_likelihood",
    "nonnegative",
    "positive",
    "real",
]
