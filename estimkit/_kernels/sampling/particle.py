"""The bootstrap particle filter, and a smoother that samples whole tracks backwards."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import copy, copy_vector, dot
from estimkit._kernels.sampling.cloud import Cloud, summarize
from estimkit._kernels.sampling.draws import RandomSource, random_bits, uniform
from estimkit._kernels.sampling.normal import log_density, prepare
from estimkit._kernels.sampling.sampler import Sampler, moves
from estimkit._kernels.space import minus
from estimkit._kernels.status import BAD_LIKELIHOOD, NO_LIKELY_PARTICLE
from estimkit._kernels.sweep import DT
from estimkit._kernels.time.crossing import steps_in


class Particles(Struct):
    sampler: Sampler
    log_weights: Vector
    effective_size: float
    threshold: float  # the effective size below which to resample
    resample: Routine
    ancestors: IntVector

    weigh: Routine  # fills `log_likelihoods`
    log_likelihoods: Vector
    residual: Vector

    # A user's likelihood maps a row of `arguments`, (x, z, residual), to a row of `terms`.
    likelihood: Routine
    arguments: Matrix
    terms: Matrix


@kernel
def _gather(out: Array, points: Array, chosen: Array) -> None:
    for i in range(len(chosen)):
        for j in range(out.shape[1]):
            out[i, j] = points[chosen[i], j]


@kernel
def _set_all(v: Array, value: float) -> None:
    for i in range(len(v)):
        v[i] = value


@Stage
def predict(s: Particles) -> int:
    """Resample if the weights have grown uneven, and move each particle with noise of its own."""
    sampler, count = s.sampler, len(s.ancestors)
    for i in range(count):
        s.ancestors[i] = i
    if moves(sampler):
        if s.effective_size < s.threshold:
            run(s.resample)
            _set_all(sampler.weights, 1.0 / count)
            _set_all(s.log_weights, -np.log(count))
            s.effective_size = count
        _gather(sampler.origins, sampler.points, s.ancestors)
        status = run(sampler.move)
        if status:
            return status
    summarize(sampler.prior)
    return 0


@Stage
def weigh_normally(s: Particles) -> int:
    """The density of N(h(x), R) at z."""
    sampler, residual, log_likelihoods = s.sampler, s.residual, s.log_likelihoods
    z, images, space = sampler.z, sampler.expected.points, sampler.expected.space
    for i in range(len(images)):
        if sampler.R_of_state:
            copy_vector(sampler.x, sampler.points[i])
            status = run(sampler.R_at)
            if status:
                return status
        if sampler.R_of_state or i == 0:
            prepare(sampler.sensor, sampler.noise.R)
        minus(space, residual, z, images[i])
        log_likelihoods[i] = log_density(sampler.sensor, residual, z)
    return 0


@Stage
def weigh_by_function(s: Particles) -> int:
    """The user's log-likelihood: one term in all, or one for each channel that is there."""
    sampler, terms = s.sampler, s.terms
    z, expected, n = sampler.z, sampler.expected, sampler.points.shape[1]
    for i in range(len(terms)):
        row = s.arguments[i]
        copy_vector(row[:n], sampler.points[i])
        copy_vector(row[n : n + len(z)], z)
        minus(expected.space, row[n + len(z) :], z, expected.points[i])
    status = run(s.likelihood)
    if status:
        return status
    for i in range(len(terms)):
        total = 0.0
        for j in range(terms.shape[1]):
            if terms.shape[1] == 1 or z[j] == z[j]:
                total += terms[i, j]
        if not total < np.inf:
            return BAD_LIKELIHOOD
        s.log_likelihoods[i] = total
    return 0


@kernel
def _reweight(s: Particles) -> int:
    """Multiply by the likelihoods and normalise, in logs. The normaliser is the row's own."""
    log_weights, weights, top = s.log_weights, s.sampler.weights, -np.inf
    for i in range(len(weights)):
        top = max(top, log_weights[i] + s.log_likelihoods[i])
    if top == -np.inf:
        return NO_LIKELY_PARTICLE
    total = 0.0
    for i in range(len(weights)):
        log_weights[i] = (log_weights[i] + s.log_likelihoods[i]) - top
        weights[i] = np.exp(log_weights[i])
        total += weights[i]
    log_total, scale = np.log(total), 1.0 / total
    for i in range(len(weights)):
        log_weights[i] -= log_total
        weights[i] *= scale
    s.sampler.log_likelihood = top + log_total
    s.effective_size = min(1.0 / dot(weights, weights), len(weights))
    return 0


@Stage
def update(s: Particles) -> int:
    sampler = s.sampler
    sampler.log_likelihood = 0.0
    status = run(sampler.observe)
    if status:
        return status
    summarize(sampler.expected)
    if sampler.n_observed:
        status = run(s.weigh) or _reweight(s)
        if status:
            return status
    summarize(sampler.posterior)
    return 0


class Tracks(Struct):
    """Backward simulation by Metropolis moves (Bunch and Godsill, 2013; Dau and Chopin, 2023).

    Each track steps back to its particle's own ancestor. Others are then proposed by their
    filtered weights, and accepted by the ratio of their transition densities.
    """

    particles: Particles
    n_moves: int
    random: RandomSource
    smoothed: Cloud  # the tracks at the row
    earlier: Cloud  # and at the row before it
    index: IntVector  # which of the filter's particles each of `earlier` is
    select: Routine  # fills `selected`, by the weights of `smoothed`
    selected: IntVector
    propose: Routine  # fills `pool`, by the filter's weights
    pool: IntVector
    parents: IntVector
    f: Routine  # from the filter's particles to `moved`
    moved: Matrix
    gap: Vector
    status: int


@Stage
def start_tracks(s: Tracks) -> int:
    sampler = s.particles.sampler
    s.random.position = ~sampler.random.position
    s.random.position = random_bits(s.random)  # far from the numbers that the filter used
    copy(s.earlier.points, sampler.points)
    copy_vector(s.earlier.weights, sampler.weights)
    for i in range(len(s.index)):
        s.index[i] = i
    summarize(s.earlier)
    return 0


@kernel
def _log_transition(s: Tracks, parent: int, x: Array) -> float:
    sampler = s.particles.sampler
    if sampler.Q_of_state and not s.status:
        copy_vector(sampler.x, sampler.points[parent])
        s.status = run(sampler.Q_at)
    minus(s.earlier.space, s.gap, x, s.moved[parent])
    return log_density(sampler.process, s.gap, x)


@kernel
def _reconsider_parents(s: Tracks) -> int:
    sampler, pool = s.particles.sampler, s.pool
    copy_vector(sampler.x, sampler.points[s.parents[0]])
    s.status = run(s.f) or run(sampler.Q_at)
    run(s.propose)
    for i in range(len(pool)):
        if s.status:
            break
        x = s.smoothed.points[s.selected[i]]
        current = _log_transition(s, s.parents[i], x)
        for _ in range(s.n_moves):
            other = pool[int(uniform(s.random) * len(pool))]
            proposed = _log_transition(s, other, x)
            if proposed > current or uniform(s.random) < np.exp(proposed - current):
                s.parents[i], current = other, proposed
    return s.status


@Stage
def extend_tracks(s: Tracks) -> int:
    """One row back. The filter's buffers hold the row before, and `ancestors` this row's."""
    sampler = s.particles.sampler
    run(sampler.populate)
    copy(s.smoothed.points, s.earlier.points)
    copy_vector(s.smoothed.weights, s.earlier.weights)
    summarize(s.smoothed)
    run(s.select)
    for i in range(len(s.parents)):
        s.parents[i] = s.particles.ancestors[s.index[s.selected[i]]]
    # Over several steps there is no density to weigh another parent by.
    if s.n_moves and moves(sampler) and steps_in(sampler.noise.now[DT], sampler.model_dt) == 1:
        status = _reconsider_parents(s)
        if status:
            return status
    for i in range(len(s.parents)):
        s.index[i] = s.parents[i]
    _gather(s.earlier.points, sampler.points, s.index)
    _set_all(s.earlier.weights, 1.0 / len(s.index))
    summarize(s.earlier)
    return 0
