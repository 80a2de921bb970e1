"""Pictures of estimates and of tuning."""

from estimkit.plotting._convergence import ConvergenceDisplay
from estimkit.plotting._estimates import EstimatesDisplay
from estimkit.plotting._forecast import ForecastDisplay
from estimkit.plotting._rmse import RMSEDisplay
from estimkit.plotting._robustness import RobustnessDisplay
from estimkit.plotting._simulation import SimulationDisplay
from estimkit.plotting._track import TrackDisplay

__all__ = [
    "ConvergenceDisplay",
    "EstimatesDisplay",
    "ForecastDisplay",
    "RMSEDisplay",
    "RobustnessDisplay",
    "SimulationDisplay",
    "TrackDisplay",
]
