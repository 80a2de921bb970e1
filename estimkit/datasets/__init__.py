"""Seeded scenarios, and one small real series."""

from estimkit.datasets._aircraft import make_aircraft
from estimkit.datasets._ballistic import make_ballistic
from estimkit.datasets._nile import load_nile
from estimkit.datasets._radar import make_radar_track
from estimkit.datasets._spring import make_spring
from estimkit.datasets._trajectories import (
    make_piecewise_trajectory,
    make_smooth_trajectory,
    make_unicycle,
)

__all__ = [
    "load_nile",
    "make_aircraft",
    "make_ballistic",
    "make_piecewise_trajectory",
    "make_radar_track",
    "make_smooth_trajectory",
    "make_spring",
    "make_unicycle",
]
