"""Drawing states and measurements from a model."""

from __future__ import annotations

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.linalg import cholesky, copy_vector, dot, is_finite
from estimkit._kernels.noise import Noise, measurement_noise, process_noise
from estimkit._kernels.sampling.draws import RandomSource, standard_normal
from estimkit._kernels.space import plus
from estimkit._kernels.status import BAD_MEASUREMENT, BAD_TRANSITION
from estimkit._kernels.sweep import DT


class Simulation(Struct):
    noise: Noise
    stands_still: int
    f: Routine
    h: Routine
    x: Vector
    x_next: Vector
    z: Vector
    state_space: IntVector
    space: IntVector
    w: Vector  # standard normal draws
    v: Vector
    step: Vector  # as long as either
    chol_Q: Matrix
    random: RandomSource  # for the steps within a gap, which `w` does not cover
    noisy: int
    cross: Routine  # as f, for all that is left of a gap, with its noise
    chol_R: Matrix


@kernel
def perturb(space: Array, x: Array, chol: Array, draws: Array, step: Array) -> None:
    for i in range(len(chol)):
        step[i] = dot(chol[i], draws)
    plus(space, x, x, step)


@kernel
def _arrive(s: Simulation) -> int:
    if not is_finite(s.x_next):
        return BAD_TRANSITION
    cholesky(s.noise.step_Q, s.chol_Q)
    perturb(s.state_space, s.x_next, s.chol_Q, s.w, s.step)
    copy_vector(s.x, s.x_next)
    return 0


@Stage
def move(s: Simulation) -> int:
    if s.noise.now[DT] == 0.0 and s.stands_still:
        return 0
    return process_noise(s.noise) or run(s.f) or _arrive(s)


@Stage
def leap(s: Simulation) -> int:
    return run(s.cross) or _arrive(s)


@Stage
def draw_again(s: Simulation) -> int:
    for i in range(len(s.w) * s.noisy):
        s.w[i] = standard_normal(s.random)
    return 0


@Stage
def measure(s: Simulation) -> int:
    status = measurement_noise(s.noise) or run(s.h)
    if status:
        return status
    cholesky(s.noise.R, s.chol_R)
    perturb(s.space, s.z, s.chol_R, s.v, s.step)
    return 0 if is_finite(s.z) else BAD_MEASUREMENT
