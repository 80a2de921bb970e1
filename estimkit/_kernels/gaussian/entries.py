"""An update by a few observed entries at a time, which costs nothing for those that are missing.

Where the noise is diagonal this is the same update. It leaves out S and the gain.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntVector, Routine, Struct, Vector
from estimkit._kernels.gaussian.covariance import CovarianceLink, has_collapsed
from estimkit._kernels.gaussian.link import Link, move_mean
from estimkit._kernels.linalg import copy, copy_vector, dot, is_finite
from estimkit._kernels.space import minus
from estimkit._kernels.status import SUSPECT


class Entries(Struct):
    link: Link  # the measurement, linearised
    z: Vector
    innovation: Vector
    group: CovarianceLink  # from the step that the entries so far have made, to the next few
    seen: IntVector  # the entries that are there
    review: Routine  # of a group of several
    thresholds: Vector  # of an outlier's NIS, by the number observed; empty if there are none


@kernel
def absorb_group(s: Entries, first: int, stop: int) -> int:
    """The entries that were seen from `first` on. Places beyond `stop` count as missing."""
    link, group, is_noisy = s.link, s.group, True
    for a in range(len(group.J)):
        is_there = a == 0 or first + a < stop
        j = s.seen[first + a * is_there]
        copy_vector(group.J[a], link.J[j])
        group.observed[a], group.noise[a, a] = is_there, link.noise[j, j]
        is_noisy &= link.noise[j, j] > 0.0
        group.residual[a] = s.innovation[j] - dot(link.J[j], group.x)
    run(group.spread)
    doubt = run(group.condition)
    if len(group.J) > 1 and doubt and is_noisy:
        doubt = run(s.review)
    run(group.correct)
    copy_vector(group.x, group.x_post)
    copy(group.P, group.P_post)
    for a in range(len(group.J)):
        if a == 0 or first + a < stop:
            j = s.seen[first + a]
            link.whitened[j], link.inverse_pivots[j] = group.whitened[a], group.inverse_pivots[a]
    link.nis += group.nis
    link.log_det += group.log_det
    link.rank += group.rank
    return doubt


@Stage
def absorb_entries(s: Entries) -> int:
    """SUSPECT if the row is not an ordinary one. Then the whole update must be made instead."""
    link, group, doubts, count = s.link, s.group, 0, 0
    minus(link.space, s.innovation, s.z, link.value)
    copy(group.P, link.P)
    for i in range(len(group.x)):
        group.x[i] = 0.0
    link.nis = link.log_det = link.rank = 0.0
    for j in range(len(s.z)):
        s.seen[count] = j
        count += s.z[j] == s.z[j]
        link.whitened[j] = link.inverse_pivots[j] = 0.0
        if not is_finite(link.J[j]) and s.z[j] != s.z[j]:
            for i in range(len(link.P)):  # a sensor that is not reporting may be undefined here
                link.J[j, i] = 0.0
    for first in range(0, count, len(group.J)):
        doubts += absorb_group(s, first, count)
    copy(link.P_post, group.P)
    copy_vector(link.offset, group.x)
    move_mean(link)
    limit = s.thresholds[int(link.rank)] if len(s.thresholds) else np.inf
    return 0 if link.nis < limit and doubts + has_collapsed(link) == 0 else SUSPECT
