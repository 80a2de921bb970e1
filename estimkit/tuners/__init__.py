"""Tuners: estimators that wrap a filter and learn its noise and parameters."""

from estimkit.tuners._als.tuner import ALS
from estimkit.tuners._auto.tuner import AutoTune
from estimkit.tuners._covariance_matching.tuner import CovarianceMatching
from estimkit.tuners._em.tuner import EM
from estimkit.tuners._maximum_likelihood import MaximumLikelihood
from estimkit.tuners._oae.tuner import OAE
from estimkit.tuners._qcomp.tuner import QCompSearch
from estimkit.tuners._rrr.tuner import RRR
from estimkit.tuners._score_search import ScoreSearch

__all__ = [
    "ALS",
    "EM",
    "OAE",
    "RRR",
    "AutoTune",
    "CovarianceMatching",
    "MaximumLikelihood",
    "QCompSearch",
    "ScoreSearch",
]
