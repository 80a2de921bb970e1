"""Recording `if`: run the function once down each path, and select among the results."""

import dis
from collections.abc import Callable

import numpy as np

from estimkit._compiler.trace.graph import Graph, Scalar, TooLarge, Untraceable, select
from estimkit._data.errors import ShapeError
from estimkit._data.types import Array

MAX_PATHS = 256

_RAISE = dis.opmap["RAISE_VARARGS"]
_select = np.frompyfunc(select, 3, 1)


class _Path:
    """Answers the questions that one run asks: as it was told to, and after that with True."""

    def __init__(self, given: dict[int, bool]) -> None:
        self.answers = dict(given)
        self.new: list[Scalar] = []

    def decide(self, condition: Scalar) -> bool:
        if condition.index not in self.answers:
            if len(self.answers) >= MAX_PATHS:
                raise TooLarge("it has a loop whose length depends on a computed value")
            self.answers[condition.index] = True
            self.new.append(condition)
        return self.answers[condition.index]

    def enumerate(self, index: Scalar) -> int:
        raise Untraceable("it uses a computed value as an integer or an index")


def explore(graph: Graph, run: Callable[[], Array]) -> Array:
    """The result of `run` over all of its paths.

    A path that ends in the function's own `raise` gives NaN. If the filter ever takes it, the
    function is called in Python at that point, so the exception reaches the caller.
    """
    errors: list[Exception] = []
    n_paths = 0

    def follow(given: dict[int, bool]) -> Array | None:
        nonlocal n_paths
        n_paths += 1
        if n_paths > MAX_PATHS:
            raise TooLarge(f"its branches make more than {MAX_PATHS} paths")
        path = _Path(given)
        graph.path = path
        try:
            result = run()
        except Exception as error:
            if not path.answers or not (isinstance(error, ShapeError) or _is_deliberate(error)):
                raise
            errors.append(error)
            result = None
        for depth in reversed(range(len(path.new))):
            shared = {condition.index: True for condition in path.new[:depth]}
            other = follow({**given, **shared, path.new[depth].index: False})
            result = _merge(path.new[depth], result, other)
        return result

    outer = graph.path
    try:
        result = follow({})
    finally:
        graph.path = outer
    if result is None:
        raise errors[0]
    return result


def _merge(condition: Scalar, if_true: Array | None, if_false: Array | None) -> Array | None:
    if if_true is None and if_false is None:
        return None
    if if_true is not None and if_false is not None and if_true.shape != if_false.shape:
        raise Untraceable("its branches return different shapes")
    sides = [np.nan if side is None else side for side in (if_true, if_false)]
    return _select(np.array(condition, dtype=object), *sides)


def _is_deliberate(error: Exception) -> bool:
    """Whether a `raise` or `assert` in the traced copy made the error, rather than tracing."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or isinstance(error, Untraceable):
        return False
    frame = trace.tb_frame
    in_copy = "__spec__" not in frame.f_globals
    return in_copy and frame.f_code.co_code[trace.tb_lasti] == _RAISE
