"""Several filters on the same rows, weighed by their likelihoods: MMAE, and IMM which mixes."""

from __future__ import annotations

import numpy as np

from estimkit._compiler.native.intrinsics import caster, run
from estimkit._compiler.native.stage import Stage, kernel
from estimkit._compiler.native.struct import IntMatrix, IntVector, Matrix, Routine, Struct, Vector
from estimkit._data.types import Array
from estimkit._kernels.banks.mixture import Mixture, average_holders, merge, normalize
from estimkit._kernels.linalg import (
    PIVOT_TOLERANCE,
    copy,
    copy_vector,
    factor,
    fill,
    heaviest,
    multiply,
    whiten,
)
from estimkit._kernels.space import minus
from estimkit._kernels.sweep import DT
from estimkit._kernels.tape import load


class BankMember(Struct):
    begin: Routine
    predict: Routine
    update: Routine
    log_likelihood: Vector
    outlier: IntVector  # empty if it has no outlier handling

    mixed: Mixture  # of every member, over this one's states; its stand-in is this one
    resets: IntMatrix
    refresh: Routine

    start_smoothing: Routine
    smooth_step: Routine


class Bank(Struct):
    members: IntVector  # the address of each BankMember
    culprit: int  # the member that ran last
    z: Vector
    floor: float
    most_probable: int
    interact: Routine
    update: Routine
    kept_z: Vector

    log_prior: Vector  # at this row, before its measurement
    log_posterior: Vector
    log_floored: Vector
    probabilities: Vector
    weights: Vector
    log_likelihood: float

    prior: Mixture
    expected: Mixture
    posterior: Mixture
    innovation: Vector
    nis: float
    outlier: int
    L: Matrix
    work: Matrix  # four rows, as long as z


_member_at = caster(BankMember)


@kernel
def report(s: Bank, mixture: Mixture, log_weights: Array) -> None:
    """The bank's one Gaussian: the weighted sum of its members', or the most probable one's."""
    if mixture.partial:
        average_holders(mixture, log_weights, s.weights)
    if s.most_probable:
        best = heaviest(log_weights)
        for i in range(len(s.weights)):
            s.weights[i] = 1.0 if i == best else 0.0
    else:
        normalize(log_weights, s.weights)
    merge(mixture, s.weights)


@kernel
def apply_floor(s: Bank) -> None:
    """Lift each probability to the floor, and take what that needs from the rest in proportion."""
    p = s.probabilities
    copy_vector(s.log_floored, s.log_posterior)
    if s.floor == 0.0:
        return
    share = 1.0
    for _ in range(len(p)):
        left, held = 1.0, 0.0
        for i in range(len(p)):
            if share * p[i] < s.floor:
                left -= s.floor
            else:
                held += p[i]
        share = left / held
    for i in range(len(p)):
        p[i] = max(share * p[i], s.floor)
        s.log_floored[i] = np.log(p[i])


@Stage
def begin_bank(s: Bank) -> int:
    for i in range(len(s.members)):
        s.culprit = i
        status = run(_member_at(s.members[i]).begin)
        if status:
            return status
    normalize(s.log_posterior, s.probabilities)
    apply_floor(s)
    report(s, s.posterior, s.log_floored)
    return 0


@Stage
def predict_bank(s: Bank) -> int:
    copy_vector(s.log_prior, s.log_floored)
    run(s.interact)
    for i in range(len(s.members)):
        s.culprit = i
        status = run(_member_at(s.members[i]).predict)
        if status:
            return status
    report(s, s.prior, s.log_prior)
    return 0


@kernel
def compare_with_bank(s: Bank) -> None:
    """The innovation about the bank's own prediction, and its squared Mahalanobis length."""
    report(s, s.expected, s.log_prior)
    minus(s.expected.space, s.innovation, s.z, s.expected.x)
    residual, floor, inverse_pivots, whitened = s.work[0], s.work[1], s.work[2], s.work[3]
    for j in range(len(s.z)):
        seen = s.z[j] == s.z[j]
        residual[j] = s.innovation[j] if seen else 0.0
        floor[j] = PIVOT_TOLERANCE * s.expected.P[j, j] if seen else np.inf
        for k in range(j + 1):
            s.L[j, k] = s.expected.P[j, k] if seen and s.z[k] == s.z[k] else 0.0
    factor(s.L, floor, s.L, inverse_pivots)
    s.nis = whiten(s.L, inverse_pivots, residual, whitened)


@Stage
def update_bank(s: Bank) -> int:
    """pᵢ ∝ pᵢ⁻ N(z; ẑᵢ, Sᵢ), in logarithms."""
    for i in range(len(s.members)):
        s.culprit = i
        member = _member_at(s.members[i])
        status = run(member.update)
        if status:
            return status
        s.log_posterior[i] = s.log_prior[i] + member.log_likelihood[0]
    s.log_likelihood = normalize(s.log_posterior, s.probabilities)
    for i in range(len(s.members)):
        s.log_posterior[i] -= s.log_likelihood
    apply_floor(s)
    report(s, s.posterior, s.log_floored)
    compare_with_bank(s)
    flag = _member_at(s.members[heaviest(s.log_floored)]).outlier
    s.outlier = flag[0] if len(flag) else 0
    return 0


@Stage
def pass_blank_row(s: Bank) -> int:
    """Within a gap: the update of a row that has no measurement."""
    z, kept = s.z, s.kept_z
    for j in range(len(z)):
        kept[j], z[j] = z[j], np.nan
    status = run(s.update)
    copy_vector(z, kept)
    return status


class Interaction(Struct):
    bank: Bank
    now: Vector
    transition: Matrix
    per: float  # the length of time that `transition` is for
    last_dt: float
    log_step: Matrix  # the log of the transition over last_dt
    power: Matrix
    product: Matrix


@kernel
def fit_transition(s: Interaction) -> None:
    """Πᵏ (I + f (Π - I)) for k + f steps, which is a transition matrix for every Π."""
    steps = min(s.now[DT] / s.per, 1e12)
    whole, step = int(steps), s.log_step
    fill(step, 1.0 - (steps - whole))
    for i in range(len(step)):
        for j in range(len(step)):
            step[i, j] += (steps - whole) * s.transition[i, j]
    copy(s.power, s.transition)
    while whole:
        if whole % 2:
            multiply(s.product, step, s.power)
            copy(step, s.product)
        whole //= 2
        if whole:
            multiply(s.product, s.power, s.power)
            copy(s.power, s.product)
    for i in range(len(step)):
        total = 0.0
        for j in range(len(step)):
            total += step[i, j]
        for j in range(len(step)):
            step[i, j] = np.log(step[i, j] / total)
    s.last_dt = s.now[DT]


@Stage
def interact(s: Interaction) -> int:
    """Start each member from all of them, weighed by the chance that its mode came from theirs."""
    bank, weights = s.bank, s.bank.weights
    if s.now[DT] == 0.0:
        return 0
    if s.now[DT] != s.last_dt:
        fit_transition(s)
    for j in range(len(weights)):
        for i in range(len(weights)):
            weights[i] = bank.log_floored[i] + s.log_step[i, j]
        bank.log_prior[j] = normalize(weights, weights)
        if bank.log_prior[j] == -np.inf:  # a mode that cannot be reached keeps its own state
            for i in range(len(weights)):
                weights[i] = 1.0 if i == j else 0.0
        merge(_member_at(bank.members[j]).mixed, weights)
    for j in range(len(weights)):
        member = _member_at(bank.members[j])
        copy_vector(member.mixed.stand_in.x, member.mixed.x)
        copy(member.mixed.stand_in.P, member.mixed.P)
        load(member.resets, 0)
        run(member.refresh)
    return 0


class BankSmoother(Struct):
    """Each member's smoothed state, weighed by its probability given the later rows too."""

    bank: Bank
    at: Mixture
    before: Mixture
    probabilities: Vector
    log_at: Vector
    log_before: Vector


@Stage
def start_smoothing_bank(s: BankSmoother) -> int:
    for i in range(len(s.bank.members)):
        run(_member_at(s.bank.members[i]).start_smoothing)
    copy_vector(s.log_before, s.bank.log_floored)
    report(s.bank, s.before, s.log_before)
    return 0


@kernel
def undo_floor(s: BankSmoother) -> None:
    """What the floor moved is a chance of switching: give it back to the members it came from."""
    bank, kept = s.bank, s.bank.weights
    moved = returned = 0.0
    for i in range(len(kept)):
        after = np.exp(bank.log_floored[i])
        kept[i] = min(np.exp(bank.log_posterior[i]) / after, 1.0)
        moved += after * (1.0 - kept[i])
        returned += s.probabilities[i] * (1.0 - kept[i])
    if moved > 1e-9 * bank.floor:
        for i in range(len(kept)):
            given = max(np.exp(bank.log_posterior[i]) - np.exp(bank.log_floored[i]), 0.0)
            s.log_before[i] = np.log(s.probabilities[i] * kept[i] + returned * given / moved)


@Stage
def smooth_step_bank(s: BankSmoother) -> int:
    bank = s.bank
    for i in range(len(bank.members)):
        bank.culprit = i
        status = run(_member_at(bank.members[i]).smooth_step)
        if status:
            return status
    copy_vector(s.log_at, s.log_before)
    normalize(s.log_at, s.probabilities)
    if bank.floor > 0.0:
        undo_floor(s)
    report(bank, s.at, s.log_at)
    report(bank, s.before, s.log_before)
    return 0
