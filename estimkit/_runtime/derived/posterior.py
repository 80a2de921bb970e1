"""What follows from a pass's states: the measurements that they imply, and draws of their paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.sweep import forward
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Wiring, settle_constants

_NEGLIGIBLE = 1e-12  # of a correlation matrix's largest eigenvalue


class _Sensor(Engine):
    """Evaluates h and its Jacobian at each row, and nothing else."""

    def __init__(self, lowered: Any, clock: Clock) -> None:
        super().__init__(clock)
        self.wiring = Wiring(lowered, clock.now)
        self.x, self.z = (
            np.zeros(each.size) for each in (lowered.state_space, lowered.measurement_space)
        )
        self.predict = self.update = self.wiring.h.bind(self.x, self.z, jacobian=True)
        self.outputs = {"row_log_likelihood": np.zeros(())}

    def failure(self, status: int, where: str) -> BaseException:
        return explain(status, where, self.wiring)


class Posterior(NamedTuple):
    """`output` gives one of the pass's outputs by name, hidden states included."""

    problem: Problem
    smoothed: bool
    lag: int | None
    output: Callable[[str], Array]

    def _moments(self) -> tuple[Array, Array]:
        prefix = "smoothed_" * self.smoothed
        return self.output(f"{prefix}mean"), self.output(f"{prefix}cov")

    def signal(self) -> tuple[Array, Array] | None:
        """h(x) and the deviations of H P Hᵀ at each row, if the filter has one model."""
        problem, rows = self.problem, self.problem.rows
        plan = getattr(problem.plan, "inner", problem.plan)
        if not hasattr(plan, "lowered"):
            return None
        mean, cov = self._moments()
        sensor = _Sensor(plan.lowered, Clock.of(plan.shape))
        wiring = sensor.wiring
        tables = wiring.param_tables(problem.settings.params, problem.steps)
        tables += settle_constants(wiring.model_tables(problem.steps))
        mean = mean.copy()
        mean[:, mean.shape[1] - plan.lowered.n_v :] = 0.0  # h's own noise is no part of the signal
        tables.append((sensor.x, mean))
        values, H = (np.empty((rows.n_rows, *each.shape)) for each in (sensor.z, wiring.h.J))
        sweep = problem.new_sweep(sensor, tables)
        sweep.row_out = tape([(sensor.z, values), (wiring.h.J, H)])
        sweep.log_likelihood = np.zeros(rows.n_series)
        problem.drive_series(forward, sweep, sensor, 0, rows.n_series)
        H[:, :, plan.lowered.w_at + plan.lowered.n_w :] = 0.0
        unknown = np.isinf(cov.diagonal(axis1=1, axis2=2))  # after a diffuse start
        variance = (
            (H @ (np.nan_to_num(cov, posinf=0, neginf=0) if unknown.any() else cov)) * H
        ).sum(2)
        variance[((H != 0) & unknown[:, None]).any(axis=2)] = np.inf
        return values, plan.measurement_space.entry_std(values, np.sqrt(variance.clip(0)))

    def paths(self, count: int, rng: np.random.Generator) -> Array:
        """(n_rows, count, n_states). The smoothed states are a Markov chain, so each row is drawn
        given the one after: x̃ₖ = G x̃ₖ₊₁ + noise, with G = Cov(xₖ, xₖ₊₁) Pₖ₊₁⁻¹."""
        mean, cov = self._moments()
        plan, rows = self.problem.plan, self.problem.rows
        std = np.sqrt(cov.diagonal(axis1=1, axis2=2))
        scale = np.where(std > 0, std, 1.0)
        correlation = cov / scale[:, :, None] / scale[:, None]
        across = self.output("lag_one_cov")[1:] / scale[1:, :, None] / scale[:-1, None]
        across[rows.starts[1:-1] - 1] = 0.0
        Gt = np.linalg.pinv(correlation[1:], _NEGLIGIBLE, hermitian=True) @ across
        correlation[:-1] -= across.swapaxes(1, 2) @ Gt
        left, directions = np.linalg.eigh(correlation)
        roots = directions * np.sqrt(np.where(left > _NEGLIGIBLE, left, 0.0))[:, None]
        draws = rng.standard_normal((rows.n_rows, count, cov.shape[-1])) @ roots.swapaxes(1, 2)
        for k in range(rows.n_rows - 2, -1, -1):
            draws[k] += draws[k + 1] @ Gt[k]
        draws *= scale[:, None]
        centres = np.repeat(mean, count, axis=0)
        states = plan.state_space.plus(centres, draws.reshape(len(centres), -1))
        return plan.shown("mean", states.reshape(rows.n_rows, count, -1))
