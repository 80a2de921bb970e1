"""Filters: estimators that hold a model and its noise, and estimate states."""

from estimkit.filters._combined import CombinedKalmanFilter
from estimkit.filters._ensemble import EnsembleKalmanFilter
from estimkit.filters._h_infinity import HInfinityFilter
from estimkit.filters._imm import IMM
from estimkit.filters._information import InformationFilter
from estimkit.filters._kalman import ExtendedKalmanFilter, KalmanFilter
from estimkit.filters._mmae import MMAE
from estimkit.filters._particle import ParticleFilter
from estimkit.filters._results.estimates import Estimates, Sample
from estimkit.filters._results.forecast import Forecast
from estimkit.filters._saving.settings import load_settings, save_settings
from estimkit.filters._sigma_points import (
    CentralDifferenceKalmanFilter,
    CubatureKalmanFilter,
    CubatureQuadratureKalmanFilter,
    GaussHermiteKalmanFilter,
    RiskSensitiveCQKF,
    UnscentedKalmanFilter,
)
from estimkit.filters._steady_state import SteadyStateKalmanFilter
from estimkit.filters._stream.stream import Stream

__all__ = [
    "IMM",
    "MMAE",
    "CentralDifferenceKalmanFilter",
    "CombinedKalmanFilter",
    "CubatureKalmanFilter",
    "CubatureQuadratureKalmanFilter",
    "EnsembleKalmanFilter",
    "Estimates",
    "ExtendedKalmanFilter",
    "Forecast",
    "GaussHermiteKalmanFilter",
    "HInfinityFilter",
    "InformationFilter",
    "KalmanFilter",
    "ParticleFilter",
    "RiskSensitiveCQKF",
    "Sample",
    "SteadyStateKalmanFilter",
    "Stream",
    "UnscentedKalmanFilter",
    "load_settings",
    "save_settings",
]
