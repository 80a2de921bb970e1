"""Covariance matching: Q and R follow the second moments of the filter's own errors.

Each row gives a noisy sample of the covariance that its step, or its measurement, added. That
covariance is linear in the free entries θ, so θ is fitted to the recent samples by least squares.
With no gaps, equal steps and no noise function, the fit is the samples' mean.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.gaussian.recursion import Gaussian
from estimkit._kernels.linalg import (
    add_product,
    copy,
    copy_vector,
    dot,
    factor,
    multiply,
    scale,
    solve,
)
from estimkit._kernels.noise import Noise
from estimkit._kernels.space import minus
from estimkit._kernels.sweep import DT

_FALLING = 0.8  # a variance this far below its lowest so far means that the prior was still wide
_LEAST = 1e-12  # of its starting value, for a variance
_LAGGING = 0.7  # the correlation of successive innovations
_LAG_MEMORY = 0.98


class Matched(Struct):
    """Q or R: `held` with θ at the entries that have its label, or else θ times `base`."""

    theta: Vector  # empty if this covariance is not learned
    start: Vector
    is_variance: IntVector
    labels: IntMatrix
    held: Matrix
    scaled: int
    base: Vector
    value: Vector  # what the filter reads
    matrix: Matrix  # the covariance that the filter has used
    estimate: Matrix

    # Since each entry was last sampled: its slopes in θ, and the part of it that θ accounts for.
    # Unless `coupled`, an entry depends on one θ only.
    coupled: int
    slopes: Matrix
    explained: Matrix
    excess: Matrix  # this row's sample, less what the filter expected of it
    seen: Vector
    weights: Vector  # for each row of the sample, which take its units away
    balanced: Vector  # the same, for this row

    # The normal equations, as one vector: the right side, and then the matrix or its diagonal.
    latest: Vector
    total: Vector
    ring: Matrix  # empty with exponential forgetting
    lap: Vector
    position: int
    forgetting: float
    counts: Vector  # how many rows have had a bearing on each θ
    fitted: Vector

    normal: Matrix
    change: Matrix  # one column
    padded: Matrix
    work: Matrix  # two rows


class Matching(Struct):
    gaussian: Gaussian
    predict: Routine
    update: Routine
    outlier: IntVector  # empty without outlier handling
    Q: Matched
    R: Matched
    residual_form: int  # Mohamed and Schwarz's samples, rather than Myers and Tapley's
    own_R: int  # a live row has brought its own
    lowest: Vector
    lag: Matrix  # a row for each channel: see `is_lagging`
    changes: Vector
    lagging: Vector
    shift: Vector
    residual: Vector
    step_Q: Matrix
    base_Q: Matrix
    HP: Matrix


@kernel
def assemble(c: Matched, out: Array, shrink: float) -> None:
    for a in range(len(out)):
        for b in range(len(out)):
            j = c.labels[a, b]
            out[a, b] = c.held[a, b] if j < 0 else c.theta[j] * (1.0 if a == b else shrink)


@kernel
def hand_over(c: Matched) -> None:
    if c.scaled:
        for i in range(len(c.value)):
            c.value[i] = c.theta[0] * c.base[i]
    elif len(c.theta):
        assemble(c, c.matrix, 1.0)


@kernel
def add_slopes(c: Matched, added: Array, length: float) -> None:
    """For a covariance `added` that is `length` times the learned one, or is scaled with it."""
    n = len(added)
    for a in range(n):
        for b in range(a + 1):
            if c.scaled:
                c.slopes[a * n + b, 0] += added[a, b] / c.theta[0]
                c.explained[a, b] += added[a, b]
            elif c.labels[a, b] >= 0:
                c.slopes[a * n + b, 0] += length
                c.explained[a, b] += added[a, b]


@kernel
def add_mapped_slopes(c: Matched, noise: Noise, added: Array, base: Array) -> int:
    """The slopes of a linear noise function, from one more call for each θ."""
    n, Q = len(added), c.matrix
    copy(added, noise.step_Q)
    if noise.last_dt < 0.0:  # a gap was crossed in several steps: take the slopes of one long one
        status = run(noise.noise_function)
        if status:
            return status
    copy(base, noise.step_Q)
    for j in range(len(c.theta)):
        size = 0.0
        for a in range(len(Q)):
            for b in range(len(Q)):
                if c.labels[a, b] == j:
                    size = max(size, np.sqrt(Q[a, a] * Q[b, b]))
        kept = c.theta[j]
        c.theta[j] += size
        hand_over(c)
        status = run(noise.noise_function)
        c.theta[j] = kept
        hand_over(c)
        if status:
            return status
        for a in range(n if size > 0.0 else 0):
            for b in range(a + 1):
                slope = (noise.step_Q[a, b] - base[a, b]) / size
                c.slopes[a * n + b, j] += slope
                c.explained[a, b] += kept * slope
    copy(noise.step_Q, added)
    return 0


@Stage
def predict_matching(s: Matching) -> int:
    c, noise = s.Q, s.gaussian.noise
    hand_over(c)
    status = run(s.predict)
    if status or not s.gaussian.moved or not len(c.theta):
        return status
    if c.coupled:
        status = add_mapped_slopes(c, noise, s.step_Q, s.base_Q)
    else:
        add_slopes(c, noise.step_Q, noise.now[DT] / noise.per if noise.per > 0 else 1.0)
    if s.residual_form:  # its sample is of all the noise since the last one
        for a in range(len(c.explained)):
            for b in range(a + 1):
                c.explained[a, b] -= noise.step_Q[a, b]
    return status


@kernel
def sample_Q(s: Matching) -> None:
    """With d = x⁺ - x⁻: d dᵀ + P⁺ - F P Fᵀ (Myers and Tapley), or d dᵀ (Mohamed and Schwarz)."""
    c, link, d = s.Q, s.gaussian.measurement, s.shift
    for a in range(len(d)):
        c.seen[a] = link.P_post[a, a] < link.P[a, a]
        if c.seen[a] and c.weights[a] == 0.0:
            c.weights[a] = 1.0 / link.P[a, a]
        for b in range(a + 1):
            drop = 0.0 if s.residual_form else link.P[a, b] - link.P_post[a, b]
            c.excess[a, b] = d[a] * d[b] - drop
    balance(c, link.P)


@kernel
def is_lagging(sums: Array, v: float) -> bool:
    """Whether a channel's innovations are strongly correlated, and surely so.

    `sums` holds the last innovation, and fading sums of 1, of v² and of ½ Δv².
    """
    first = sums[1] == 0.0
    sums[1] = _LAG_MEMORY * sums[1] + 1.0
    sums[2] = _LAG_MEMORY * sums[2] + v * v
    sums[3] = _LAG_MEMORY * sums[3] + (v * v if first else 0.5 * (v - sums[0]) ** 2)
    sums[0] = v
    return sums[3] < sums[2] * (1.0 - max(_LAGGING, 3.3 / np.sqrt(sums[1])))


@kernel
def discount_lag(s: Matching) -> None:
    """A lag that counted as noise would raise R, and so lag more. ½ Δv Δvᵀ is free of it."""
    c, link = s.R, s.gaussian.measurement
    for a in range(len(s.lag)):
        if not c.seen[a]:
            continue
        s.changes[a] = link.residual[a] - s.lag[a, 0]
        s.lagging[a] = is_lagging(s.lag[a], link.residual[a])
        for b in range(a + 1):
            if s.lagging[a] or s.lagging[b]:
                c.excess[a, b] = 0.5 * s.changes[a] * s.changes[b] - link.noise[a, b]


@kernel
def sample_R(s: Matching) -> None:
    """v vᵀ - H P⁻ Hᵀ from the innovation, or e eᵀ + H P⁺ Hᵀ from the residual after the update."""
    c, link, e = s.R, s.gaussian.measurement, s.residual
    copy_vector(e, link.residual)
    scale(c.excess, link.noise if s.residual_form else link.S, -1.0)
    if s.residual_form:
        multiply(s.HP, link.J, link.P_post)
        add_product(c.excess, s.HP, link.J.T, 1.0)
        for a in range(len(e)):
            e[a] -= dot(link.J[a], s.shift)
    for a in range(len(e)):
        c.seen[a] = link.observed[a] > 0.0 and link.S[a, a] > 0.0
        if c.seen[a] and c.weights[a] == 0.0:
            c.weights[a] = 1.0 / link.S[a, a]
        for b in range(a + 1):
            c.excess[a, b] += e[a] * e[b]
    discount_lag(s)
    add_slopes(c, c.matrix, 1.0)
    copy_vector(c.balanced, c.weights)


@kernel
def forget_entry(c: Matched, a: int, b: int) -> None:
    slopes = c.slopes[a * len(c.excess) + b]
    c.explained[a, b] = 0.0
    for j in range(len(slopes)):
        slopes[j] = 0.0


@kernel
def forget_entries(c: Matched) -> None:
    for a in range(len(c.excess)):
        for b in range(a + 1):
            forget_entry(c, a, b)


@kernel
def share_theta(c: Matched, a: int, b: int) -> bool:
    """Whether two variances depend on the same θ."""
    if not c.coupled:
        return c.scaled != 0 or (c.labels[a, a] >= 0 and c.labels[a, a] == c.labels[b, b])
    n, shared = len(c.excess), False
    for j in range(len(c.theta)):
        shared |= c.slopes[a * n + a, j] * c.slopes[b * n + b, j] != 0.0
    return shared


@kernel
def balance(c: Matched, P: Array) -> None:
    """Weigh variances that share a θ against each other by the present P, not the first row's.

    A narrow P0, or a long gap, would favour a position over its velocity, and the position's far
    noisier samples would then make θ swing.
    """
    for a in range(len(P)):
        c.balanced[a] = c.weights[a]
        for b in range(len(P)):
            if b != a and c.seen[a] and c.seen[b] and share_theta(c, a, b):
                c.balanced[a] = min(c.balanced[a], c.weights[b] * P[b, b] / P[a, a])


@kernel
def gather(c: Matched) -> bool:
    """This row's terms of the normal equations; says whether it has any."""
    n, p, terms = len(c.excess), len(c.theta), c.latest
    for i in range(len(terms)):
        terms[i] = 0.0
    for a in range(n):
        for b in range(a + 1):
            if not (c.seen[a] and c.seen[b]):
                continue
            weight = c.balanced[a] * c.balanced[b] * (1.0 if a == b else 2.0)
            sample, slopes = c.excess[a, b] + c.explained[a, b], c.slopes[a * n + b]
            if c.coupled:
                for j in range(p):
                    terms[j] += weight * slopes[j] * sample
                    for k in range(p):
                        terms[p + j * p + k] += weight * slopes[j] * slopes[k]
            elif slopes[0] != 0.0:
                j = 0 if c.scaled else c.labels[a, b]
                terms[j] += weight * slopes[0] * sample
                terms[p + j] += weight * slopes[0] * slopes[0]
            forget_entry(c, a, b)
    informs = False
    for j in range(p):
        if terms[p + (j * p + j if c.coupled else j)] > 0.0:
            c.counts[j] += 1.0
            informs = True
    return informs


@kernel
def remember(c: Matched) -> None:
    """Sum the window with no subtraction: the ring holds the tail sums of the lap before."""
    ring, k = c.ring, c.position
    if not len(ring):
        for i in range(len(c.total)):
            c.total[i] = c.forgetting * c.total[i] + c.latest[i]
        return
    last = k + 1 == len(ring)
    for i in range(len(c.total)):
        ring[k, i] = c.latest[i]
        c.lap[i] = c.latest[i] + (c.lap[i] if k else 0.0)
        c.total[i] = c.lap[i] + (0.0 if last else ring[k + 1, i])
    if last:
        for row in range(k - 1, -1, -1):
            for i in range(len(c.total)):
                ring[row, i] += ring[row + 1, i]
    c.position = 0 if last else k + 1


@kernel
def fit(c: Matched) -> None:
    """Solve the normal equations. What the window says nothing about keeps its value."""
    p, total = len(c.theta), c.total
    if not c.coupled:
        for j in range(p):
            if total[p + j] > 1e-290:
                c.fitted[j] = total[j] / total[p + j]
        return
    floor, inverse_pivots = c.work[0, :p], c.work[1, :p]
    for j in range(p):
        copy_vector(c.normal[j], total[p + j * p : p + j * p + p])
        c.change[j, 0] = total[j] - dot(c.normal[j], c.fitted)
        floor[j] = 1e-10 * c.normal[j, j] + 1e-290
    factor(c.normal, floor, c.normal, inverse_pivots)
    solve(c.normal, inverse_pivots, c.change)
    for j in range(p):
        c.fitted[j] += c.change[j, 0]


@kernel
def share_of_start(c: Matched, count: float) -> float:
    """The start stands for the rows that a window still lacks, or is the oldest of the samples."""
    if len(c.ring):
        return max(1.0 - count / len(c.ring), 0.0)
    oldest = c.forgetting**count
    if c.forgetting == 1.0:
        return 1.0 / (count + 1.0)
    return oldest * (1.0 - c.forgetting) / (1.0 - oldest * c.forgetting)


@kernel
def is_covariance(c: Matched, shrink: float) -> bool:
    M, size = c.padded, len(c.padded)
    floor, inverse_pivots = c.work[0, :size], c.work[1, :size]
    assemble(c, M, shrink)
    for a in range(size):
        M[a, a] += 1e-13 * M[a, a] + 1e-300
        floor[a] = 0.0
    factor(M, floor, M, inverse_pivots)
    definite = True
    for a in range(size):
        definite &= inverse_pivots[a] > 0.0
    return definite


@kernel
def adopt(c: Matched) -> None:
    """Make θ a covariance: variances positive, and free covariances shrunk until they fit.

    Myers and Tapley take a negative variance by its size. If that could raise it, Q and R would
    feed each other without bound, so it is capped at the last value.
    """
    before = c.latest
    for j in range(len(c.theta)):
        before[j], share = c.theta[j], share_of_start(c, c.counts[j])
        c.theta[j] = share * c.start[j] + (1.0 - share) * c.fitted[j]
        if c.is_variance[j]:
            size = c.theta[j] if c.theta[j] >= 0.0 else min(-c.theta[j], before[j])
            c.theta[j] = max(size, _LEAST * c.start[j])
    shrink = 1.0
    while len(c.padded) and not is_covariance(c, shrink):
        if shrink == 0.0:  # the held entries allow no such variances
            copy_vector(c.theta, before)
            return
        shrink = 0.9 * shrink if shrink > 0.05 else 0.0
    for j in range(len(c.theta)):
        if not c.is_variance[j]:
            c.theta[j] *= shrink


@kernel
def learn(c: Matched, counts: bool) -> None:
    used = c.theta[0]
    if counts and gather(c):
        remember(c)
        fit(c)
        adopt(c)
    if c.scaled:
        scale(c.estimate, c.matrix, c.theta[0] / used)
    else:
        assemble(c, c.estimate, 1.0)


@kernel
def was_wide(s: Matching) -> bool:
    P, wide = s.gaussian.measurement.P_post, False
    for a in range(len(P)):
        wide |= P[a, a] < _FALLING * s.lowest[a]
        s.lowest[a] = min(s.lowest[a], P[a, a])
    return wide


@Stage
def update_matching(s: Matching) -> int:
    link, learns_R = s.gaussian.measurement, len(s.R.theta) > 0 and not s.own_R
    if learns_R:
        hand_over(s.R)
    status = run(s.update)
    if status:
        return status
    counts = not (was_wide(s) or (len(s.outlier) > 0 and s.outlier[0] != 0))
    minus(link.state_space, s.shift, link.x_post, link.x)
    if len(s.Q.theta):
        if counts:
            sample_Q(s)
        else:
            forget_entries(s.Q)
        learn(s.Q, counts)
    if learns_R:
        if counts:
            forget_entries(s.R)
            sample_R(s)
        learn(s.R, counts)
    return 0
