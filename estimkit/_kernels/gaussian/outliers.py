"""Rows whose innovation is too large to believe: drop them, or trust them less."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Struct, Vector
from estimkit._kernels.gaussian.inflation import Inflation
from estimkit._kernels.gaussian.recursion import Gaussian, absorb, reject
from estimkit._kernels.linalg import LOG_2PI, copy, scale

_GROWTH = 4.0
_MAX_BOOST = 1e12


class Screen(Struct):
    gaussian: Gaussian
    inflation: Inflation
    thresholds: Vector  # by the number of components observed
    gate: int
    max_rejections: int
    streak: int
    outlier: int
    boost: float  # what the predicted covariance was multiplied by
    S: Matrix
    noise: Matrix


@kernel
def boost_prediction(s: Screen, factor: float) -> None:
    scale(s.inflation.extra, s.inflation.link.S, factor - 1.0)
    run(s.inflation.widen)


@Stage
def replay_boost(s: Screen) -> int:
    if s.boost > 1.0:
        boost_prediction(s, s.boost)
    return 0


@kernel
def recover(s: Screen) -> int:
    """So many outliers in a row mean that the state jumped: widen the prediction to reach it."""
    link = s.gaussian.measurement
    while link.nis > link.rank and s.boost < _MAX_BOOST:
        before = link.nis
        boost_prediction(s, _GROWTH)
        s.boost *= _GROWTH
        status = absorb(s.gaussian)
        if status:
            return status
        if link.nis > (1 - 1e-6) * before:  # no state explains the row
            break
    return 0


@Stage
def screen(s: Screen) -> int:
    gaussian, link = s.gaussian, s.gaussian.measurement
    s.outlier, s.boost = 0, 1.0
    if link.rank == 0:
        return 0
    nis, threshold = link.nis, s.thresholds[int(link.rank)]
    if nis <= threshold:
        s.streak = 0
        return 0
    # Past the threshold the density has a Cauchy tail, so no one row can rule the likelihood.
    cost = threshold + (link.rank + 1) * np.log(nis / threshold)
    gaussian.log_likelihood = -0.5 * (cost + link.log_det + link.rank * LOG_2PI)
    s.streak += 1
    if s.streak > s.max_rejections:
        s.streak = 0
        return recover(s)
    s.outlier = 1
    if s.gate:
        reject(gaussian)
        return 0
    copy(s.S, link.S)
    copy(s.noise, link.noise)
    excess = nis / threshold - 1.0
    for i in range(len(s.S)):
        for j in range(len(s.S)):
            link.noise[i, j] += excess * s.S[i, j]
    status = absorb(gaussian)
    copy(link.S, s.S)
    copy(link.noise, s.noise)
    link.nis = nis
    return status
