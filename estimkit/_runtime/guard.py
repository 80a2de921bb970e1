"""Checking compiled functions against Python at points that a run really met.

The buffers of a pass hold its last state, inputs and time whenever it returns to Python. A watched
pass returns several times along the log. On a mismatch the function falls back to Python, and the
pass starts again. A pass that fails is always checked, since compiled code gives NaN for what it
cannot do.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from estimkit._compiler.function import bound_to
from estimkit._compiler.snapshot import Snapshot
from estimkit._runtime.engine import Engine, Plan
from estimkit.models._base import Shape
from estimkit.models._lowering.maps import kept_in_python

Pass = TypeVar("Pass", bound=Callable[..., Any])

_LOOKS = 8  # along a watched pass
_ROWS_A_LOOK = 2000  # at least, in a tuner's trial
_FREE_LOGS = 8  # that a plan watches before it starts to ration
_ROWS_A_LOG = 1_000_000  # that it must then run to watch another
_RETRACES = 3  # of a stream's function, before Python is the cheaper way to follow its changes

# How many looks the pass gets; None outside a pass that can be repeated.
_WATCHED: ContextVar[int | None] = ContextVar("WATCHED", default=None)


class _Stale(BaseException):
    """A function has been replaced, so the engine and its results are void."""


class _Ration:
    """Which of a plan's passes are watched, so that the cost stays small beside the filtering."""

    def __init__(self) -> None:
        self._logs: set[Any] = set()
        self._credit = float(_FREE_LOGS)
        self._longest = 0

    def looks(self, problem: Any, job: Any, is_trial: bool) -> int:
        rows, state = problem.rows, vars(problem)
        self._credit = min(self._credit + rows.n_rows / _ROWS_A_LOG, _FREE_LOGS)
        if state.get("n_trials", 0) is None:  # as `look_ahead` asks
            state["n_trials"] = 0
            return _LOOKS
        if "n_trials" in state:
            # A result that is read later belongs to the model as it was, so only a tuner's
            # trials are watched again: the 1st, the 4th, the 16th, ....
            n = state["n_trials"] = state["n_trials"] + is_trial
            is_due = is_trial and n.bit_count() == 1 and n.bit_length() % 2 == 1
            return is_due * min(rows.n_rows // _ROWS_A_LOOK + 1, _LOOKS)
        state["n_trials"] = 0
        if self._credit < 1 and rows.n_rows < 2 * self._longest:
            return 0
        ends = [each[-1:].tobytes() for each in (rows.z, rows.u, rows.t) if each is not None]
        if (log := (job, rows.n_rows, *ends)) in self._logs:
            return 0
        if len(self._logs) > 1000:
            self._logs.clear()
        self._logs.add(log)
        self._credit, self._longest = max(self._credit - 1, 0), max(self._longest, rows.n_rows)
        return _LOOKS


def _looks(problem: Any, job: Any, settings: Any) -> int:
    plan = vars(problem.plan)
    if "is_ready_made" not in plan:  # the library's own functions are checked by its tests
        plan["is_ready_made"] = "estimator" in plan and not [*_functions_in(plan["estimator"])]
    if plan["is_ready_made"]:
        return False
    ration = plan.get("ration") or plan.setdefault("ration", _Ration())
    return ration.looks(problem, job, settings is not vars(problem).get("settings"))


def _repeat(run: Callable[[], Any], looks: int) -> Any:
    while True:
        token = _WATCHED.set(looks)
        try:
            return run()
        except _Stale:
            looks = _LOOKS
        finally:
            _WATCHED.reset(token)


def guarded(place: int) -> Callable[[Pass], Pass]:
    """For a function that makes a whole pass over a problem, and may be repeated.

    The problem is its first argument, and the settings are at `place`.
    """

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def run(*args: Any, **options: Any) -> Any:
            looks = _looks(args[0], function, args[place])
            return _repeat(lambda: function(*args, **options), looks)

        return run

    return decorate


def look_ahead(problem: Any, settings: Any) -> None:
    """Before a pass that cannot be repeated, make one that can, if the log is due to be watched."""
    with problem.plan.borrow() as engine:
        has_compiled = bool(bound_to(engine.clock.now))
    if has_compiled and _looks(problem, look_ahead, settings):
        vars(problem)["n_trials"] = None
        problem.run(settings)


def stride(engine: Engine, n_rows: int) -> int:
    """The most rows that may run between two looks."""
    looks = _WATCHED.get()
    return -(-n_rows // looks) if looks and bound_to(engine.clock.now) else sys.maxsize


def look(engine: Engine, status: int, where: Callable[[], str]) -> None:
    """Call whenever a pass returns to Python. It does nothing outside a `guarded` function."""
    watched = _WATCHED.get()
    if (watched or (status and watched is not None)) and not _agrees(engine, where):
        raise _Stale


def _agrees(engine: Engine, where: Callable[[], str]) -> bool:
    """The buffers of routines that have not yet run hold zeros, so others are preferred."""
    calls = bound_to(engine.clock.now)
    used = {id(function) for call, function, _ in calls if call.x.any()}
    points = {
        (id(function), call.x.tobytes()): (call, function, code)
        for call, function, code in calls
        if id(function) not in used or call.x.any()
    }
    return all(function.review(call, code, where) for call, function, code in points.values())


class StreamGuard:
    """Notices when something that a stream's functions read has changed, or they differ in Python.

    Attributes
    ----------
    is_needed : whether the user gave any function.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator
        self._functions = list(_functions_in(estimator))
        self._changes = [0] * len(self._functions)
        self._snapshots: list[tuple[int, Snapshot]] = []
        self._calls, self._next_review = 0, 2
        self.is_needed = bool(self._functions)

    def plan(self, shape: Shape) -> Plan:
        """The plan for the functions as they are now."""
        settled = {i: f for i, f in enumerate(self._functions) if self._changes[i] <= _RETRACES}
        snapshots = ((i, Snapshot([function])) for i, function in settled.items())
        self._snapshots = [(i, snapshot) for i, snapshot in snapshots if snapshot]
        with kept_in_python([f for i, f in enumerate(self._functions) if i not in settled]):
            return self._estimator._plan(shape)

    def is_stale(self, engine: Engine) -> bool:
        """Call before each step. If it is true, connect to a new `plan`."""
        for i, snapshot in self._snapshots:
            if snapshot.changed():
                self._changes[i] += 1
                return True
        self._calls += 1
        if self._calls < self._next_review:
            return False
        self._next_review += min(self._calls // 2 + 1, 10_001)
        return not self.agrees(engine)

    def agrees(self, engine: Engine) -> bool:
        """Compare with Python now, as after a step that failed."""
        if _agrees(engine, lambda: "a row of the stream"):
            return True
        # A plan that is not cached would be traced again, and trusted again.
        for function in {function for _, function, _ in bound_to(engine.clock.now)}:
            if function.fallback:
                self._changes = [_RETRACES + 1] * len(self._changes)
                function.warn()
        return False


def _functions_in(value: Any) -> Iterator[Any]:
    if hasattr(type(value), "_identity"):
        yield from _functions_in(value._identity())
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _functions_in(each)
    elif callable(value):
        yield value
