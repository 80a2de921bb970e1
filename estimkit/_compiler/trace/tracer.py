"""Recording one call of a user's function."""

import sys
import traceback
from collections.abc import Callable
from typing import Any

from estimkit._compiler.snapshot import Snapshot
from estimkit._compiler.trace.branches import Explorer, Repeats
from estimkit._compiler.trace.graph import LATEST, MAX_WORK, Graph, TooLarge, Untraceable
from estimkit._compiler.trace.loops import COPY, Span, spans_in
from estimkit._compiler.trace.rebind import Rebinder
from estimkit._compiler.trace.rolling import Unrollable
from estimkit._data.types import Array

_OVERFLOWS = 2  # that are each answered by recording one more loop as a loop


class Tracer:
    """Loops are unrolled, except those that prove to be long, or to have no set length."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._rebinder: Rebinder | None = None
        self._is_long = False  # whether it has outrun a first, small budget
        self._loops: dict[Span, int | None] = {}

    def record(self, graph: Graph, call: Callable[[Callable[..., Any]], Array]) -> Array:
        """`call(function)` passes it recording scalars, and may be repeated."""
        snapshot = Snapshot([self._function], largest=10_000)  # the copy protects larger ones
        try:
            rebinder = self._rebinder = self._rebinder or Rebinder(self._function)
            result = self._attempts(graph, lambda: call(rebinder.entry))
        except Exception:
            raise LATEST.stop or sys.exception() from None  # type: ignore[misc]
        finally:
            graph.work_left = float("inf")
            changed = snapshot.restore()
        if changed or rebinder.has_marks():
            raise Untraceable("it changes something that was made outside it")
        return result

    def _attempts(self, graph: Graph, run: Callable[[], Array]) -> Array:
        size, overflows, loops = len(graph.nodes), 0, self._loops
        while True:
            graph.truncate(size)
            graph.work_left, LATEST.stop = MAX_WORK // (1 if self._is_long else 10), None
            explorer = Explorer(graph, run, loops)
            try:
                return explorer.result()
            except Repeats as signal:
                loops[signal.args[0]] = 0
            except Unrollable as signal:
                # The first turn may change a variable's type, as from None to an array.
                loops[signal.args[0]] = 1 if loops[signal.args[0]] == 0 else None
            except TooLarge as error:
                spans = [s for s in _spans_at(error) if s not in loops and explorer.can_roll(s)]
                if graph.work_left < 0 and not self._is_long:
                    self._is_long = True
                    loops.update({span: 0 for span in spans[:1] if span.opening is None})
                    continue
                overflows += 1
                span = spans[0] if spans else None
                if overflows > _OVERFLOWS or not (span or explorer.rolling):
                    raise
                loops.update({span: 0} if span else {explorer.rolling[-1]: None})
            except Exception:
                rolled = [span for span, turns in loops.items() if turns is not None]
                if not rolled:
                    raise
                loops[(explorer.rolling or rolled)[-1]] = None


def _spans_at(error: BaseException) -> list[Span]:
    """The loops that were running, from the outermost in."""
    frames = [
        frame for frame, _ in traceback.walk_tb(error.__traceback__) if COPY in frame.f_globals
    ]
    return [
        span for frame in frames for span in spans_in(frame.f_code) if span.holds(frame.f_lasti)
    ]
