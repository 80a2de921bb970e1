"""The code that takes the exported struct through one of the engine's own routines.

Each routine copies the struct into the buffers of a freshly loaded engine, runs, and copies the
result back only when nothing can fail any more.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler import single
from estimkit._compiler.function import bound_to
from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.code import Code, Fail, walk
from estimkit._compiler.fuse.memory import View
from estimkit._compiler.fuse.outline import SHORT, Outline, Outliner
from estimkit._compiler.fuse.values import Unfusable, Value, same
from estimkit._compiler.program import Program
from estimkit._compiler.slopes import along_a_direction
from estimkit._compiler.trace.arrays import plain, traced
from estimkit._data.types import Array
from estimkit._kernels import linalg, space
from estimkit._kernels.dialect import dialect
from estimkit._kernels.gaussian import covariance, outliers, recursion
from estimkit._kernels.status import OVERFLOW
from estimkit._kernels.sweep import DT, INPUTS, T
from estimkit._kernels.time import crossing, implicit, van_loan
from estimkit.export._layout import Layout
from estimkit.export._subject import Subject
from estimkit.models._base import OwnStart
from estimkit.models._lowering.equations import split_exponential

BAD_INPUT = 1
_SMALL = 1000  # statements; up to this, a routine has its loops written out
_FEW_PRODUCTS = 1500  # multiplications; above this, it is not worth trying
_LONG = 1500  # operations; a model with more finds its Jacobian in a loop over the columns
_UNROLL, _NO_LIMIT = 64, 10**7
_IN_SINGLE = {"ROUNDING": 1e-4, "RESOLUTION": 2e-7}  # the kernels' own names
GAVE_UP = -1  # the status of code that has reached a kernel that it leaves out
_RARE = (
    covariance.review,
    recursion.contradicts,
    outliers.recover,
    crossing.compose,
    crossing.walk,
    implicit.implicit_step,
)


class Routines(Layout):
    """`codes` has what each routine runs. If the first of two gives up, the second takes over."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self._first_row: Any = self._trace_first_row()
        self.codes = {"predict": self._codes(self._predict), "update": self._codes(self._update)}
        self.codes["refresh"] = [self._write(self._refresh)]
        if self._first_row is not None:
            self.codes["start"] = [self._write(self._start)]

    def _trace_first_row(self) -> Program | None:
        own, errors = self.lowered.spec.start, self.lowered.errors
        if own is None or type(own).at_one_row is OwnStart.at_one_row or self.subject.plan.diffuse:
            return None

        def start(z: Array, u: Array, dt: Array) -> dict[str, Any]:
            z, u = errors.corrected(traced(z), False), errors.corrected(traced(u), True)
            x, P = own.at_one_row(z, u, dt[0])  # type: ignore[misc]
            return {"x": plain(x), "P": plain(P).flat}

        m, p = self.lowered.n_channels, self.lowered.shape.n_inputs
        with np.errstate(all="ignore"):
            return Program.trace(start, z=m, u=p, dt=1)

    def _codes(self, write: Callable[[Outliner], None]) -> list[Code]:
        """A small filter's usual rows get code with its loops written out, and nothing rare."""
        engine = self.engine
        if engine.transition.products[0] + engine.measurement.products[1] <= _FEW_PRODUCTS:
            with contextlib.suppress(Unfusable):
                usual = self._write(write, is_usual=True)
                if len(statements := list(walk(usual.body))) <= _SMALL:
                    gives_up = any(type(s) is Fail and same(s.status, GAVE_UP) for s in statements)
                    return [usual, self._write(write)] if gives_up else [usual]
        return [self._write(write)]

    def _write(self, write: Callable[[Outliner], None], is_usual: bool = False) -> Code:
        unroll, limit = (_UNROLL, 8 * _SMALL) if is_usual else (SHORT, _NO_LIMIT)
        is_single = self.subject.real == "float"
        rate = self.lowered.trial and self.lowered.rate
        may_be_stiff = rate and rate.pattern.diagonal().any()  # it is judged by the trace
        skipped = _RARE if is_usual else () if may_be_stiff else (implicit.implicit_step,)
        words = dialect(unroll, skipped, _IN_SINGLE if is_single else None)
        own = dict.fromkeys((linalg.multiply, linalg.add_product), Outliner.product)
        words = words._replace(primitives={**words.primitives, **own, linalg.is_zero: _is_zero})
        outline = Outline(self.memory, words, self.n_cells, tables=self.tables)
        for _, _, compiled in bound_to(self.engine.clock.now):
            if len(compiled.program.nodes) > _LONG and compiled.has_plain_slopes:
                outline.columns[compiled.program] = along_a_direction(compiled.traced)
        if is_single:
            outline.literal, outline.program = single.allowance, single.for_single
        cells = (view.buffer for view in self.fields.values())
        try:
            return outline.code(write, sum((1 << b.size) - 1 << b.first for b in cells), limit)
        finally:
            self.n_cells = outline.n_cells

    # Moving numbers

    def _get(self, w: Outliner, name: str) -> Any:
        return w.element(self.fields[name])

    def _set(self, w: Outliner, name: str, value: Any) -> None:
        w.store(self.fields[name].buffer, 0, value)

    def _take(self, w: Outliner, buffers: dict[str, Array]) -> None:
        """From these fields into the engine. Where loops are written out, a shape saves work."""
        for name, array in buffers.items():
            _copy(w, view := self._view(array), self.fields[name])
            if not w.is_rolled and name in ("P", "Q", "R"):
                w.call(linalg.mirror, view)
            elif not w.is_rolled and name == "L":
                for place in np.transpose(np.triu_indices(len(array), 1)).tolist():
                    w.store(view.buffer, w.index(view, tuple(place)).offset, 0.0)

    def _keep(self, w: Outliner, buffers: dict[str, Array]) -> None:
        for name, array in buffers.items():
            _copy(w, self.fields[name], self._view(array))

    def _belief(self, predicted: bool) -> dict[str, Array]:
        state, pending = self.engine.state, self.engine.pending if predicted else {}
        return {k: pending.get(f"predicted_{name}", state[name]) for k, name in self.state.items()}

    def _prepare(self, w: Outliner, t: Any, dt: Any, before: str) -> None:
        """Set the clock and the settings. The field `before` has the inputs of the row before."""
        now, u, p = (
            self._view(self.engine.clock.now),
            self.arguments["u"],
            len(self.engine.clock.now),
        )
        p = (p - INPUTS) // 2
        w.store(now.buffer, now.offset + T, t)
        w.store(now.buffer, now.offset + DT, dt)
        if p:
            _require(w, w.call(linalg.is_finite, u), BAD_INPUT)
            _copy(w, w.index(now, (slice(INPUTS, INPUTS + p),)), u)
            earlier = w.index(now, (slice(INPUTS + p, None),))
            sides = (
                functools.partial(_copy, w, earlier, each) for each in (self.fields[before], u)
            )
            w.branch(self._get(w, "started"), *sides)
        self._take(w, self.settings)
        errors = self.lowered.errors
        if errors.count:
            rates = self.engine.wiring.noise.rates[self.lowered.spec.state_space.n_dims :]
            self._compute(w, errors.rates, self.settings["params"], rates[: errors.count])

    def _compute(self, w: Outliner, function: Any, source: Array, target: Array) -> None:
        """target = function(source), for one that can be traced."""
        program = Program.trace(
            lambda x: {"out": plain(function(traced(x.reshape(source.shape)))).flat}, x=source.size
        )
        given, result = self._view(source), self._view(target)
        found = primitives.inline(w, program, lambda _, i: w.load(given.buffer, given.offset + i))
        for i, value in enumerate(found["out"]):
            w.store(result.buffer, result.offset + i, value)

    def _fill_matrices(self, w: Outliner, dt: Any) -> None:
        s, port, d = self._exponential.struct, self.engine.wiring.f, self.lowered.spec
        length = w.div(dt, w.call(crossing.steps_in, dt, self.engine.wiring.gap_dt))
        fixed, A = self._generator(0.0), self._view(s.A)
        _copy(w, A, primitives.table(w, fixed))
        w.call(linalg.add, A, primitives.table(w, self._generator(1.0) - fixed), length)
        w.call(van_loan.add_step_noise, s, 1.0, False)
        n = d.n_states
        _copy(w, self._view(port.J), self._view(s.moved[:n, :n]))
        if port.G.size:

            def drive(exponential: Array) -> Array:
                G = split_exponential(exponential, n, d.hold)[1]
                return np.concatenate([np.zeros((n, INPUTS)), G], axis=1)

            self._compute(w, drive, s.moved, port.G)

    # The routines

    def _predict(self, w: Outliner) -> None:
        dt, step, t = w.element(self.arguments["dt"]), self.lowered.step, 0.0
        is_valid = w.both(w.compare("le", 0.0, dt), w.compare("lt", dt, self.most_steps * step))
        if not self.subject.plan.shape.stamped:
            is_valid = w.either(w.compare("eq", dt, 0.0), w.compare("eq", dt, step))
        _require(w, is_valid, BAD_INPUT)
        if self.reads_time:  # Kahan's sum, since small steps would be lost beside a late time
            earlier = self._get(w, "t")
            gain = w.select(self._get(w, "started"), w.sub(dt, self._get(w, "t_error")), 0.0)
            t = w.add(earlier, gain)
        self._prepare(w, t, dt, "u")
        self._take(w, self._belief(predicted=False))
        if self._exponential is not None:
            self._fill_matrices(w, dt)
        _succeed(w, w.run(self.engine.predict))
        self._keep(w, self._belief(predicted=True))
        if self.reads_time:
            self._set(w, "t_error", w.sub(w.sub(t, earlier), gain))
            self._set(w, "t", t)
        self._finish(w, dt, predicted=True)

    def _update(self, w: Outliner) -> None:
        engine = self.engine
        self._prepare(
            w, self._get(w, "t") if self.reads_time else 0.0, self._get(w, "dt"), "u_before"
        )
        self._read_measurements(w)
        self._take(w, self._belief(predicted=True))
        _succeed(w, w.run(engine.update))
        _require(w, w.call(linalg.is_finite, self._view(engine.state["mean"])), OVERFLOW)
        if len(self._steady):
            link = engine.measurement.link
            parts = (self._view(each) for each in (link.x_post, link.x, link.Kt, link.residual))
            places = primitives.table(w, self._steady)
            w.call(_keep_lost_digits, self.fields["x_rest"], places, *parts)
        shown = [name for name in ("innovation", "nis", "outlier") if name in engine.outputs]
        self._keep(w, self._belief(predicted=False) | {k: engine.outputs[k] for k in shown})
        if "fresh" in self.fields:
            self._set(w, "fresh", 0)
        self._finish(w, 0.0, predicted=False)

    def _finish(self, w: Outliner, dt: Any, predicted: bool) -> None:
        if "u" in self.fields:
            p, now = self.fields["u"].shape[0], self.engine.clock.now
            held = now[INPUTS : INPUTS + p]
            self._keep(w, {"u": held, "u_before": now[INPUTS + p :] if predicted else held})
        self._set(w, "dt", dt)
        self._set(w, "started", 1)
        if "predicted" in self.fields:
            self._set(w, "predicted", int(predicted))

    def _read_measurements(self, w: Outliner) -> None:
        z, target = self.arguments["z"], self._view(self.engine.clock.z)
        kind = self.lowered.measurement_space

        def check(j: Any) -> None:
            size = w.function("fabs", w.load(z.buffer, j))
            _require(w, w.compare("ne", size, math.inf), BAD_INPUT)

        w.repeat(z.shape, check)
        if not len(kind.turns):
            return _copy(w, target, z)
        own = View(w.new_buffer("measured", "f", [0.0] * kind.size), 0, z.shape, z.strides)
        _copy(w, own, z)
        for turn in kind.turns.tolist():  # one missing entry leaves the quaternion missing
            entries = [w.load(z.buffer, i) for i in turn]
            square = functools.reduce(w.add, map(w.mul, entries, entries))
            _require(w, w.compare("ne", square, 0.0), BAD_INPUT)
            for i, entry in zip(turn, entries, strict=True):
                w.store(own.buffer, i, w.select(w.compare("eq", square, square), entry, math.nan))
        code, origin = (primitives.table(w, each) for each in (kind.code, kind.origin))
        w.call(space.minus, code, target, own, origin)

    def _refresh(self, w: Outliner) -> None:
        belief = self._belief(predicted=False)
        self._take(w, {name: belief[name] for name in "xP"})
        self._accept(w)

    def _start(self, w: Outliner) -> None:
        """The states that were added to the model's own start as they always do."""
        belief, n = self._belief(predicted=False), self.lowered.spec.state_space.n_dims
        x, P = self._view(belief["x"]), self._view(belief["P"])
        self._read_measurements(w)
        given = self.arguments | {"z": self._view(self.engine.clock.z)}
        found = primitives.inline(
            w, self._first_row, lambda k, i: w.load(given[k].buffer, given[k].offset + i)
        )
        whole = self.subject.start()["cov"].astype(object)
        whole[:n], whole[:, :n] = 0.0, 0.0
        whole[:n, :n] = np.array(found["P"], dtype=object).reshape(n, n)
        for view, values in ((x, found["x"]), (P, whole.flat)):
            for i, value in enumerate(values):
                w.store(view.buffer, view.offset + i, value)
        self._accept(w)
        for name in [name for name in ("streak", "started", "predicted") if name in self.fields]:
            self._set(w, name, 0)

    def _accept(self, w: Outliner) -> None:
        """Check the mean and the covariance that the engine holds, and keep them."""
        belief = {k: v for k, v in self._belief(predicted=False).items() if k in ("x", "P", "L")}
        x, P = self._view(belief["x"]), self._view(belief["P"])
        _require(w, w.call(linalg.is_finite, x), BAD_INPUT)

        def check(i: Any) -> None:
            row = w.index(P, (i,))
            is_variance = w.compare("le", 0.0, w.element(w.index(row, (i,))))
            _require(w, w.both(w.call(linalg.is_finite, row), is_variance), BAD_INPUT)

        w.repeat(P.shape[:1], check)
        w.call(space.normalize, w.field(self.engine.transition.link, "space"), x)
        _require(w, w.call(linalg.is_finite, x), BAD_INPUT)
        w.run(self.engine.refresh)
        self._keep(w, belief)
        if rest := self.fields.get("x_rest"):
            w.repeat(rest.shape, lambda i: w.store(rest.buffer, i, 0.0))


def _keep_lost_digits(
    rest: Array, places: Array, x: Array, before: Array, Kt: Array, residual: Array
) -> None:
    """A well-known state's corrections can all be too small to move a float32. They add up in
    `rest` until they do. A change that is more than rounding, as at a bound, is left alone."""
    for k in range(len(places)):
        i = places[k, 0]
        lost = linalg.dot(Kt[:, places[k, 1]], residual) - (x[i] - before[i])
        owed = rest[k] + (lost if abs(lost) <= 2e-7 * abs(x[i]) else 0.0)
        moved = x[i] + owed
        x[i], rest[k] = moved, owed - (moved - x[i])


def _is_zero(w: Outliner, value: Any) -> Any:
    """The test is worth making where it saves a loop."""
    return w.compare("eq", value, 0) if w.is_rolled or type(value) is not Value else False


def _copy(w: Outliner, target: View, source: View) -> None:
    if not target.shape:
        w.store(target.buffer, target.offset, w.element(source))
    else:
        w.call(linalg.copy if len(target.shape) == 2 else linalg.copy_vector, target, source)


def _require(w: Outliner, condition: Any, status: int) -> None:
    w.branch(condition, lambda: None, lambda: w.fail(status))


def _succeed(w: Outliner, status: Any) -> None:
    w.branch(status, lambda: w.fail(status), lambda: None)
