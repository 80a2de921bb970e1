"""Covariance matching, wired to a Gaussian filter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimkit._data.types import Array
from estimkit._kernels.adaptive import matching
from estimkit._runtime.engine import Backward, Clock, Engine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.wiring import RowValues, Settings, Steps
from estimkit.tuners._adaptive import Dial, WrappingPlan
from estimkit.tuners._learning.structure import Structure

_CARRIED = ("theta", "fitted", "estimate", "slopes", "explained", "weights", "counts")
_SUMS = ("total", "ring", "lap")


@dataclass(frozen=True)
class MatchingOptions:
    residual_form: bool
    window: int  # 0 with exponential forgetting
    forgetting: float
    structures: dict[str, Structure]  # of the covariances that are learned


class MatchingPlan(WrappingPlan):
    live_outputs = (*WrappingPlan.live_outputs, "adapted_Q", "adapted_R")

    def __init__(self, inner: GaussianPlan, options: MatchingOptions) -> None:
        super().__init__(inner)
        self.options = options

    def build(self, clock: Clock) -> "MatchingEngine":
        return MatchingEngine(self, clock)


class MatchingEngine(Engine):
    def __init__(self, plan: MatchingPlan, clock: Clock) -> None:
        super().__init__(clock)
        self.plan = plan
        self.engine = engine = plan.inner.build(clock)
        self.dials = {role: Dial(engine, role) for role in plan.options.structures}
        n, m = engine.lowered.n_states, engine.lowered.n_channels
        self.matching = s = matching.Matching(
            gaussian=engine.gaussian,
            predict=engine.predict,
            update=engine.update,
            Q=self._matched("Q", n),
            R=self._matched("R", m),
            residual_form=plan.options.residual_form,
            lowest=np.zeros(n),
            lag=np.zeros((m, 4)),
            changes=np.zeros(m),
            lagging=np.zeros(m),
            shift=np.zeros(n),
            residual=np.zeros(m),
            step_Q=np.zeros((n, n)),
            base_Q=np.zeros((n, n)),
            HP=np.zeros((m, n)),
        )
        if "outlier" in engine.outputs:
            s.outlier = engine.outputs["outlier"].reshape(1)
        self.predict = matching.predict_matching.bind(s)
        self.update = matching.update_matching.bind(s)
        self.begin, self.pending, self.resets = engine.begin, engine.pending, engine.resets
        self.state = {**engine.state, "lowest": s.lowest, "lag": s.lag}
        self.outputs = dict(engine.outputs)
        for role in "QR":
            self.outputs[f"adapted_{role}"] = getattr(engine.wiring.noise, role)
        for role, dial in self.dials.items():
            c = getattr(s, role)
            self.state.update({f"{role}.{name}": getattr(c, name) for name in _CARRIED + _SUMS})
            self.state[f"{role}.position"] = c.view("position")
            self.outputs.update({f"adapted_{role}": c.estimate, f"used_{role}": dial.value})

    def _matched(self, role: str, n: int) -> matching.Matched:
        """`n` is the size of the samples, which a noise function makes differ from that of Q."""
        options = self.plan.options
        if role not in options.structures:
            return matching.Matched()
        structure, dial = options.structures[role], self.dials[role]
        p, k = structure.size, len(dial.matrix)
        lowered = self.engine.lowered
        mapped = lowered.noise is not None or lowered.integrates_noise
        coupled = role == "Q" and mapped and not structure.scaled
        size = p + (p * p if coupled else p)
        c = matching.Matched(
            start=structure.thetas(structure.start),
            is_variance=structure.is_variance.astype(np.int64),
            scaled=structure.scaled,
            base=dial.base,
            value=dial.value,
            matrix=dial.matrix,
            estimate=np.zeros((k, k)),
            coupled=coupled,
            slopes=np.zeros((n * n, p if coupled else 1)),
            ring=np.zeros((options.window, size)),
            forgetting=options.forgetting,
            normal=np.zeros((p * coupled, p * coupled)),
            change=np.zeros((p, 1)),
            work=np.zeros((2, max(p, k))),
            **{name: np.zeros(p) for name in ("theta", "fitted", "counts")},
            **{name: np.zeros(n) for name in ("seen", "weights", "balanced")},
            **{name: np.zeros((n, n)) for name in ("explained", "excess")},
            **{name: np.zeros(size) for name in ("latest", "total", "lap")},
        )
        if not structure.scaled:
            c.labels = np.ascontiguousarray(structure.labels, dtype=np.int64)
            c.held = np.ascontiguousarray(structure.held, dtype=np.float64)
            if not structure.is_diagonal:
                c.padded = np.zeros((k, k))
        return c

    def load(self, settings: Settings, steps: Steps) -> list[RowValues]:
        tables = self.engine.load(settings, steps)
        for dial in self.dials.values():
            tables = dial.take_over(tables)
        self.engine.gaussian.invariant = 0
        self.engine.wiring.noise.varies |= "Q" in self.dials
        return tables

    def initial(self, settings: Settings) -> dict[str, Array]:
        values = {name: np.zeros_like(buffer)[None] for name, buffer in self.state.items()}
        values.update(self.engine.initial(settings))
        values["lowest"] = settings.P0.diagonal(axis1=1, axis2=2).copy()
        for role, structure in self.plan.options.structures.items():
            start = getattr(self.matching, role).start[None]
            values.update({f"{role}.theta": start, f"{role}.fitted": start})
            if np.ndim(structure.start) == 2:
                values[f"{role}.estimate"] = np.ascontiguousarray(structure.start)[None]
        return values

    def backward(self) -> Backward:
        self.plan.check_smoothing()
        inner = self.engine.backward()
        return inner._replace(replayed=inner.replayed + ("used_Q",) * ("Q" in self.dials))

    def failure(self, status: int, where: str) -> BaseException:
        return self.engine.failure(status, where)

    def override_R(self, R: Any) -> Callable[[], None]:
        put_back = self.engine.override_R(R)
        self.matching.own_R = 1

        def restore() -> None:
            put_back()
            self.matching.own_R = 0

        return restore
