"""Recording one call of a user's function."""

from collections.abc import Callable
from typing import Any

from estimkit._compiler.trace.branches import explore
from estimkit._compiler.trace.graph import Graph
from estimkit._compiler.trace.rebind import Rebinder
from estimkit._data.types import Array


class Tracer:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._copy: Callable[..., Any] | None = None

    def record(self, graph: Graph, call: Callable[[Callable[..., Any]], Array]) -> Array:
        """`call(function)` passes it recording scalars, and may be repeated."""
        copy = self._copy = self._copy or Rebinder().entry(self._function)
        return explore(graph, lambda: call(copy))
