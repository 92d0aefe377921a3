"""Plots of results. Each takes ``ax=`` to draw on, and returns its matplotlib axes."""

from fecund.report.charts.covariates import coefficients, prediction
from fecund.report.charts.fits import posterior, profile, rootogram
from fecund.report.charts.intervals import estimators, forest
from fecund.report.charts.maps import area_map as map
from fecund.report.charts.projections import fertility, projection, pyramid
from fecund.report.charts.surveys import child_mortality, sex_ratios
from fecund.report.charts.trends import trend
from fecund.report.charts.waiting import backtest, survival

__all__ = [
    "backtest",
    "child_mortality",
    "coefficients",
    "estimators",
    "fertility",
    "forest",
    "map",
    "posterior",
    "prediction",
    "profile",
    "projection",
    "pyramid",
    "rootogram",
    "sex_ratios",
    "survival",
    "trend",
]
