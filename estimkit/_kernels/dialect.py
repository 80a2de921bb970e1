"""What the kernels' own primitives mean when they are fused."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.interpreter import Dialect
from estimkit._compiler.native.stage import Stage
from estimkit._kernels import linalg, status, tape

_PRIMITIVES: dict[Any, Any] = {
    linalg.select: lambda code, *args: code.select(*args),
    linalg.is_zero: primitives.is_zero,
    linalg.multiply: primitives.product,
    linalg.add_product: primitives.product,
    tape.load: functools.partial(primitives.play, saves=False),
    tape.save: functools.partial(primitives.play, saves=True),
}
_FAILURES = frozenset(name for name in vars(status) if name.isupper()) - {"OK", "SUSPECT"}


def dialect(
    unroll: int, skipped: Collection[Any] = (), constants: Mapping[str, float] | None = None
) -> Dialect:
    functions = frozenset(each.function if isinstance(each, Stage) else each for each in skipped)
    return Dialect(_PRIMITIVES, _FAILURES, constants or {}, unroll, functions)
