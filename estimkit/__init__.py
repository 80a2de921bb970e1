"""State estimation with scikit-learn's API: filters that learn their own noise."""

from estimkit import datasets, metrics, models, plotting
from estimkit._data.errors import FallbackWarning, FilterError
from estimkit.baseline import FilterPyBaseline, cross_check, from_filterpy
from estimkit.filters import (
    IMM,
    MMAE,
    CentralDifferenceKalmanFilter,
    CombinedKalmanFilter,
    CubatureKalmanFilter,
    CubatureQuadratureKalmanFilter,
    EnsembleKalmanFilter,
    Estimates,
    ExtendedKalmanFilter,
    Forecast,
    GaussHermiteKalmanFilter,
    HInfinityFilter,
    InformationFilter,
    KalmanFilter,
    ParticleFilter,
    RiskSensitiveCQKF,
    Sample,
    SteadyStateKalmanFilter,
    Stream,
    UnscentedKalmanFilter,
    load_settings,
    save_settings,
)
from estimkit.metrics import check_model, diagnose
from estimkit.models import LinearModel, Model
from estimkit.tuners import ALS, EM, RRR, MaximumLikelihood, QCompSearch, ScoreSearch

__version__ = "0.1.0"

__all__ = [
    "ALS",
    "EM",
    "IMM",
    "MMAE",
    "RRR",
    "CentralDifferenceKalmanFilter",
    "CombinedKalmanFilter",
    "CubatureKalmanFilter",
    "CubatureQuadratureKalmanFilter",
    "EnsembleKalmanFilter",
    "Estimates",
    "ExtendedKalmanFilter",
    "FallbackWarning",
    "FilterError",
    "FilterPyBaseline",
    "Forecast",
    "GaussHermiteKalmanFilter",
    "HInfinityFilter",
    "InformationFilter",
    "KalmanFilter",
    "LinearModel",
    "MaximumLikelihood",
    "Model",
    "ParticleFilter",
    "QCompSearch",
    "RiskSensitiveCQKF",
    "Sample",
    "ScoreSearch",
    "SteadyStateKalmanFilter",
    "Stream",
    "UnscentedKalmanFilter",
    "check_model",
    "cross_check",
    "datasets",
    "diagnose",
    "from_filterpy",
    "load_settings",
    "metrics",
    "models",
    "plotting",
    "save_settings",
]
