"""What the kernels' own primitives mean when they are fused."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.interpreter import Dialect
from estimkit._compiler.native.stage import Stage
from estimkit._kernels import linalg, status, tape
from estimkit._kernels.gaussian import covariance, recursion

_PRIMITIVES: dict[Any, Any] = {
    linalg.select: lambda code, *args: code.select(*args),
    linalg.is_zero: primitives.is_zero,
    linalg.log_determinant: lambda code, pivots: code.call(linalg.sum_of_logs, pivots),
    linalg.multiply: primitives.product,
    linalg.add_product: primitives.product,
    tape.load: functools.partial(primitives.play, saves=False),
    tape.save: functools.partial(primitives.play, saves=True),
}
_FAILURES = frozenset(name for name in vars(status) if name.isupper()) - {"OK", "SUSPECT"}


def hasty(words: Dialect) -> Dialect:
    """The same without the code for exact sensors and extreme scales, which then fail."""
    rare = {covariance.review.function, recursion.contradicts, linalg.sum_of_logs}
    usual = {
        name: each for name, each in words.primitives.items() if name != linalg.log_determinant
    }
    return words._replace(primitives=usual, skipped=words.skipped | rare)


def dialect(
    unroll: int, skipped: Collection[Any] = (), constants: Mapping[str, float] | None = None
) -> Dialect:
    functions = frozenset(each.function if isinstance(each, Stage) else each for each in skipped)
    return Dialect(_PRIMITIVES, _FAILURES, constants or {}, unroll, functions)
