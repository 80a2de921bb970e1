"""A model's Jacobians and noise along given states, rather than along a filter's estimates."""

from typing import Any, NamedTuple

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels.noise import both_noises
from estimkit._kernels.sweep import forward
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings, Wiring
from estimkit.metrics._runs import step_lengths


class Linearization(NamedTuple):
    """One matrix a row. F and Q are those of the step into the row."""

    F: Array
    H: Array
    Q: Array
    R: Array


class _Probe(Engine):
    """Carries nothing from row to row: tables give it the states to look at."""

    def __init__(self, plan: Any) -> None:
        super().__init__(Clock.of(plan.shape))
        self.wiring = wiring = Wiring(plan.lowered, self.clock.now)
        n, m = plan.lowered.n_states, plan.lowered.n_channels
        self.before, self.x = np.zeros(n), np.zeros(n)
        self.noises = both_noises.bind(wiring.connect_noise(self.before, self.x))
        self.predict = wiring.f.bind(self.before, np.zeros(n), jacobian=True)
        self.update = wiring.h.bind(self.x, np.zeros(m), jacobian=True)
        self.outputs = {"row_log_likelihood": np.zeros(())}

    def failure(self, status: int, where: str) -> BaseException:
        return explain(status, where, self.wiring)


def require_one_model(problem: Problem) -> None:
    if not isinstance(problem.plan, ModelPlan):
        raise ValueError(
            "This metric needs a filter with one model, Q and R, such as ExtendedKalmanFilter."
        )


def linearize_at(problem: Problem, states: Array, settings: Settings) -> Linearization:
    """`states` has one entry a row, and each series comes from where the filter starts it."""
    rows, probe = problem.rows, _Probe(problem.plan)
    wiring = probe.wiring
    starts = settings.x0 if problem.end is None else problem.end.state.get("mean", settings.x0)
    tables = wiring.load(settings.but(Q=dense(settings.Q), R=dense(settings.R)), problem.steps)
    states = np.ascontiguousarray(states)
    tables += [(probe.before, rows.lagged(states, starts)), (probe.x, states)]
    buffers = wiring.f.J, wiring.h.J, wiring.noise.step_Q, wiring.noise.R
    found = Linearization(*(np.empty((rows.n_rows, *buffer.shape)) for buffer in buffers))
    pairs = list(zip(buffers, found, strict=True))
    for predict, update, kept in (
        (probe.predict, probe.update, pairs[:2]),
        (probe.noises, probe.noises, pairs[2:]),
    ):
        sweep = problem.new_sweep(probe, tables)
        sweep.predict, sweep.update = predict, update
        sweep.row_out, sweep.log_likelihood = tape(kept), np.zeros(rows.n_series)
        problem.drive_series(forward, sweep, probe, 0, rows.n_series)
    if problem.plan.lowered.stands_still:
        still = step_lengths(problem) == 0
        found.F[still], found.Q[still] = np.eye(states.shape[1]), 0.0
    found.H[np.isnan(rows.z)] = 0.0
    for role, J in (("f", found.F), ("h", found.H)):
        if (bad := ~np.isfinite(J).all(axis=(1, 2))).any():
            where = rows.describe_row(int(bad.argmax()))
            raise ValueError(
                f"The Jacobian of {role} is NaN or infinite at {where}. Check the states there."
            )
    problem.plan.warn_of_fallback()
    return found
