"""Recording `if`: run the function once down each path, and select among the results."""

from __future__ import annotations

import collections
import contextlib
import dis
import functools
import itertools
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from estimkit._compiler.trace.arrays import plain
from estimkit._compiler.trace.graph import (
    LATEST,
    Graph,
    Scalar,
    TooLarge,
    Untraceable,
    apply,
    select,
)
from estimkit._compiler.trace.loops import COPY, RUNNING, Counter, Span, frames_of_copies, spans_in
from estimkit._compiler.trace.rolling import Impossible, Reached, Roll, Turned, Watcher
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array

MAX_PATHS = 256
_REPEATS = 3  # of one question in a loop that it may end, before the loop is recorded as one

_RAISE = dis.opmap["RAISE_VARARGS"]
_select = np.frompyfunc(select, 3, 1)
_NEVER: Any = object()  # the result of a path that cannot be taken


class Repeats(BaseException):
    """A loop should not be unrolled. Its argument is the span."""


class _Path:
    """Answers the questions that one run asks: as it was told to, and after that with True.

    Attributes
    ----------
    valid : whether Python would have come this far without an error.
    counters : the iterator that each (frame, instruction) last got from a range.
    """

    def __init__(self, explorer: Explorer, given: dict[int, bool]) -> None:
        self.explorer, self.graph = explorer, explorer.graph
        self.answers = dict(given)
        self.new: list[Scalar] = []
        self.valid: Any = True
        self.made_text = False
        self.counters: dict[tuple[types.FrameType, int], Counter] = {}
        self.last_index: tuple[Any, int] | None = None
        self._asked: dict[Any, set[int]] = collections.defaultdict(set)

    def decide(self, condition: Scalar, may_repeat: bool = False) -> bool:
        if not may_repeat:
            self._look_for_loops(condition)
        if condition.index not in self.answers:
            self.explorer.n_paths += 1
            if self.explorer.n_paths > MAX_PATHS:
                raise TooLarge(f"its branches make more than {MAX_PATHS} paths")
            self.answers[condition.index] = True
            self.new.append(condition)
        return self.answers[condition.index]

    def _look_for_loops(self, condition: Scalar) -> None:
        site: tuple[int, ...] = ()
        for frame in frames_of_copies(sys._getframe(2)):
            site += (frame.f_lasti,)
            for span in [s for s in spans_in(frame.f_code) if s.holds(frame.f_lasti)][-1:]:
                self._asked[frame, site].add(condition.index)
                if span.can_leave_early and len(self._asked[frame, site]) >= _REPEATS:
                    self._suggest(span)

    def _suggest(self, span: Span) -> None:
        if span not in self.explorer.loops and self.explorer.can_roll(span):
            raise Repeats(span)

    def open_range(self, frame: types.FrameType, counter: Counter, is_long: bool) -> None:
        self.counters[frame, frame.f_lasti] = counter
        self.explorer.ranges.add((frame.f_code, frame.f_lasti))
        if is_long and COPY in frame.f_globals:
            for span in spans_in(frame.f_code):
                if span.opening == frame.f_lasti:
                    self._suggest(span)

    def enumerate(self, index: Scalar) -> int:
        """Each integer is a branch, from zero outwards, until one has been found out of range."""
        frame = next(frames_of_copies(sys._getframe(1)), None)
        if frame is None:
            raise Untraceable("it uses a computed value as an integer")
        is_negative = self.decide(index < 0, may_repeat=True)
        site = (index.index, is_negative, frame.f_code, frame.f_lasti)
        for k in itertools.count(-1, -1) if is_negative else itertools.count():
            if k == self.explorer.ends.get(site):
                break
            if abs(k) > MAX_PATHS // 4:
                raise Untraceable("it uses a computed value as a size, or to index a long list")
            if self.decide(index == k, may_repeat=True):
                self.last_index = (site, k + (-1 if is_negative else 1))
                return k
        self.last_index = None
        raise _OutOfRange


class _OutOfRange(BaseException):
    """NumPy would swallow an IndexError that came from `__index__`."""


class Explorer:
    """A path that ends in the function's own exception gives NaN.

    If the filter ever takes it, the function is called in Python at that point, so the exception
    reaches the caller.

    Attributes
    ----------
    loops : how many turns of each loop to run before it is recorded as one, or None for all.
    ends : for each place where a computed index is used, the first that need not be tried.
    ranges : the places where a range has been iterated.
    rolling : the loops that are being recorded, from the outermost in.
    """

    def __init__(
        self, graph: Graph, run: Callable[[], Array], loops: dict[Span, int | None]
    ) -> None:
        self.graph, self.loops, self._run = graph, loops, run
        self.n_paths = 1
        self.ends: dict[Any, int] = {}
        self.ranges: set[tuple[types.CodeType, int]] = set()
        self.rolling: list[Span] = []
        self._wanted = {span: turns for span, turns in loops.items() if turns is not None}
        self._errors: list[BaseException] = []

    def can_roll(self, span: Span) -> bool:
        """Only a range lets us see how far a `for` has come."""
        return span.opening is None or (span.code, span.opening) in self.ranges

    def result(self) -> Array:
        outer = self.graph.path, RUNNING.path
        try:
            result = self._follow({}, ())
        finally:
            self.graph.path, RUNNING.path = outer
        if result is None or result is _NEVER:
            error = next((e for e in self._errors if isinstance(e, Exception)), None)
            raise error or Untraceable("it never returns")
        return result

    def _follow(self, given: dict[int, bool], rolls: Sequence[Roll]) -> Any:
        self.graph.path = RUNNING.path = path = _Path(self, given)
        try:
            with (
                Watcher(path, self._wanted, rolls).watching()
                if self._wanted
                else contextlib.nullcontext()
            ):
                result: Any = self._run()
            if path.made_text:
                raise Untraceable("it turns a computed value into text")
            if path.valid is not True:
                result = _merge(path.valid, result, None)
        except Reached as reached:
            result = self._through_loop(reached.args[0], path.answers, rolls)
        except Turned as turned:
            result = plain(turned.args[0])
        except Impossible:
            result = _NEVER
        except (Exception, SystemExit, _OutOfRange) as error:
            if LATEST.stop or not path.answers or not _is_the_functions_own(error, path):
                raise
            self._errors.append(error)
            result = None
            if rolls and not rolls[-1].is_recorded:
                result = plain([0.0, *rolls[-1].state])
        if LATEST.stop:
            raise LATEST.stop
        for depth in reversed(range(len(path.new))):
            shared = {condition.index: True for condition in path.new[:depth]}
            other = self._follow({**given, **shared, path.new[depth].index: False}, rolls)
            result = _merge(path.new[depth], result, other)
        return result

    def _through_loop(self, roll: Roll, answers: dict[int, bool], rolls: Sequence[Roll]) -> Any:
        """Every path is computed, taken or not, so a loop must know whether its own was."""
        met = (self.graph.scalar(position) for position in answers)
        taken = (c if answer else c == 0.0 for c, answer in zip(met, answers.values(), strict=True))
        is_reached = functools.reduce(functools.partial(apply, "and"), taken, 1.0)
        n_paths = self.n_paths

        def explore_turn() -> Any:
            self.n_paths = n_paths
            return self._follow(answers, (*rolls, roll))

        self.rolling.append(roll.span)
        roll.record(self.graph, is_reached, explore_turn)
        self.rolling.pop()
        return explore_turn()


def _merge(condition: Scalar, if_true: Any, if_false: Any) -> Any:
    if if_true is _NEVER or if_false is _NEVER:
        return if_false if if_true is _NEVER else if_true
    if if_true is None and if_false is None:
        return None
    if if_true is not None and if_false is not None and if_true.shape != if_false.shape:
        if if_true.squeeze().shape != if_false.squeeze().shape:
            raise Untraceable("its branches return different shapes")
        if_false = if_false.reshape(if_true.shape)
    sides = [np.nan if side is None else side for side in (if_true, if_false)]
    return plain(_select(plain(condition), *sides))


def _is_the_functions_own(error: BaseException, path: _Path) -> bool:
    """Whether Python would raise this too on the same path, rather than tracing having failed."""
    if isinstance(error, ShapeError | SystemExit | _OutOfRange):
        return True
    trace, in_copy = error.__traceback__, []
    while trace is not None:
        in_copy.append(trace if COPY in trace.tb_frame.f_globals else None)
        trace = trace.tb_next
    last = next((each for each in reversed(in_copy) if each is not None), None)
    if last is None:
        return False
    if isinstance(error, IndexError) and path.last_index is not None:
        site, beyond = path.last_index
        if site[2:] == (last.tb_frame.f_code, last.tb_lasti):
            path.explorer.ends.setdefault(site, beyond)
    if isinstance(error, LookupError):
        return not str(error).startswith(("only integers", "arrays used as indices"))
    is_raise = last.tb_frame.f_code.co_code[last.tb_lasti] == _RAISE
    return last is in_copy[-1] and (is_raise or isinstance(error, UnboundLocalError))
