"""Views that a kernel may take of its buffers, where it cannot call `reshape`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from estimkit._compiler.native.intrinsics import _array


@intrinsic
def shaped(typing_context: Any, flat: Any, n_rows: Any, n_columns: Any) -> Any:
    """The start of a contiguous vector, as a matrix."""
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(flat)(context, builder, args[0]).data
        return _array(context, builder, kind, builder.ptrtoint(data, ir.IntType(64)), [*args[1:]])

    return kind(flat, types.int64, types.int64), generate
