"""The exported struct, and where its fields lie among the buffers of an engine."""

import math
from typing import Any

import numpy as np

from estimkit._compiler.emit.c import LARGEST_WHOLE
from estimkit._compiler.fuse.code import Buffer
from estimkit._compiler.fuse.memory import Memory, View
from estimkit._data.covariance import ScaledFunction
from estimkit._data.types import Array
from estimkit._kernels.sweep import INPUTS, T
from estimkit._kernels.time import van_loan
from estimkit._runtime.model.gaps import MOST_STEPS
from estimkit.export._subject import Subject
from estimkit.models._lowering.equations import generator
from estimkit.models._lowering.maps import LinearMap

STATE_FIELDS = {"mean": "x", "cov": "P", "chol_cov": "L", "diffuse_cov": "P_infinite"}


class Layout:
    """
    Attributes
    ----------
    fields, arguments : the members of the struct, and the functions' other arguments.
    tables : constants that the code looks up.
    n_cells : of the engine's memory, the fields, the arguments, and all that the code adds.
    most_steps : of the model's own, that one predict may cross.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject, self.engine, self.lowered = subject, subject.engine, subject.plan.lowered
        engine, lowered = self.engine, self.lowered
        self._exponential = self._new_exponential()
        self.memory = memory = Memory()
        roots = [engine.predict, engine.update, engine.refresh, self._exponential]
        memory.add(roots, [*engine.outputs.values(), *engine.clock[:3]])
        for buffer in memory.buffers:
            buffer.initial = [memory.value_of(buffer, i) for i in range(buffer.size)]
        self.n_cells = len(memory.addresses)
        self.tables: dict[Any, Buffer] = {}

        p, self.settings = subject.plan.shape.n_inputs, self._find_settings()
        self.state = {STATE_FIELDS.get(name, name): name for name in engine.state}
        self.reads_time = any("t" in each.names for each in lowered.equations.functions.values())
        self._steady = self._find_steady_states()
        self.most_steps = math.inf
        if engine.crosses:
            self.most_steps = LARGEST_WHOLE / 2 if lowered.steps_repeat else MOST_STEPS
        self.fields = {
            name: self._new(name, np.asarray(value))
            for name, value in self.start(0).items()
            if np.size(value)
        }
        sizes = {"u": (p,), "dt": (), "z": (lowered.measurement_space.size,)}
        self.arguments = {name: self._new(name, np.zeros(shape)) for name, shape in sizes.items()}

    def _find_settings(self) -> dict[str, Array]:
        """The parts of the engine's buffers that the struct supplies."""
        lowered, wiring, settings = self.lowered, self.engine.wiring, self.subject.settings
        found, noise = {}, wiring.noise
        for role, buffer in (("Q", noise.Q), ("R", noise.v_cov if lowered.n_v else noise.R)):
            if isinstance(value := getattr(settings, role), ScaledFunction):
                found[f"{role}_factor"] = wiring.params[lowered.factors[role]].reshape(())
            else:
                found[role] = buffer[: len(value), : len(value)]
        found["params"] = wiring.params[: len(settings.params)]
        if (held := vars(self.engine.measurement.link).get("held")) is not None:
            found["gain"] = held.T
        return {name: part for name, part in found.items() if part.size}

    def _find_steady_states(self) -> Array:
        """(entry, dimension) of the plain states that a step adds to, for `_keep_lost_digits`."""
        kind, F = self.lowered.state_space, self.engine.wiring.f.pattern
        wanted = (F.diagonal() == 1) & ~kind.is_curved & ~np.isin(kind.entries, list(kind.bounds))
        dims = np.flatnonzero(wanted & (self.subject.real == "float"))
        return np.column_stack([kind.entries[dims], dims]).astype(np.int64)

    def start(self, series: int) -> dict[str, Any]:
        """The value of each field before a series."""
        subject, p = self.subject, self.subject.plan.shape.n_inputs
        end, state = subject.end, subject.start(series)
        now = np.zeros(self.lowered.n_now) if end is None else end.now[series]
        values: dict[str, Any] = {field: state[name] for field, name in self.state.items()}
        values |= {name: part.copy() for name, part in self.settings.items()}
        values |= {"innovation": np.zeros(self.lowered.n_channels), "nis": 0.0, "outlier": 0}
        if len(self._steady):
            values["x_rest"] = np.zeros(len(self._steady))
        if self.reads_time:
            values |= {"t": now[T], "t_error": 0.0}
        held = now[INPUTS : INPUTS + p]
        values |= {"dt": 0.0, "u": held, "u_before": held, "started": int(end is not None)}
        return values | ({"predicted": 0} if self.lowered.n_v else {})

    def _new(self, name: str, like: Array) -> View:
        buffer = Buffer(name, like.dtype.kind, like.size, self.n_cells, [None] * like.size)
        self.n_cells += like.size
        return View(buffer, 0, like.shape, (*like.shape[1:], 1)[: like.ndim])

    def _new_exponential(self) -> Any:
        """Python works out a stored continuous model's matrices for each length of step."""
        f = self.lowered.f
        if not (isinstance(f, LinearMap) and f.continuous and self.subject.plan.shape.stamped):
            return None
        size = len(self._generator(0.0))
        names = ("A", "Q", "total", "added", "moved", "excess", "term", "work")
        return van_loan.linear_noise.bind(
            van_loan.VanLoan(**{name: np.zeros((size, size)) for name in names})
        )

    def _generator(self, dt: float) -> Array:
        d = self.lowered.spec
        return generator(d.F, np.zeros((len(d.F), 0)) if d.B is None else d.B, dt, d.hold)

    def _view(self, array: Array) -> View:
        """Of any part of an engine's buffer."""
        corner = self.memory.view(array[(slice(0, 1),) * array.ndim] if array.ndim else array)
        strides = tuple(each // array.itemsize for each in array.strides)
        return View(corner.buffer, corner.offset, array.shape, strides)
