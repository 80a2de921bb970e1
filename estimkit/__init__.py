"""State estimation with scikit-learn's API: filters that learn their own noise."""

import sys

from estimkit import _old_names, datasets, metrics, models, plotting
from estimkit._data.errors import FallbackWarning, FilterError
from estimkit._data.files.log import read_log
from estimkit._data.reading.merge import merge_logs
from estimkit.baseline import FilterPyBaseline, cross_check, from_filterpy
from estimkit.export import Export, export_c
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
from estimkit.tuners import (
    ALS,
    EM,
    OAE,
    RRR,
    AutoTune,
    CovarianceMatching,
    MaximumLikelihood,
    QCompSearch,
    ScoreSearch,
)
from estimkit.tuners._inference.profile import Profile

__version__ = "0.2.1"

__all__ = [
    "ALS",
    "EM",
    "IMM",
    "MMAE",
    "OAE",
    "RRR",
    "AutoTune",
    "CentralDifferenceKalmanFilter",
    "CombinedKalmanFilter",
    "CovarianceMatching",
    "CubatureKalmanFilter",
    "CubatureQuadratureKalmanFilter",
    "EnsembleKalmanFilter",
    "Estimates",
    "Export",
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
    "Profile",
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
    "export_c",
    "from_filterpy",
    "load_settings",
    "merge_logs",
    "metrics",
    "models",
    "plotting",
    "read_log",
    "save_settings",
]

_old_names.adopt_public_names(datasets, metrics, models, plotting, sys.modules[__name__])
_old_names.restore_old_names()
