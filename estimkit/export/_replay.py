"""Running the exported code on a log, in its own precision, where there may be no C compiler."""

import math
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.emit.lanes import compile_lanes
from estimkit._compiler.fuse.memory import View
from estimkit._compiler.fuse.outline import flattened
from estimkit._compiler.native.struct import PROTOTYPE, address_of
from estimkit._data.types import Array
from estimkit._kernels.sweep import T
from estimkit.export._routines import GAVE_UP, Routines
from estimkit.export._subject import Subject


class Log(NamedTuple):
    """The arguments of the C functions at each row, and what Python found there."""

    z: Array
    u: Array
    dt: Array
    mean: Array
    std: Array

    @classmethod
    def of(cls, subject: Subject) -> "Log":
        problem, reference, space = (
            subject.problem,
            subject.reference,
            subject.plan.measurement_space,
        )
        assert problem is not None and reference is not None
        rows = problem.rows
        z = space.plus(space.origin, rows.z) if len(space.turns) else rows.z
        variance = reference["cov"].diagonal(axis1=1, axis2=2)
        dt = np.broadcast_to(problem.step_lengths(), rows.n_rows)
        return cls(z, rows.u, dt, reference["mean"], np.sqrt(variance.clip(0)))


class Replay(NamedTuple):
    """Its worst errors in the model's own states, where the first one is, and any failure."""

    deviation: float
    std_error: float
    dimension: int
    row: int
    status: int


def first_time(subject: Subject, series: int) -> float | None:
    """What to set `t` to before a series, unless the filter goes on from where `fit` stopped."""
    first = subject.problem.first  # type: ignore[union-attr]
    return None if subject.end is not None else float(first[min(series, len(first) - 1), T])


class _Machine:
    """Each cell is a word, of which a float32 takes half."""

    def __init__(self, routines: Routines) -> None:
        real, n_cells = routines.subject.real, routines.n_cells
        self._words = np.zeros(n_cells, dtype=np.int64)
        self._numbers = (
            self._words.view(np.float32)[::2] if real == "float" else self._words.view(np.float64)
        )
        for buffer in (*routines.memory.buffers, *routines.tables.values()):
            self.array(View(buffer, 0, (buffer.size,), (1,)))[...] = buffer.initial
        own = [view.buffer for view in (*routines.fields.values(), *routines.arguments.values())]
        self._engine = self._words[: min(each.first for each in own)]
        self._fresh = self._engine.copy()
        self._address = address_of(self._words)
        self._codes = [
            [
                compile_lanes(code._replace(body=flattened(code.body)), n_cells, 1, real)
                for code in routines.codes[name]
            ]
            for name in ("predict", "update")
        ]
        self._calls = [[PROTOTYPE(code.address) for code in each] for each in self._codes]

    def array(self, view: View) -> Array:
        cells = self._numbers if view.buffer.kind == "f" else self._words
        return cells[view.cell : view.cell + view.buffer.size].reshape(view.shape)

    def step(self) -> int:
        for choices in self._calls:
            for call in choices:
                self._engine[:] = self._fresh
                if (status := call(self._address)) != GAVE_UP:
                    break
            if status:
                return status
        return 0


def replay(routines: Routines, log: Log) -> Replay:
    subject: Any = routines.subject
    rows, space = subject.problem.rows, subject.plan.state_space
    mean, variance = np.empty_like(log.mean), np.empty_like(log.std)
    with np.errstate(all="ignore"):
        machine = _Machine(routines)
        fields = {name: machine.array(view) for name, view in routines.fields.items()}
        u, dt, z = map(machine.array, routines.arguments.values())
        x, diagonal = fields["x"], fields["P"].diagonal()
        for series in range(rows.n_series):
            start = routines.start(series)
            if (t := first_time(subject, series)) is not None:
                start["t"] = t
            for name, field in fields.items():
                field[...] = start[name]
            for row in range(*rows.starts[series : series + 2]):
                u[...], dt[...], z[...] = log.u[row], log.dt[row], log.z[row]
                if status := machine.step():
                    return Replay(math.inf, math.inf, 0, row, status)
                mean[row], variance[row] = x, diagonal
        own = slice(subject.plan.spec.state_space.n_dims)
        counts = (log.std > 0) & np.isfinite(log.std)
        errors = np.where(counts, np.abs(space.minus(mean, log.mean)) / log.std, 0.0)[:, own]
        spreads = np.where(counts, np.abs(np.sqrt(variance.clip(0)) / log.std - 1), 0.0)[:, own]
    row, dimension = divmod(int(errors.argmax()), errors.shape[1])
    std_error = float(np.sqrt((spreads**2).mean(axis=0)).max())
    return Replay(float(errors.max()), std_error, dimension, row, 0)
