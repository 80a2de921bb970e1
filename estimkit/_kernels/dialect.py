"""What the kernels' own primitives mean when they are fused."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.interpreter import Dialect
from estimkit._compiler.native.stage import Stage
from estimkit._kernels import linalg, status, tape
from estimkit._kernels.gaussian import covariance, recursion
from estimkit._kernels.status import OVERFLOW

_PRIMITIVES: dict[Any, Any] = {
    linalg.select: lambda code, *args: code.select(*args),
    linalg.is_zero: primitives.is_zero,
    linalg.multiply: primitives.product,
    linalg.add_product: primitives.product,
    tape.load: functools.partial(primitives.play, saves=False),
    tape.save: functools.partial(primitives.play, saves=True),
}
_FAILURES = frozenset(name for name in vars(status) if name.isupper()) - {"OK", "SUSPECT"}


def _log_of_product(inverse_pivots: Any) -> tuple[float, float]:
    """`log_determinant` by one logarithm. It fails where the product is out of range."""
    product, rank = 1.0, 0.0
    for i in range(len(inverse_pivots)):
        kept = inverse_pivots[i] > 0.0
        product *= linalg.select(kept, inverse_pivots[i], 1.0)
        rank += linalg.select(kept, 1.0, 0.0)
        if i > 0 and (i % 2 or i == len(inverse_pivots) - 1) and not 1e-150 < product < 1e150:
            return OVERFLOW  # type: ignore[return-value]
    return -np.log(product), rank


def hasty(words: Dialect) -> Dialect:
    """The same without the code for exact sensors and extreme scales, which then fail."""
    return words._replace(
        primitives={
            **words.primitives,
            linalg.log_determinant: lambda code, pivots: code.call(_log_of_product, pivots),
        },
        skipped=words.skipped | {covariance.review.function, recursion.contradicts},
    )


def dialect(
    unroll: int, skipped: Collection[Any] = (), constants: Mapping[str, float] | None = None
) -> Dialect:
    functions = frozenset(each.function if isinstance(each, Stage) else each for each in skipped)
    return Dialect(_PRIMITIVES, _FAILURES, constants or {}, unroll, functions)
