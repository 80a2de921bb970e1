"""A model's functions, evaluated along a given track."""

from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.sweep import forward
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Port, Settings, Wiring


class _Evaluator(Engine):
    def __init__(self, plan: Any, role: str) -> None:
        super().__init__(Clock.of(plan.shape))
        self.wiring = wiring = Wiring(plan.lowered, self.clock.now)
        self.port = Port(plan.lowered.noise, wiring) if role == "noise" else getattr(wiring, role)
        self.x, self.value = np.zeros(plan.lowered.n_states), np.zeros(self.port.source.n_out)
        self.predict = self.port.bind(self.x, self.value, jacobian=role != "noise")
        self.update = None  # type: ignore[assignment]
        self.outputs = {"row_log_likelihood": np.zeros(())}

    def failure(self, status: int, where: str) -> BaseException:
        return explain(status, where, self.wiring)


def evaluate_at(
    problem: Problem, settings: Settings, role: str, states: Array
) -> tuple[Array, Array]:
    """The value of "f", "h" or "noise" at each row's state, and for f and h the Jacobian."""
    engine, n_rows = _Evaluator(problem.plan, role), problem.rows.n_rows
    tables = [
        *engine.wiring.load(settings, problem.steps),
        (engine.x, np.ascontiguousarray(states)),
    ]
    values = np.empty((n_rows, len(engine.value)))
    slopes = np.empty((0 if role == "noise" else n_rows, len(engine.value), len(engine.x)))
    sweep = problem.new_sweep(engine, tables)
    sweep.row_out = tape(
        [(engine.value, values)] + ([(engine.port.J, slopes)] if len(slopes) else [])
    )
    sweep.log_likelihood = np.zeros(problem.rows.n_series)
    problem.drive_series(forward, sweep, engine, 0, problem.rows.n_series)
    return values, slopes


def step_shares(problem: Problem, settings: Settings, before: Array, basis: Array) -> list[Array]:
    """What each matrix of `basis`, added to Q, adds to the covariance of each step."""
    lowered = problem.plan.lowered
    if lowered.noise is None:
        lengths = np.broadcast_to(problem.step_lengths() / lowered.step, problem.rows.n_rows)
        extra = lowered.n_states - basis.shape[1]
        return [lengths[:, None, None] * np.pad(B, (0, extra)) for B in basis]

    def noise(Q: Array) -> Array:
        values = evaluate_at(problem, settings.but(Q=Q), "noise", before)[0]
        return np.nan_to_num(values).reshape(-1, lowered.n_states, lowered.n_states)

    base = noise(np.zeros_like(settings.Q))
    std = np.sqrt(settings.Q.diagonal())
    sizes = [(np.outer(std, std) * B).max() or 1.0 for B in basis]
    return [(noise(size * B) - base) / size for B, size in zip(basis, sizes, strict=True)]


def is_linear_in_Q(problem: Problem, settings: Settings) -> bool:
    """Whether the model's noise function, if it has one, adds up over Q."""
    if problem.plan.lowered.noise is None or np.ndim(settings.Q) != 2:
        return True
    states = np.tile(settings.x0[0] + 0.25, (problem.rows.n_rows, 1))
    Q = np.diag(np.where(settings.Q.diagonal() > 0, settings.Q.diagonal(), 1.0))
    zero, one, three = (
        evaluate_at(problem, settings.but(Q=Q * c), "noise", states)[0] for c in (0.0, 1.0, 3.0)
    )
    return not (np.abs(three - 3 * one + 2 * zero) > 1e-8 * np.abs(three).max(axis=0)).any()


def require_linear_in_Q(tuner: Any, problem: Problem, settings: Settings) -> None:
    if not is_linear_in_Q(problem, settings):
        raise ValueError(
            f"{type(tuner).__name__} needs the model's noise to be linear in Q: let Q hold "
            "variances, not deviations. MaximumLikelihood takes any noise function."
        )
