"""A model's functions, evaluated at given states rather than at a filter's estimates."""

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels.noise import row_noise, step_noise
from estimkit._kernels.sweep import forward
from estimkit._kernels.tape import tape
from estimkit._runtime import guard
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.model.gaps import whole_step
from estimkit._runtime.model_plan import ModelPlan
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings, Wiring


class _Probe(Engine):
    """Carries nothing from row to row: tables give it the states to look at."""

    def __init__(self, plan: ModelPlan, role: str) -> None:
        super().__init__(Clock.of(plan.shape))
        self.wiring = wiring = Wiring(plan.lowered, self.clock.now)
        self.states = np.zeros((1 + (role == "QR"), plan.state_space.size))
        lowered, noise, x = plan.lowered, wiring.noise, self.states[0]
        value = np.zeros(lowered.measurement_space.size if role == "h" else len(x))
        if role == "h" or (role == "f" and not lowered.gaps_matter):
            port = getattr(wiring, role)
            self.predict, J = port.bind(x, value, jacobian=True), port.J
        else:
            wiring.connect_noise(x, self.states[-1])
            self.predict = step_noise.bind(noise)
            if lowered.gaps_matter:
                self.predict, J = whole_step(wiring, x, value)
            if role == "noise":  # a tuner asks about parts of Q, which are not covariances
                noise.check_Q = noise.check_noise = None  # type: ignore[assignment]
        self.results = [value, J] if role in "fh" else [noise.step_Q, noise.R][: len(self.states)]
        self.update = row_noise.bind(noise) if role == "QR" else None  # type: ignore[assignment]
        self.outputs = {"row_log_likelihood": np.zeros(())}

    def failure(self, status: int, where: str) -> BaseException:
        return explain(status, where, self.wiring)


@guard.guarded(1)
def evaluate_at(
    problem: Problem[ModelPlan], settings: Settings, role: str, *states: Array
) -> list[Array]:
    """At each row's state: the value and the Jacobian of "f" or "h", or a step's "noise".

    "QR" takes the states before the steps and at the rows, and gives the covariances of both.
    """
    probe, rows = _Probe(problem.plan, role), problem.rows
    settings = settings.but(Q=dense(settings.Q), R=dense(settings.R))
    tables = probe.wiring.load(settings, problem.steps)
    tables += zip(probe.states, map(np.ascontiguousarray, states), strict=True)
    results = [np.empty((rows.n_rows, *buffer.shape)) for buffer in probe.results]
    sweep = problem.new_sweep(probe, tables)
    sweep.row_out = tape(zip(probe.results, results, strict=True))
    sweep.log_likelihood = np.zeros(rows.n_series)
    problem.drive_series(forward, sweep, probe, 0, rows.n_series)
    return results
