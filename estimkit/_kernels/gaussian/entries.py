"""An update by one observed entry after another, which costs nothing for those that are missing.

Where the noise is diagonal this is the same update. It leaves out S and the gain.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import Struct, Vector
from estimkit._kernels.gaussian.covariance import CovarianceLink, has_collapsed
from estimkit._kernels.gaussian.link import Link, move_mean
from estimkit._kernels.linalg import copy, copy_vector, dot, is_finite
from estimkit._kernels.space import minus
from estimkit._kernels.status import SUSPECT


class Entries(Struct):
    link: Link  # the measurement, linearised
    z: Vector
    innovation: Vector
    entry: CovarianceLink  # from the step that the entries so far have made, to the next entry
    thresholds: Vector  # of an outlier's NIS, by the number observed; empty if there are none


@kernel
def absorb_entry(s: Entries, j: int) -> int:
    link, entry = s.link, s.entry
    copy_vector(entry.J[0], link.J[j])
    entry.noise[0, 0] = link.noise[j, j]
    entry.residual[0] = s.innovation[j] - dot(link.J[j], entry.x)
    run(entry.spread)
    doubt = run(entry.condition)
    run(entry.correct)
    copy_vector(entry.x, entry.x_post)
    copy(entry.P, entry.P_post)
    link.whitened[j], link.inverse_pivots[j] = entry.whitened[0], entry.inverse_pivots[0]
    link.nis += entry.nis
    link.log_det += entry.log_det
    link.rank += entry.rank
    return doubt


@Stage
def absorb_entries(s: Entries) -> int:
    """SUSPECT if the row is not an ordinary one. Then the whole update must be made instead."""
    link, entry, doubts = s.link, s.entry, 0
    minus(link.space, s.innovation, s.z, link.value)
    copy(entry.P, link.P)
    for i in range(len(entry.x)):
        entry.x[i] = 0.0
    link.nis = link.log_det = link.rank = 0.0
    for j in range(len(s.z)):
        if s.z[j] == s.z[j]:
            doubts += absorb_entry(s, j)
        else:
            link.whitened[j] = link.inverse_pivots[j] = 0.0
            if not is_finite(link.J[j]):  # a sensor that is not reporting may be undefined here
                for i in range(len(link.P)):
                    link.J[j, i] = 0.0
    copy(link.P_post, entry.P)
    copy_vector(link.offset, entry.x)
    move_mean(link)
    limit = s.thresholds[int(link.rank)] if len(s.thresholds) else np.inf
    return 0 if link.nis < limit and doubts + has_collapsed(link) == 0 else SUSPECT
