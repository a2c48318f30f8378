"""Estimators, success probabilities and confidence bounds, compiled and vectorised.

On plain numbers they work in float64 and return NumPy values. Under `jit`, `vmap` or `grad` they
follow the caller's precision.
"""

from jaxtune.stats.confidence import clopper_pearson_lower
from jaxtune.stats.copula_check import CopulaCheck
from jaxtune.stats.estimators import (
    alpha_lower_bound,
    estimate_alpha,
    estimate_rho,
    kendall_tau,
    rho_lower_bound,
)
from jaxtune.stats.sample_counts import scenario_samples, stopping_time_bound
from jaxtune.stats.success import success_probability
from jaxtune.stats.success_bound import success_lower_bound

__all__ = [
    "CopulaCheck",
    "alpha_lower_bound",
    "clopper_pearson_lower",
    "estimate_alpha",
    "estimate_rho",
    "kendall_tau",
    "rho_lower_bound",
    "scenario_samples",
    "stopping_time_bound",
    "success_lower_bound",
    "success_probability",
]
