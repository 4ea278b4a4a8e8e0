"""Estimation by the simulated method of moments."""

from estimation import life_cycle, plots
from estimation.errors import DataError
from estimation.estimator import Estimator
from estimation.groups import group_means, group_quantiles, group_shares
from estimation.report import estimates_table, fit_table, summary, to_latex
from estimation.sample import moment_covariance
from estimation.table import read_table

__all__ = [
    "DataError",
    "Estimator",
    "estimates_table",
    "fit_table",
    "group_means",
    "group_quantiles",
    "group_shares",
    "life_cycle",
    "moment_covariance",
    "plots",
    "read_table",
    "summary",
    "to_latex",
]
