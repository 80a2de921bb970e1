"""Scores, robustness metrics, bounds and diagnostics."""

from estimkit.metrics._check_model import ModelCheck, check_model
from estimkit.metrics._diagnose import diagnose
from estimkit.metrics._diagnose_report import Diagnosis

__all__ = ["Diagnosis", "ModelCheck", "check_model", "diagnose"]
