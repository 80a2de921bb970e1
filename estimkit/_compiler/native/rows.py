"""Copying and adding contiguous numbers, without the checks and the bulk of a vectorised loop."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from estimkit._compiler.native.internals import cgutils
from estimkit._compiler.native.products import every_lane, widest_lanes

_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()


def are_plain(*arrays: Any) -> bool:
    """Whether these Numba types are all contiguous arrays of float64."""
    return all(each.layout == "C" and each.dtype == types.float64 for each in arrays)


def _arrays(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    pairs = zip(signature.args[:2], args[:2], strict=True)
    return [context.make_array(kind)(context, builder, arg) for kind, arg in pairs]


@intrinsic
def copy_start(typing_context: Any, target: Any, source: Any) -> Any:
    """Fill the target from the start of the source. They may be the same."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, values = _arrays(context, builder, signature, args)
        cgutils.raw_memmove(builder, out.data, values.data, out.nitems, 8, align=8)
        return context.get_dummy_value()

    return types.none(target, source), generate


@intrinsic
def add_scaled(typing_context: Any, target: Any, source: Any, weight: Any) -> Any:
    """target += weight source."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, values = _arrays(context, builder, signature, args)
        size = widest_lanes()
        whole = builder.and_(out.nitems, _WORD(-size))

        def add(i: Any, factor: Any) -> None:
            at, other = (
                builder.bitcast(builder.gep(each.data, [i]), factor.type.as_pointer())
                for each in (out, values)
            )
            term = builder.fmul(factor, builder.load(other, align=8), flags=["contract"])
            total = builder.fadd(builder.load(at, align=8), term, flags=["contract"])
            builder.store(total, at, align=8)

        factors = every_lane(builder, args[2], size)
        with cgutils.for_range_slice(builder, _WORD(0), whole, _WORD(size)) as (i, _):
            add(i, factors)
        with cgutils.for_range(builder, builder.and_(out.nitems, _WORD(size - 1))) as loop:
            add(builder.add(whole, loop.index), args[2])
        return context.get_dummy_value()

    return types.none(target, source, types.float64), generate
