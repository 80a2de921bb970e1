"""Pushing points through a model and its noise: what particle and ensemble filters share."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import add, copy_vector, is_finite, multiply, remove_mean, scale
from estimkit._kernels.noise import Noise, process_noise
from estimkit._kernels.sampling.cloud import Cloud, summarize
from estimkit._kernels.sampling.draws import RandomSource
from estimkit._kernels.sampling.normal import Normal, draw, mask, prepare
from estimkit._kernels.space import mean, plus, plus_rows
from estimkit._kernels.status import BAD_MEASUREMENT, BAD_TRANSITION
from estimkit._kernels.sweep import DT


class Sampler(Struct):
    z: Vector
    noise: Noise
    stands_still: int
    random: RandomSource
    centred: int  # whether a set of draws is shifted to have a mean of exactly zero

    x0: Vector
    P0: Matrix
    fresh: int  # whether the first points are still to be drawn

    populate: Routine
    move: Routine
    observe: Routine
    f: Routine  # from `origins` to `points`
    h: Routine  # from `points` to those of `expected`
    Q_at: Routine  # the step's noise at the state x, factored into `process`
    R_at: Routine
    x: Vector
    Q_of_state: int
    Q_at_mean: int  # whether all the points get the noise of their mean
    model_dt: float  # a step that spans several of these is crossed in several; 0 if none is
    cross: Routine  # from x to `crossed`, over all that is left of a gap, with J and its noise
    crossed: Vector
    J: Matrix
    R_of_state: int
    start: Normal
    process: Normal
    sensor: Normal

    origins: Matrix
    points: Matrix
    weights: Vector
    draws: Matrix
    prior: Cloud  # `points` and `weights`, summarised after the prediction
    posterior: Cloud  # the same, after the update
    expected: Cloud
    n_observed: int
    log_likelihood: float


@kernel
def moves(s: Sampler) -> bool:
    return not (s.noise.now[DT] == 0.0 and s.stands_still)


@kernel
def all_finite(A: Array) -> bool:
    finite = True
    for i in range(len(A)):
        finite &= is_finite(A[i])
    return finite


@kernel
def _add_draws(s: Sampler) -> None:
    if s.centred:
        remove_mean(s.draws, s.weights, s.prior.offset)
    plus_rows(s.prior.space, s.points, s.points, s.draws)


@Stage
def populate(s: Sampler) -> int:
    """Draw the points from N(x0, P0), unless the series already has some."""
    if s.fresh:
        s.fresh = 0
        prepare(s.start, s.P0)
        draw(s.start, s.random, s.draws)
        for i in range(len(s.points)):
            copy_vector(s.points[i], s.x0)
        _add_draws(s)
        summarize(s.posterior)
    return 0


@Stage
def factor_Q(s: Sampler) -> int:
    status = process_noise(s.noise)
    if not status:
        prepare(s.process, s.noise.step_Q)
    return status


@kernel
def _find_mean_origin(s: Sampler) -> None:
    """Into x, leaving each origin's deviation in `draws`."""
    mean(s.prior.space, s.x, s.origins, s.weights, s.draws, s.prior.offset)


@Stage
def leap(s: Sampler) -> int:
    """The rest of a long gap, through the model's linearisation about the points' mean."""
    copy_vector(s.x, s.origins[0])
    _find_mean_origin(s)
    status = run(s.cross)
    if status:
        return status
    multiply(s.prior.deviations, s.draws, s.J.T)
    for i in range(len(s.points)):
        plus(s.prior.space, s.points[i], s.crossed, s.prior.deviations[i])
    prepare(s.process, s.noise.step_Q)
    draw(s.process, s.random, s.draws)
    _add_draws(s)
    return 0


@Stage
def move(s: Sampler) -> int:
    """points = f(origins) + noise."""
    status = run(s.f)
    if status:
        return status
    if not all_finite(s.points):
        return BAD_TRANSITION
    share = 1 if s.Q_of_state else len(s.points)
    for i in range(0, len(s.points), share):
        copy_vector(s.x, s.origins[i])
        if s.Q_at_mean:
            _find_mean_origin(s)
        status = run(s.Q_at)
        if status:
            return status
        draw(s.process, s.random, s.draws[i : i + share])
    _add_draws(s)
    return 0


@kernel
def _average_R(s: Sampler) -> int:
    average = s.expected.noise
    for i in range(len(s.points) if s.R_of_state else 1):
        copy_vector(s.x, s.points[i])
        status = run(s.R_at)
        if status:
            return status
        weight = s.weights[i] if s.R_of_state else 1.0
        if i == 0:
            scale(average, s.noise.R, weight)
        else:
            add(average, s.noise.R, weight)
    return 0


@Stage
def observe(s: Sampler) -> int:
    """Each point's measurement, and the mean of their noises."""
    expected = s.expected
    status = run(s.h) or _average_R(s)
    if status:
        return status
    s.n_observed = mask(s.sensor, s.z)
    copy_vector(expected.target, s.z)
    copy_vector(expected.weights, s.weights)
    images, observed, zero = expected.points, s.sensor.observed, 0.0
    for i in range(len(images)):
        for j in range(len(observed)):
            zero += 0.0 * images[i, j] if observed[j] else 0.0
    return 0 if zero == 0.0 else BAD_MEASUREMENT
