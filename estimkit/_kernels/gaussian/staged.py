"""An update in two stages, with the sensor linearised afresh for the second."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._kernels.gaussian.recursion import Gaussian
from estimkit._kernels.linalg import copy_vector
from estimkit._kernels.tape import load, save


class Staged(Struct):
    """Each channel's innovation, variance and gain are those of its own stage."""

    gaussian: Gaussian
    update: Routine
    stages: IntVector  # 0 or 1 for each channel
    z: Vector
    kept_prior: IntMatrix
    expected: Vector
    innovation: Vector
    S: Matrix
    Kt: Matrix
    nis: float


@kernel
def collect(s: Staged, stage: int) -> None:
    link = s.gaussian.measurement
    for j in range(len(s.z)):
        if s.stages[j] == stage:
            s.expected[j], s.innovation[j] = link.value[j], s.gaussian.innovation[j]
            copy_vector(s.Kt[j], link.Kt[j])
            for i in range(len(s.z)):
                s.S[j, i] = link.S[j, i] if s.stages[i] == stage else 0.0


@Stage
def update_in_stages(s: Staged) -> int:
    gaussian = s.gaussian
    copy_vector(s.z, gaussian.z)
    save(s.kept_prior, 0)
    log_likelihood = s.nis = 0.0
    status = 0
    for stage in range(2):
        if stage:
            load(gaussian.prior, 0)
        for j in range(len(s.z)):
            gaussian.z[j] = s.z[j] if s.stages[j] == stage else np.nan
        status = run(s.update)
        if status:
            break
        collect(s, stage)
        log_likelihood += gaussian.log_likelihood
        s.nis += gaussian.measurement.nis
    gaussian.log_likelihood = log_likelihood
    copy_vector(gaussian.z, s.z)
    load(s.kept_prior, 0)
    return status
