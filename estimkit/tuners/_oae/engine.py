"""OAE's window, wired to one filter or to one for each channel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimkit._data.covariance import as_covariance_array
from estimkit._data.space import Space
from estimkit._data.types import Array
from estimkit._kernels.adaptive import window
from estimkit._kernels.tape import tape
from estimkit._runtime.engine import Backward, Clock, Engine
from estimkit._runtime.gaussian.engine import GaussianEngine
from estimkit._runtime.gaussian.plan import GaussianPlan
from estimkit._runtime.members import addresses, numbered, numbered_names
from estimkit._runtime.problem import Problem
from estimkit._runtime.start.starter import Starter
from estimkit._runtime.wiring import RowValues, Settings, Steps
from estimkit.models._base import Shape
from estimkit.tuners._adaptive import Dial, WrappingPlan
from estimkit.tuners._oae.channels import channel_states, channel_variances

_PREDICTED = ("predicted_mean", "predicted_cov")
_FILTERED = ("mean", "cov", "measurement_mean", "measurement_cov", "innovation", "gain_transposed")


@dataclass(frozen=True)
class WindowOptions:
    delta: int
    centered: bool
    epsilon: float
    chain: str
    candidates: Array  # one row for each filter


class WindowPlan(WrappingPlan):
    """One filter on all the channels. Settings are a tuple, with an entry for each filter."""

    def __init__(self, inner: GaussianPlan, options: WindowOptions) -> None:
        super().__init__(inner)
        self.options = options

    def build(self, clock: Clock) -> "WindowEngine":
        return WindowEngine(self, clock)

    def settings(self, problem: Any) -> tuple[Settings, ...]:
        return (self.inner.settings(problem),)

    def part_of(self, settings: Any, first: int, stop: int) -> tuple[Settings, ...]:
        return tuple(self.inner.part_of(each, first, stop) for each in settings)

    def split_R(self, R: Any) -> list[Any]:
        """Each filter's share of a live row's own R."""
        if "R" in self.inner.lowered.factors:
            raise ValueError("OAE runs each row many times, so it cannot replace a function R.")
        channels = self.shape.describe_channels()
        return [as_covariance_array("R", R, self.inner.lowered.n_channels, channels)]

    def check_smoothing(self) -> None:
        super().check_smoothing()
        if self.options.chain != "filter":
            raise ValueError(
                f"With chain={self.options.chain!r} each estimate comes from a run of its own, so "
                'there is no one run to smooth. Use chain="filter".'
            )

    def check_live_smoothing(self) -> None:
        self.check_smoothing()
        if self.options.centered:
            raise ValueError('A stream of OAE takes a lag only with window="trailing".')


class ChannelsPlan(WindowPlan):
    """The same filter of one channel, once for each channel, with that channel's R."""

    def __init__(self, inner: GaussianPlan, options: WindowOptions, shape: Shape, R: Array):
        super().__init__(inner, options)
        self.shape, self.state_names, self.R = shape, channel_states(shape), R
        self.state_space, self.measurement_space = Space(2 * len(R)), Space(len(R))

    def settings(self, problem: Any) -> tuple[Settings, ...]:
        rows, every = problem.rows, []
        for j, candidates in enumerate(self.options.candidates):
            own = replace(rows, z=np.ascontiguousarray(rows.z[:, j : j + 1]), channel_names=None)
            # The prior is wide beside the largest q.
            Q, R = np.full((1, 1), candidates[-1]), np.full((1, 1), self.R[j])
            starter = Starter(self.inner, Problem(self.inner, own, live=problem.live))
            settings = starter.complete(Q, R, None, None)
            every.append(settings.but(Q=np.ones((1, 1))))
        return tuple(every)

    def split_R(self, R: Any) -> list[Any]:
        return list(channel_variances(R, self.shape))


class _Windowed:
    """One filter's engine, with the rings that let it run a window again."""

    def __init__(self, plan: WindowPlan, i: int, clock: Clock, q: Array) -> None:
        m, options = plan.inner.lowered.n_channels, plan.options
        width, candidates = 2 * options.delta + 1, options.candidates[i]
        self.engine = engine = plan.inner.build(clock._replace(z=np.zeros(m)))
        self.dial = Dial(engine, "Q")
        self.rings: dict[str, Array] = {}
        fitted = np.zeros(m)
        self.struct = window.WindowedFilter(
            gaussian=engine.gaussian,
            begin=engine.begin,
            predict=engine.predict,
            update=engine.update,
            measure=engine.wiring.h.bind(engine.state["mean"], fitted),
            row_log_likelihood=engine.outputs["row_log_likelihood"].reshape(1),
            nis=engine.outputs["nis"].reshape(1),
            candidates=candidates,
            q=q[i : i + 1],
            scaled=self.dial.value,
            base=self.dial.base,
            arriving=clock.z[i * m : (i + 1) * m],
            z=engine.clock.z,
            rows=self._ring("rows", self._row_buffers(plan.inner, engine), width),
            history=self._ring("history", engine.state.values(), width),
            past_now=self.rings["rows 0"],
            past_z=self.rings["rows 1"],
            fitted=fitted,
            basis=np.zeros((3 * m, width)),
            trend=np.zeros((m, width)),
            sums=np.zeros((m, 4)),
            weights=np.zeros(m),
            costs=np.zeros(len(candidates)),
        )
        if options.chain in ("bank", "survivor"):
            self.struct.bank = self._ring("bank", engine.state.values(), 2 * len(candidates))

    def _row_buffers(self, inner: GaussianPlan, engine: GaussianEngine) -> list[Array]:
        wiring = engine.wiring
        buffers = [engine.clock.now, engine.clock.z, wiring.noise.R]
        if isinstance(inner.Q, np.ndarray) and inner.Q.ndim == 3:
            buffers.append(self.dial.base)
        return buffers + wiring.row_buffers()

    def _ring(self, name: str, buffers: Iterable[Array], size: int) -> Array:
        pairs = [(each, np.zeros((size, *each.shape), dtype=each.dtype)) for each in buffers]
        self.rings.update({f"{name} {i}": ring for i, (_, ring) in enumerate(pairs)})
        return tape(pairs)


def _gather(groups: list[dict[str, Array]], names: Iterable[str]) -> tuple[dict[str, Array], Array]:
    """Buffers with each group's as a block on the diagonal, and the tape that fills them."""
    whole = {}
    pairs: list[RowValues] = []
    for name in names:
        shape = groups[0][name].shape
        whole[name] = np.zeros([len(groups) * size for size in shape])
        for i, group in enumerate(groups):
            block = whole[name][tuple(slice(i * size, (i + 1) * size) for size in shape)]
            pairs += zip(np.atleast_2d(block), np.atleast_2d(group[name]), strict=True)
    return whole, tape(pairs)


class WindowEngine(Engine):
    """With a centred window, its outputs are those of the row Δ before the one it was given."""

    def __init__(self, plan: WindowPlan, clock: Clock) -> None:
        super().__init__(clock)
        self.plan, options = plan, plan.options
        q = np.zeros(len(options.candidates))
        self.filters = [_Windowed(plan, i, clock, q) for i in range(len(q))]
        self.engines = engines = [each.engine for each in self.filters]
        self._backward: Backward | None = None
        outputs = [engine.outputs for engine in engines]
        predicted, gather_predicted = _gather(outputs, _PREDICTED)
        filtered, gather_filtered = _gather(outputs, _FILTERED)
        self.window = s = window.Window(
            filters=addresses(each.struct for each in self.filters),
            width=2 * options.delta + 1,
            delay=options.delta * options.centered,
            epsilon=options.epsilon,
            chain=window.CHAINS.index(options.chain),
            gather_predicted=gather_predicted,
            gather_filtered=gather_filtered,
        )
        self.begin = window.begin_windows.bind(s)
        self.predict, self.update = window.predict_windows.bind(s), window.update_windows.bind(s)
        self.state = {
            **numbered({**each.engine.state, **each.rings} for each in self.filters),
            "newest": s.view("newest"),
            "q": q,
            "mean": filtered["mean"],
            "cov": filtered["cov"],
        }
        self.pending = predicted
        self.resets = [reset for engine in engines for reset in engine.resets]
        self.outputs = {
            **numbered(outputs),
            **predicted,
            **filtered,
            "q": q,
            "nis": s.view("nis"),
            "row_log_likelihood": s.view("log_likelihood"),
        }
        if "outlier" in outputs[0]:
            self.outputs["outlier"] = outputs[0]["outlier"]

    def load(self, settings: Any, steps: Steps) -> list[RowValues]:
        tables = []
        for each, own in zip(self.filters, settings, strict=True):
            tables += each.dial.take_over(each.engine.load(own, steps))
            each.engine.gaussian.invariant = 0
        self.window.idle = 0
        return tables

    def play_back(self, recorded: dict[str, Array]) -> list[RowValues]:
        """Until the next `load`, give these outputs at each row instead of filtering."""
        staged = {name: self.outputs[name].copy() for name in recorded}
        self.window.idle = 1
        self.window.playback = tape((self.outputs[name], staged[name]) for name in recorded)
        return [(staged[name], values) for name, values in recorded.items()]

    def initial(self, settings: Any) -> dict[str, Array]:
        candidates = self.plan.options.candidates
        return {
            **{name: np.zeros_like(buffer)[None] for name, buffer in self.state.items()},
            **numbered(e.initial(own) for e, own in zip(self.engines, settings, strict=True)),
            "q": candidates[None, :, candidates.shape[1] // 2].copy(),
        }

    def backward(self) -> Backward:
        if self._backward is None:
            self.plan.check_smoothing()
            inner = [engine.backward() for engine in self.engines]
            for each, own in zip(self.filters, inner, strict=True):
                each.struct.start_smoothing, each.struct.smooth_step = own.begin, own.step
            names = ("smoothed_mean", "smoothed_cov")
            outputs, at = _gather([each.outputs for each in inner], names)
            first, before = _gather([each.first for each in inner], ("mean", "cov"))
            self.window.gather_smoothed = np.vstack([at, before])
            self._backward = Backward(
                window.start_smoothing_windows.bind(self.window),
                window.smooth_step_windows.bind(self.window),
                filtered=numbered_names(each.filtered for each in inner),
                replayed=(*numbered_names(each.replayed for each in inner), "q"),
                outputs=outputs,
                first=first,
            )
        return self._backward

    def failure(self, status: int, where: str) -> BaseException:
        return self.engines[0].failure(status, f"the window that ends at {where}")

    def override_R(self, R: Any) -> Callable[[], None]:
        buffers = [engine.wiring.noise.R for engine in self.engines]
        saved = [each.copy() for each in buffers]

        def put(values: list[Any]) -> None:
            for buffer, value in zip(buffers, values, strict=True):
                buffer[...] = value

        put(self.plan.split_R(R))
        return lambda: put(saved)
