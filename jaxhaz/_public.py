"""The public names. Each is a promise: export few."""

from ._data.lifetimes import Lifetimes
from ._data.status import Status
from ._errors import DataError, FitError, FitWarning
from ._estimators.bound import life_bound
from ._estimators.demonstration import demonstration
from ._estimators.farmelo import fit_truncated_normal
from ._estimators.function import fit_likelihood
from ._estimators.matching import fit_moments, fit_percentiles
from ._estimators.maximum_likelihood import fit
from ._estimators.quantiles import fit_quantiles
from ._estimators.ranks import fit_ranks
from ._estimators.spacings import fit_spacings
from ._estimators.train import train
from ._families.acar import AcarConstruction, AcarDecreasing, AcarGammaBathtub
from ._families.additive import AdditiveBathtub, AdditiveSquareBathtub, Hjorth
from ._families.altered import Cured, Shifted
from ._families.bathtub import AcarBathtub, Bathtub
from ._families.causes import CompetingRisks
from ._families.extended_weibull import ExponentiatedWeibull, ModifiedWeibull
from ._families.gamma import Gamma, GeneralizedGamma
from ._families.heavy_tailed import LogLogistic, Lomax
from ._families.linear import LinearHazard
from ._families.loglog import Loglog
from ._families.mixture import Mixture
from ._families.mortality import Gompertz, GompertzMakeham, Siler
from ._families.normal import LogNormal, Normal, TruncatedNormal
from ._families.piecewise import PiecewiseExponential, RoystonParmar
from ._families.random_effects import RandomEffects
from ._families.regression import AcceleratedTime, ProportionalHazards, Regression
from ._families.repaired import Repaired
from ._families.systems import KOutOfN, Parallel, Series
from ._families.weibull import Exponential, Weibull
from ._files.read import read
from ._files.store import load, save
from ._inference.bootstrap import bootstrap
from ._inference.chi_square import chi_square
from ._inference.compare import compare
from ._inference.forecast import forecast
from ._inference.goodness import cox_snell, goodness_of_fit, likelihood_ratio, mean_squared_error
from ._inference.influence import influence, sandwich
from ._inference.log_rank import log_rank
from ._inference.profile import profile_interval
from ._inference.resampling import resample
from ._inference.trend import trend_test
from ._likelihood.terms import log_likelihood
from ._model.base import Model
from ._model.covariates import covariate
from ._model.domains import fraction, nonnegative, positive, real
from ._model.layer import from_unconstrained, to_unconstrained
from ._model.shape import HazardShape
from ._nonparametric.field import aalen_johansen, mean_cumulative
from ._nonparametric.grid import grid_hazard
from ._nonparametric.monotone import decreasing_hazard, increasing_hazard, u_shaped_hazard
from ._nonparametric.product_limit import kaplan_meier, nelson_aalen, total_time_on_test
from ._nonparametric.smooth import kernel_hazard
from ._nonparametric.turnbull import turnbull
from ._numerics.bands import Estimate
from ._results.fit import Fit
from ._simulation.censoring import (
    CensorAfter,
    CensorAt,
    CensorRandomly,
    Inspections,
    StaggeredEntry,
)
from ._simulation.control import control_variate
from ._simulation.drawing import simulate
from ._simulation.information import fisher_information
from ._simulation.repair import Histories, simulate_repairs
from ._simulation.replacement import replacement_age
from ._simulation.sweep import sweep

__all__ = [
    "AcarBathtub",
    "AcarConstruction",
    "AcarDecreasing",
    "AcarGammaBathtub",
    "AcceleratedTime",
    "AdditiveBathtub",
    "AdditiveSquareBathtub",
    "Bathtub",
    "CensorAfter",
    "CensorAt",
    "CensorRandomly",
    "CompetingRisks",
    "Cured",
    "DataError",
    "Estimate",
    "Exponential",
    "ExponentiatedWeibull",
    "Fit",
    "FitError",
    "FitWarning",
    "Gamma",
    "GeneralizedGamma",
    "Gompertz",
    "GompertzMakeham",
    "HazardShape",
    "Histories",
    "Hjorth",
    "Inspections",
    "KOutOfN",
    "Lifetimes",
    "LinearHazard",
    "LogLogistic",
    "LogNormal",
    "Loglog",
    "Lomax",
    "Mixture",
    "Model",
    "ModifiedWeibull",
    "Normal",
    "Parallel",
    "PiecewiseExponential",
    "ProportionalHazards",
    "RandomEffects",
    "Regression",
    "Repaired",
    "RoystonParmar",
    "Series",
    "Shifted",
    "Siler",
    "StaggeredEntry",
    "Status",
    "TruncatedNormal",
    "Weibull",
    "aalen_johansen",
    "bootstrap",
    "chi_square",
    "compare",
    "control_variate",
    "covariate",
    "cox_snell",
    "decreasing_hazard",
    "demonstration",
    "fisher_information",
    "fit",
    "fit_likelihood",
    "fit_moments",
    "fit_percentiles",
    "fit_quantiles",
    "fit_ranks",
    "fit_spacings",
    "fit_truncated_normal",
    "forecast",
    "fraction",
    "from_unconstrained",
    "goodness_of_fit",
    "grid_hazard",
    "increasing_hazard",
    "influence",
    "kaplan_meier",
    "kernel_hazard",
    "life_bound",
    "likelihood_ratio",
    "load",
    "log_likelihood",
    "log_rank",
    "mean_cumulative",
    "mean_squared_error",
    "nelson_aalen",
    "nonnegative",
    "positive",
    "profile_interval",
    "read",
    "real",
    "replacement_age",
    "resample",
    "sandwich",
    "save",
    "simulate",
    "simulate_repairs",
    "sweep",
    "to_unconstrained",
    "total_time_on_test",
    "train",
    "trend_test",
    "turnbull",
    "u_shaped_hazard",
]
