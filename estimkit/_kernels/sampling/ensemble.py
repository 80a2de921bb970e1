"""The ensemble Kalman filter, stochastic or square-root, and its smoother."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct
from estimkit._kernels.linalg import copy, copy_vector, fill, remove_mean, scale
from estimkit._kernels.sampling.cloud import Cloud, summarize
from estimkit._kernels.sampling.normal import decorrelate, draw_independent, prepare
from estimkit._kernels.sampling.regression import Regression, find_rounding
from estimkit._kernels.sampling.sampler import Sampler, all_finite, moves
from estimkit._kernels.space import minus, plus, plus_rows
from estimkit._kernels.status import OVERFLOW


class Ensemble(Struct):
    sampler: Sampler
    inflation: float
    updated: int  # whether a measurement has been used since the members were last inflated
    square_root: int
    forecast: Matrix  # the members before the update
    analysis: Regression
    analyse: Routine
    find_gain: Routine  # set only if the gain is wanted


@Stage
def predict(s: Ensemble) -> int:
    """Inflate the members about their mean, and move each with noise of its own."""
    sampler, cloud = s.sampler, s.sampler.prior
    if moves(sampler):
        origins, deviations = sampler.origins, cloud.deviations
        copy(origins, sampler.points)
        if s.updated and s.inflation != 1.0:
            run(cloud.centre)
            scale(sampler.draws, deviations, s.inflation - 1.0)
            plus_rows(cloud.space, origins, origins, sampler.draws)
        s.updated = 0
        status = run(sampler.move)
        if status:
            return status
    summarize(cloud)
    return 0


@kernel
def _set_residuals(s: Ensemble) -> None:
    """The mean's residual; or each member's, from a perturbed measurement of its own."""
    sampler, Y, residuals = s.sampler, s.analysis.Y, s.analysis.residuals
    innovation = sampler.expected.offset
    if not s.square_root:
        draw_independent(sampler.sensor, sampler.random, residuals)
        remove_mean(residuals, sampler.weights, innovation)
    copy_vector(innovation, sampler.expected.innovation)
    decorrelate(sampler.sensor, innovation)
    for i in range(len(residuals)):
        for j in range(len(innovation)):
            residuals[i, j] = innovation[j] + (0.0 if s.square_root else residuals[i, j] - Y[i, j])


@kernel
def _shift_members(s: Ensemble) -> None:
    members, cloud, analysis = s.sampler.points, s.sampler.prior, s.analysis
    if not s.square_root:
        plus_rows(cloud.space, members, members, analysis.shifts)
        return
    for i in range(len(members)):
        plus(cloud.space, members[i], cloud.mean, analysis.shifts[0])
    plus_rows(cloud.space, members, members, analysis.shrunk)


@Stage
def update(s: Ensemble) -> int:
    sampler, expected, analysis = s.sampler, s.sampler.expected, s.analysis
    sampler.log_likelihood = 0.0
    copy(s.forecast, sampler.points)
    status = run(sampler.observe)
    if status:
        return status
    run(sampler.prior.centre)
    run(expected.centre)
    run(expected.spread)
    prepare(sampler.sensor, expected.noise)
    find_rounding(analysis.rounding, expected.mean, analysis.Y)
    for i in range(len(analysis.Y)):
        decorrelate(sampler.sensor, analysis.Y[i])
    run(s.find_gain)
    if sampler.n_observed:
        _set_residuals(s)
        status = run(s.analyse)
        if status:
            return status
        _shift_members(s)
        if not (all_finite(sampler.points) and np.isfinite(analysis.log_likelihood)):
            return OVERFLOW
        sampler.log_likelihood = analysis.log_likelihood
        s.updated = 1
    summarize(sampler.posterior)
    return 0


class EnsembleGain(Struct):
    sampler: Sampler
    regression: Regression
    regress: Routine


@Stage
def find_gain(s: EnsembleGain) -> int:
    """Kᵀ is the shift that a unit residual in each channel would make."""
    units = s.regression.residuals
    fill(units, 1.0)
    for j in range(len(units)):
        decorrelate(s.sampler.sensor, units[j])
    return run(s.regress)


class EnsembleSmoother(Struct):
    """The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016)."""

    ensemble: Ensemble
    smoothed: Cloud  # the members at the row
    earlier: Cloud  # and at the row before it
    forecast: Cloud
    regression: Regression
    regress: Routine


@Stage
def start_members(s: EnsembleSmoother) -> int:
    copy(s.earlier.points, s.ensemble.sampler.points)
    summarize(s.earlier)
    return 0


@Stage
def smooth_step_members(s: EnsembleSmoother) -> int:
    """Regress the members before the step on those after it, which smoothing has shifted."""
    ensemble, sampler, regression = s.ensemble, s.ensemble.sampler, s.regression
    members, residuals, space = s.earlier.points, regression.residuals, s.earlier.space
    run(sampler.populate)
    copy(s.smoothed.points, members)
    summarize(s.smoothed)
    if moves(sampler):
        run(sampler.prior.centre)
        run(s.forecast.centre)
        find_rounding(regression.rounding, s.forecast.mean, regression.Y)
        for i in range(len(members)):
            minus(space, residuals[i], members[i], s.forecast.points[i])
        if ensemble.updated:  # inflation is added doubt, not a closer tie between the two rows
            scale(residuals, residuals, 1.0 / ensemble.inflation)
        run(s.regress)
        plus_rows(space, members, sampler.points, regression.shifts)
        summarize(s.earlier)
    return 0
