"""How the noise of each step depends on Q, and on R if h takes its noise as v."""

from typing import Any

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._runtime.derived.probe import evaluate_at
from estimkit._runtime.gaussian.plan import GaussianProblem
from estimkit._runtime.model.gaps import step_counts
from estimkit._runtime.wiring import Settings


def scales_Q(problem: GaussianProblem) -> bool:
    """Whether each step's covariance is simply Q, in proportion to the step's length."""
    lowered = problem.plan.lowered
    crosses = lowered.gaps_matter and step_counts(problem.step_lengths(), lowered.step).max() > 1
    return lowered.noise is None and not (lowered.integrates_noise or lowered.n_w or crosses)


def first_noise(problem: GaussianProblem) -> slice | None:
    """The dimensions that hold w, if a series starts with one whose covariance is Q."""
    lowered = problem.plan.lowered
    drawn = lowered.n_w and not lowered.spec.continuous
    return slice(lowered.w_at, lowered.w_at + lowered.n_w) if drawn else None


def row_noise(problem: GaussianProblem) -> slice:
    """The dimensions that hold v, whose part of each step's covariance is R."""
    lowered = problem.plan.lowered
    return slice(at := lowered.w_at + lowered.n_w, at + lowered.n_v)


def entries_of(problem: GaussianProblem, dims: slice) -> Array:
    return problem.plan.state_space.entries[dims]


def share_of_Q(problem: GaussianProblem, step_Q: Array) -> Array:
    """Without the noise of sensor errors, and of h."""
    own = np.arange(step_Q.shape[1]) < problem.plan.spec.state_space.n_dims
    own[first_noise(problem) or slice(0)] = True
    return step_Q * np.outer(own, own)


def step_shares(
    problem: GaussianProblem, settings: Settings, before: Array, basis: Array
) -> list[Array]:
    """What each matrix of `basis`, added to Q, adds to the covariance of each step."""
    lowered = problem.plan.lowered
    if scales_Q(problem):
        lengths = np.broadcast_to(problem.step_lengths() / lowered.step, problem.rows.n_rows)
        extra = lowered.n_states - basis.shape[1]
        return [lengths[:, None, None] * np.pad(B, (0, extra)) for B in basis]

    def noise(Q: Array) -> Array:
        values = evaluate_at(problem, settings.but(Q=Q), "noise", before)[0]
        return np.nan_to_num(values).reshape(-1, lowered.n_states, lowered.n_states)

    base = noise(np.zeros_like(settings.Q))
    std = np.sqrt(dense(settings.Q).diagonal())
    sizes = [(np.outer(std, std) * B).max() or 1.0 for B in basis]
    return [(noise(size * B) - base) / size for B, size in zip(basis, sizes, strict=True)]


def is_linear_in_Q(problem: GaussianProblem, settings: Settings) -> bool:
    """Whether the model's noise function, if it has one, adds up over Q."""
    if problem.plan.lowered.noise is None or settings.Q.ndim != 2:
        return True
    states = np.tile(settings.x0[0] + 0.25, (problem.rows.n_rows, 1))
    Q = np.diag(np.where(dense(settings.Q).diagonal() > 0, dense(settings.Q).diagonal(), 1.0))
    zero, one, three = (
        evaluate_at(problem, settings.but(Q=Q * c), "noise", states)[0] for c in (0.0, 1.0, 3.0)
    )
    return not (np.abs(three - 3 * one + 2 * zero) > 1e-8 * np.abs(three).max(axis=0)).any()


def require_linear_in_Q(tuner: Any, problem: GaussianProblem, settings: Settings) -> None:
    if not is_linear_in_Q(problem, settings):
        raise ValueError(
            f"{type(tuner).__name__} needs the model's noise to be linear in Q: let Q hold "
            "variances, not deviations. MaximumLikelihood takes any noise function."
        )
