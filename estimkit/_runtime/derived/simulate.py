"""Simulated runs of a filter's model."""

import copy
from typing import Any

import numpy as np

from estimkit._data.covariance import dense
from estimkit._data.types import Array
from estimkit._kernels import simulate
from estimkit._kernels.sampling.draws import RandomSource
from estimkit._kernels.sweep import forward
from estimkit._kernels.tape import tape
from estimkit._kernels.time.crossing import walk
from estimkit._runtime import guard
from estimkit._runtime.engine import Clock, Engine
from estimkit._runtime.failures import explain
from estimkit._runtime.gaussian.forms import lower_factors
from estimkit._runtime.model import gaps
from estimkit._runtime.problem import Problem
from estimkit._runtime.wiring import Settings, Wiring
from estimkit.models._lowering.lowered import LoweredModel


class _Simulator(Engine):
    def __init__(self, lowered: LoweredModel, clock: Clock) -> None:
        super().__init__(clock)
        n, m = lowered.n_states, lowered.n_channels
        self.wiring = wiring = Wiring(lowered, clock.now, coarse=clock.coarse)
        x, x_next = np.zeros((2, lowered.state_space.size))
        z = np.zeros(lowered.measurement_space.size)
        self.struct = s = simulate.Simulation(
            noise=wiring.connect_noise(x, x),
            stands_still=lowered.stands_still,
            f=wiring.f.bind(x, x_next),
            h=wiring.h.bind(x, z),
            x=x,
            x_next=x_next,
            z=z,
            state_space=lowered.state_space.code,
            space=lowered.measurement_space.code,
            w=np.zeros(n),
            v=np.zeros(m),
            step=np.zeros(max(n, m)),
            chol_Q=np.zeros((n, n)),
            chol_R=np.zeros((m, m)),
            random=RandomSource(),
        )
        self.predict, self.update = simulate.move.bind(s), simulate.measure.bind(s)
        if lowered.gaps_matter:
            s.cross = gaps.whole_step(wiring, x, x_next)[0]
            routines = {"between": simulate.draw_again.bind(s), "leap": simulate.leap.bind(s)}
            route = gaps.new_walk(wiring, gaps.step_limit(lowered), step=self.predict, **routines)
            self.predict = walk.bind(route)
        self.outputs = {"row_log_likelihood": np.zeros(())}

    def failure(self, status: int, where: str) -> BaseException:
        return explain(status, where, self.wiring)


def simulate_rows(
    problem: Problem, settings: Settings, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """States and measurements at the problem's rows. Without `rng`, free of noise and from x0."""
    return _simulate(problem, settings, rng, rng and rng.bit_generator.state)


@guard.guarded(1)
def _simulate(
    problem: Problem, settings: Settings, rng: np.random.Generator | None, position: Any
) -> tuple[Array, Array]:
    plan, rows = problem.plan, problem.rows
    lowered: Any = plan.lowered
    n = lowered.n_states
    engine = _Simulator(lowered, Clock.of(plan.shape))
    s = engine.struct
    tables = engine.wiring.load(
        settings.but(Q=dense(settings.Q), R=dense(settings.R)), problem.steps
    )
    starts = settings.x0
    if rng is not None:
        rng.bit_generator.state = position  # a pass that is repeated takes the same draws
        draws = rng.standard_normal((rows.n_series, n))
        P0 = lowered.start_cov(settings.P0, settings.Q, settings.R)
        spread = (
            np.sqrt(P0) * draws if P0.ndim == 2 else (lower_factors(P0) @ draws[..., None])[..., 0]
        )
        starts = lowered.state_space.plus(starts, spread)
        tables += [
            (buffer, rng.standard_normal((rows.n_rows, len(buffer)))) for buffer in (s.w, s.v)
        ]
        if lowered.gaps_matter:
            s.noisy, s.random.position = 1, int(copy.deepcopy(rng).integers(2**63))
    states, measurements = (np.empty((rows.n_rows, len(each))) for each in (s.x, s.z))
    sweep = problem.new_sweep(engine, tables)
    sweep.series_in = tape([(s.x, starts)])
    sweep.row_out = tape([(s.x, states), (s.z, measurements)])
    sweep.log_likelihood = np.zeros(rows.n_series)
    problem.drive_series(forward, sweep, engine, 0, rows.n_series)
    if engine.clock.coarse[0]:
        gaps.warn_of_coarse_steps()
    plan.warn_of_fallback()
    return states, measurements
