"""Recording a loop once, whatever the number of its turns.

The function is watched as a debugger would watch it. At the head of the loop, the variables that
the loop changes are replaced by unknowns, and one turn is recorded. Then the function is run again
with the loop's result in those variables, which takes it through the last turn and onwards.
"""

from __future__ import annotations

import contextlib
import math
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from estimkit._compiler.operations import repeat
from estimkit._compiler.trace.graph import BUILTIN, TRUTH, Graph, Scalar, as_kind, kind_of
from estimkit._compiler.trace.loops import COPY, Span, flatten, refill, spans_in

_COUNTER = "the range"  # stands among the names of the variables


class Reached(BaseException):
    """A run has come to a loop that is not yet recorded."""


class Turned(BaseException):
    """A run has come to the end of the turn that was wanted. Its argument is the next state."""


class Impossible(BaseException):
    """A run has gone round again after the last turn."""


class Widened(BaseException):
    """More varies from turn to turn than was thought."""


class Unrollable(BaseException):
    """A loop changes something other than numbers. Its argument is the span."""


@dataclass
class Roll:
    """One loop, at one point of one path.

    Attributes
    ----------
    kinds : for each (variable, position among its numbers) that varies, its kind of scalar.
    start : the value of each variable when the loop is reached, or for one that is first set in
        the loop, a value that it takes.
    rebound : the variables that are given other objects. The rest are changed in place.
    state : what a run puts in the places that vary.
    """

    span: Span
    start: dict[str, Any]
    kinds: dict[tuple[str, int], int] = field(default_factory=dict)
    rebound: set[str] = field(default_factory=set)
    late: set[str] = field(default_factory=set)
    state: Sequence[Any] = ()
    is_recorded: bool = False

    def record(self, graph: Graph, is_reached: Any, explore_turn: Callable[[], Any]) -> None:
        def turn(state: list[Any]) -> Any:
            self.state = state[1:]
            return explore_turn()

        while not self.is_recorded:
            numbers = {name: _numbers(value) for name, value in self.start.items()}
            first = [math.nan if name in self.late else numbers[name][i] for name, i in self.kinds]
            with contextlib.suppress(Widened):
                self.state = repeat(graph, turn, [is_reached, *first])[1:]
                self.is_recorded = True

    def fill(self, variables: dict[str, Any]) -> dict[str, Any]:
        """The variables that vary, with the state in them."""
        new = dict(zip(self.kinds, map(as_kind, self.state, self.kinds.values()), strict=True))
        filled = {}
        for name in dict.fromkeys(name for name, _ in self.kinds):
            value = self.start[name] if name in self.late else variables[name]
            numbers = (new.get((name, i), old) for i, old in enumerate(_numbers(value)))
            filled[name] = refill(value, numbers, name not in self.rebound)
        return filled

    def compare(self, before: dict[str, Any], after: dict[str, Any]) -> list[Any]:
        """The next state. `before` has (the object, its frame, its numbers) of each variable."""
        known, state = (dict(self.kinds), len(self.rebound)), {}
        for name, value in after.items():
            numbers: list[Any] = []
            frame = flatten(value, numbers)
            if name not in before:
                if not numbers:
                    continue
                self.start[name] = value
                self.late.add(name)
            elif frame != before[name][1]:
                raise Unrollable(self.span)
            if name not in before or (numbers and value is not before[name][0]):
                self.rebound.add(name)
            for i, new in enumerate(numbers):
                old = before[name][2][i] if name in before else None
                if (name, i) in self.kinds or not _same(old, new):
                    kind = BUILTIN | TRUTH if old is None else kind_of(old)
                    self.kinds[name, i], state[name, i] = kind & kind_of(new), new
        if known != (self.kinds, len(self.rebound)):
            raise Widened
        return [state[place] for place in self.kinds]


def _numbers(value: Any) -> list[Any]:
    flatten(value, numbers := [])  # type: ignore[var-annotated]
    return numbers


def _same(a: Any, b: Any) -> bool:
    if Scalar in (type(a), type(b)):
        return type(a) is type(b) and a.index == b.index
    return a is not None and (a is b or a == b)


class Watcher:
    """Follows one run through the loops that are `wanted`, of which it knows the first `rolls`.

    `wanted` gives for each loop the number of turns that are first run as they are.
    """

    def __init__(self, path: Any, wanted: dict[Span, int], rolls: Sequence[Roll]) -> None:
        self._path, self._wanted, self._rolls = path, wanted, list(rolls)
        self._codes = {span.code for span in wanted}
        self._turns: dict[tuple[types.FrameType, Span], int] = {}
        self._open: list[tuple[types.FrameType, Roll, dict[str, Any]]] = []

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        before = sys.gettrace()
        sys._getframe().f_trace_opcodes = True  # Python 3.12 sends none until a frame has asked
        sys.settrace(self._on_call)
        try:
            yield
        finally:
            sys.settrace(before)

    def _on_call(self, frame: types.FrameType, event: str, arg: Any) -> Any:
        if COPY not in frame.f_globals or frame.f_code not in self._codes:
            return None
        frame.f_trace = self._on_step
        frame.f_trace_lines, frame.f_trace_opcodes = False, True
        return self._on_step

    def _on_step(self, frame: types.FrameType, event: str, arg: Any) -> Any:
        if event not in ("opcode", "return"):
            return self._on_step
        offset = frame.f_lasti if event == "opcode" else -1
        for entry in [entry for entry in self._open if entry[0] is frame]:
            _, roll, before = entry
            if offset == roll.span.head:
                self._come_round(frame, roll, before)
            elif not roll.span.holds(offset):
                self._leave(entry)
        for span in spans_in(frame.f_code):
            if offset == span.head and span in self._wanted:
                self._turns[frame, span] = turns = self._turns.get((frame, span), -1) + 1
                if turns == self._wanted[span]:
                    self._enter(frame, span)
            elif not span.holds(offset):
                self._turns.pop((frame, span), None)
        return self._on_step

    def _variables(self, frame: types.FrameType, span: Span) -> dict[str, Any]:
        variables = dict(frame.f_locals)
        if span.opening is not None:
            if (frame, span.opening) not in self._path.counters:
                raise Unrollable(span)
            variables[_COUNTER] = self._path.counters[frame, span.opening].value
        return variables

    def _enter(self, frame: types.FrameType, span: Span) -> None:
        variables = self._variables(frame, span)
        if not self._rolls:
            raise Reached(Roll(span, variables))
        roll = self._rolls.pop(0)
        filled = roll.fill(variables)
        before = {}
        for name, value in {**variables, **filled}.items():
            numbers: list[Any] = []
            before[name] = (value, flatten(value, numbers), numbers)
        if _COUNTER in filled:
            self._path.counters[frame, span.opening].value = filled.pop(_COUNTER)
        frame.f_locals.update(filled)
        self._open.append((frame, roll, before))

    def _come_round(self, frame: types.FrameType, roll: Roll, before: dict[str, Any]) -> None:
        # A loop within this one may have been left by way of this head.
        for entry in self._open[[each[1] is roll for each in self._open].index(True) + 1 :]:
            self._leave(entry)
        if not self._path.valid:
            raise IndexError("a look-up in the loop is out of range")
        if roll.is_recorded:
            raise Impossible
        raise Turned([1.0, *roll.compare(before, self._variables(frame, roll.span))])

    def _leave(self, entry: Any) -> None:
        if not entry[1].is_recorded:
            raise Turned([0.0, *entry[1].state])
        self._open = [each for each in self._open if each is not entry]
