"""Figures. Each function draws on the axes given, or on new ones, and returns them unshown."""

from ._curves import cumulative_hazard, hazard, survival
from ._diagnostics import contours, quantiles, residuals, total_time_on_test
from ._field import forecast, incidence, life_stress, mean_failures
from ._probability import probability
from ._summaries import comparison, effects, overview, sweep

__all__ = [
    "comparison",
    "contours",
    "cumulative_hazard",
    "effects",
    "forecast",
    "hazard",
    "incidence",
    "life_stress",
    "mean_failures",
    "overview",
    "probability",
    "quantiles",
    "residuals",
    "survival",
    "sweep",
    "total_time_on_test",
]
