"""The IMM's smoother, after Lopez and Danès (2017).

Each member steps back to the mixture that it started the step from. The ratio of what it finds
there to that mixture is the likelihood of the later rows, given the member's mode. Each of the
mixture's parts is conditioned on that likelihood, and so goes back to the mode that it came from.
"""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import caster, run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.banks.bank import BankMember, BankSmoother, Interaction, report
from estimkit._kernels.banks.mixture import MixturePart, normalize
from estimkit._kernels.linalg import copy, copy_vector, dot, factor, fill, multiply, subtract_row
from estimkit._kernels.space import minus, plus
from estimkit._kernels.sweep import DT
from estimkit._kernels.tape import load, save
from estimkit._kernels.time.crossing import Walk, steps_in
from estimkit._kernels.time.window import close_window, narrow, open_window


class Mode(Struct):
    member: BankMember
    dims: IntVector  # for each of the bank's dimensions, the member's own or -1
    filtered: MixturePart  # a copy, from before the mixing
    smoothed: MixturePart
    axes: Matrix  # one a row: along these the mixture is white, and `smoothed` is uncorrelated
    left: Matrix  # the smoothed covariance on those axes
    work: Matrix
    step: Vector
    pivots: Vector


class Unmixing(Struct):
    """A pair is a mode at the row before, and one at this row: number `before * count + after`."""

    smoother: BankSmoother
    interaction: Interaction
    step_members: Routine
    modes: IntVector  # the address of each Mode
    chances: Matrix  # of the mode before, in each column, given the mode after and all the rows
    shifts: Matrix  # for each pair, from the filtered mean
    covariances: Matrix  # for each pair, one above another
    axis: Vector
    spread: Vector


_mode_at = caster(Mode)


@kernel
def rotate(A: Array, i: int, j: int, cosine: float, sine: float) -> None:
    for k in range(A.shape[1]):
        A[i, k], A[j, k] = cosine * A[i, k] - sine * A[j, k], sine * A[i, k] + cosine * A[j, k]


@kernel
def find_axes(mode: Mode) -> None:
    """Whiten the mixture, and then turn by Jacobi's rotations."""
    P, axes, A, L = mode.member.mixed.P, mode.axes, mode.left, mode.work
    for a in range(len(P)):
        mode.step[a] = 1e-12 * P[a, a]
    factor(P, mode.step, L, mode.pivots)
    fill(axes, 1.0)
    for a in range(len(P)):
        for b in range(a):
            subtract_row(axes, a, b, L[a, b])
    for a in range(len(P)):
        for b in range(len(P)):
            axes[a, b] *= np.sqrt(mode.pivots[a])
    multiply(mode.work, axes, mode.smoothed.P)
    multiply(A, mode.work, axes.T)
    for _ in range(30):
        turned = False
        for a in range(len(A)):
            for b in range(a):
                if A[a, b] * A[a, b] > 1e-26 * abs(A[a, a] * A[b, b]) + 1e-60:
                    angle, turned = 0.5 * np.arctan(2 * A[a, b] / (A[b, b] - A[a, a])), True
                    cosine, sine = np.cos(angle), np.sin(angle)
                    rotate(axes, a, b, cosine, sine)
                    rotate(A, a, b, cosine, sine)
                    rotate(A.T, a, b, cosine, sine)
                    A[a, b] = A[b, a] = 0.0
        if not turned:
            break


@kernel
def condition_part(s: Unmixing, i: int, j: int) -> float:
    """Mode i's part of mode j's mixture, given the later rows; and the log of their likelihood.

    On each axis that likelihood is exp(m d - Y d² / 2), at a distance d from the smoothed mean m.
    """
    before, after, n = _mode_at(s.modes[i]), _mode_at(s.modes[j]), len(s.axis)
    pair = i * len(s.modes) + j
    shift, P, value = s.shifts[pair], s.covariances[pair * n : (pair + 1) * n], 0.0
    for a in range(n):
        shift[a] = 0.0
        for b in range(n):
            P[a, b] = 0.0
            if before.dims[a] >= 0 and before.dims[b] >= 0:
                P[a, b] = before.filtered.P[before.dims[a], before.dims[b]]
            elif max(before.dims[a], before.dims[b]) < 0 <= min(after.dims[a], after.dims[b]):
                P[a, b] = after.filtered.P[after.dims[a], after.dims[b]]
    for k in range(len(after.axes)):
        for a in range(n):
            s.axis[a] = after.axes[k, after.dims[a]] if after.dims[a] >= 0 else 0.0
        for a in range(n):
            s.spread[a] = dot(P[a], s.axis)
        p, m = max(dot(s.axis, s.spread), 0.0), dot(after.axes[k], after.step)
        d = dot(after.axes[k], after.member.mixed.deviations[i]) + dot(s.axis, shift) - m
        Y = max(1.0 / max(after.left[k, k], 1e-15) - 1.0, 0.0)
        if p > 1.0:  # the ratio says little of what lies outside the mixture, so it must not grow
            Y = max(Y, (1.0 - 1.0 / p) * min(m * m / 4, 1.0))
        share = 1.0 / (1.0 + p * Y)
        value += 0.5 * (np.log(share) + share * (p * m * m + 2 * m * d - Y * d * d))
        for a in range(n):
            shift[a] += s.spread[a] * (m - Y * d) * share
            for b in range(n):
                P[a, b] -= s.spread[a] * s.spread[b] * (Y * share)
    return value


@kernel
def collect(s: Unmixing, i: int) -> None:
    """Mode i's smoothed state, from its pairs, left where the member's smoother starts from."""
    mode, count, n = _mode_at(s.modes[i]), len(s.modes), len(s.axis)
    weights, state, total = s.smoother.bank.weights, mode.member.mixed.stand_in, 0.0
    for j in range(count):
        weights[j] = s.smoother.probabilities[j] * s.chances[j, i]
        total += weights[j]
    s.smoother.log_before[i] = np.log(total)
    copy(state.P, mode.filtered.P)
    for a in range(n):
        s.spread[a] = 0.0
        for j in range(count):
            if weights[j] > 0.0:
                s.spread[a] += weights[j] / total * s.shifts[i * count + j, a]
        if mode.dims[a] >= 0:
            mode.step[mode.dims[a]] = s.spread[a]
    plus(mode.member.mixed.space, state.x, mode.filtered.x, mode.step)
    for a in range(n if total > 0.0 else 0):
        for b in range(a + 1):
            if mode.dims[a] >= 0 and mode.dims[b] >= 0:
                entry = 0.0
                for j in range(count):
                    if weights[j] > 0.0:
                        pair = i * count + j
                        apart = (s.shifts[pair, a] - s.spread[a]) * (
                            s.shifts[pair, b] - s.spread[b]
                        )
                        entry += weights[j] / total * (s.covariances[pair * n + a, b] + apart)
                entry = max(entry, 0.0) if a == b else entry
                state.P[mode.dims[a], mode.dims[b]] = state.P[mode.dims[b], mode.dims[a]] = entry


@Stage
def unmix(s: Unmixing) -> int:
    bank, count = s.smoother.bank, len(s.modes)
    if s.interaction.now[DT] == 0.0:
        return run(s.step_members)
    for i in range(count):
        mode = _mode_at(s.modes[i])
        copy_vector(mode.filtered.x, mode.member.mixed.stand_in.x)
        copy(mode.filtered.P, mode.member.mixed.stand_in.P)
    status = run(bank.interact) or run(s.step_members)
    if status:
        return status
    for j in range(count):
        mode, chances = _mode_at(s.modes[j]), s.chances[j]
        find_axes(mode)
        minus(mode.member.mixed.space, mode.step, mode.smoothed.x, mode.member.mixed.x)
        for i in range(count):
            chances[i] = bank.log_floored[i] + s.interaction.log_step[i, j]
            if chances[i] - bank.log_prior[j] > -700.0:
                chances[i] += condition_part(s, i, j)
            else:
                chances[i] = -np.inf
        normalize(chances, chances)
    for i in range(count):
        collect(s, i)
        run(_mode_at(s.modes[i]).member.refresh)
        run(_mode_at(s.modes[i]).member.start_smoothing)
    report(bank, s.smoother.before, s.smoother.log_before)
    return 0


class GapSmoother(Struct):
    """The way back over a gap, whose steps are filtered again, `room` of them at a time."""

    route: Walk
    step_back: Routine
    room: int
    states: IntMatrix  # a tape of the filtered state: first at the gap's start, then at each step
    replayed: IntMatrix  # of the row at the gap's end, and then of a blank one
    results: IntMatrix


@kernel
def enter_step(route: Walk, k: int, n_steps: int) -> None:
    """The last step is all that is left of the gap."""
    count = route.count
    narrow(route.window, k / count, (count - k if k == n_steps - 1 else 1) / count)


@Stage
def smooth_gap(s: GapSmoother) -> int:
    route = s.route
    route.count = steps_in(route.window.now[DT], route.dt)
    if route.count == 1:
        return run(s.step_back)
    n_steps = top = min(route.count, route.limit + 1)
    open_window(route.window)
    save(s.states, 0)
    save(s.replayed, 0)
    status = 0
    while top and not status:
        bottom = max(top - s.room, 0)
        load(s.states, 0)
        for k in range(top):
            if k >= bottom:
                save(s.states, 1 + k - bottom)
            if k < top - 1:
                enter_step(route, k, n_steps)
                status = status or run(route.step) or run(route.between)
                save(s.replayed, 1)
        for k in range(top - 1, bottom - 1, -1):
            load(s.states, 1 + k - bottom)
            load(s.replayed, 0 if k == n_steps - 1 else 1)
            enter_step(route, k, n_steps)
            status = status or run(s.step_back)
            if k == n_steps - 1:
                save(s.results, 0)
        top = bottom
    load(s.results, 0)
    close_window(route.window)
    return status
