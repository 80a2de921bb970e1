"""Scores, robustness metrics, bounds and diagnostics."""

from estimkit.metrics._accuracy import itae, itse, rmse_over_time
from estimkit.metrics._bounds import cramer_rao_bound, observability
from estimkit.metrics._check_model.report import ModelCheck, check_model
from estimkit.metrics._consistency import nees, nis
from estimkit.metrics._diagnose.report import Diagnosis
from estimkit.metrics._diagnose.verdict import diagnose
from estimkit.metrics._robustness import RobustnessSensitivity, robustness_sensitivity
from estimkit.metrics._scorers import (
    neg_itae,
    neg_itse,
    neg_nees_mismatch,
    neg_nis_mismatch,
    neg_prediction_rmse,
    neg_robustness_gap,
    neg_simulation_rmse,
    neg_state_log_loss,
)

__all__ = [
    "Diagnosis",
    "ModelCheck",
    "RobustnessSensitivity",
    "check_model",
    "cramer_rao_bound",
    "diagnose",
    "itae",
    "itse",
    "nees",
    "neg_itae",
    "neg_itse",
    "neg_nees_mismatch",
    "neg_nis_mismatch",
    "neg_prediction_rmse",
    "neg_robustness_gap",
    "neg_simulation_rmse",
    "neg_state_log_loss",
    "nis",
    "observability",
    "rmse_over_time",
    "robustness_sensitivity",
]
