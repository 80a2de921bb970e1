"""What Numba needs to know to use structs, call routines by address, and call BLAS."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import get_cython_function_address, intrinsic, models, register_model
from numba.np.arrayobj import populate_array

from estimkit._compiler.struct import ARRAY_KINDS, STRUCTS, Struct

_WORD = ir.IntType(64)
_ROUTINE = types.UniTuple(types.int64, 2)


class StructType(types.Type):
    def __init__(self, struct_name: str) -> None:
        self.struct_name = struct_name
        super().__init__(f"estimkit.{struct_name}")

    def field(self, name: str) -> tuple[int, Any]:
        """The word at which a field starts, and its type."""
        word, kind = STRUCTS[self.struct_name].layout[name]
        if kind in ARRAY_KINDS:
            dtype, ndim = ARRAY_KINDS[kind]
            return word, types.Array(getattr(types, dtype.name), ndim, "C")
        simple = {"int": types.int64, "float": types.float64, "Routine": _ROUTINE}
        return word, simple[kind] if kind in simple else StructType(kind)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _WORD)


@infer_getattr
class _StructFields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.field(name)[1] if name in STRUCTS[struct.struct_name].layout else None


def _word(builder: Any, address: Any, word: int, kind: Any = _WORD) -> Any:
    return builder.gep(builder.inttoptr(address, kind.as_pointer()), [_WORD(word)])


def _array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """A view of memory that Python owns, so it has no reference count."""
    array = context.make_array(kind)(context, builder)
    strides = [_WORD(8)] if len(shape) == 1 else [builder.mul(shape[1], _WORD(8)), _WORD(8)]
    data = builder.inttoptr(address, array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, address: Any, name: str) -> Any:
    word, kind = struct.field(name)
    if isinstance(kind, types.Array):
        data, *shape = (
            builder.load(_word(builder, address, word + i)) for i in range(kind.ndim + 1)
        )
        return _array(context, builder, kind, data, shape)
    if kind == _ROUTINE:
        pair = [builder.load(_word(builder, address, word + i)) for i in range(2)]
        return context.make_tuple(builder, kind, pair)
    return builder.load(_word(builder, address, word, context.get_value_type(kind)))


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    word, kind = signature.args[0].field(name)
    value = context.cast(builder, args[1], signature.args[1], kind)
    builder.store(value, _word(builder, args[0], word, value.type))


@intrinsic
def run(typing_context: Any, routine: Any) -> Any:
    """Call a Routine field and give its status. One that was never set gives 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code, struct = cgutils.unpack_tuple(builder, args[0], 2)
        status = cgutils.alloca_once(builder, _WORD)
        builder.store(_WORD(0), status)
        with builder.if_then(builder.icmp_unsigned("!=", code, _WORD(0))):
            function = builder.inttoptr(code, ir.FunctionType(_WORD, [_WORD]).as_pointer())
            builder.store(builder.call(function, [struct]), status)
        return builder.load(status)

    return types.int64(_ROUTINE), generate


@intrinsic
def vector_at(typing_context: Any, address: Any, size: Any) -> Any:
    """The float64 vector at an address."""
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _array(context, builder, kind, args[0], [args[1]])

    return kind(types.int64, types.int64), generate


def caster(struct: type[Struct]) -> Callable[[int], Any]:
    """A kernel function from an address to the struct there, for walking a list of structs."""

    @intrinsic
    def cast(typing_context: Any, address: Any) -> Any:
        return StructType(struct.__name__)(types.int64), lambda c, b, s, args: args[0]

    return cast


# Cached code refers to this name, which each process binds afresh.
llvm.add_symbol("estimkit_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def gemm(typing_context: Any, out: Any, A: Any, B: Any, alpha: Any, beta: Any) -> Any:
    """out = alpha A B + beta out. A and B are C-ordered matrices or their transposes."""
    if out.layout != "C" or "A" in (A.layout, B.layout):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()

        def by_reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), pointer)

        def size(value: Any) -> Any:
            return by_reference(builder.trunc(value, ir.IntType(32)))

        def describe(i: int) -> tuple[Any, Any, Any, list[Any]]:
            kind = signature.args[i]
            array = context.make_array(kind)(context, builder, args[i])
            shape = cgutils.unpack_tuple(builder, array.shape, 2)
            leading = shape[1 if kind.layout == "C" else 0]
            at_least_one = builder.select(
                builder.icmp_signed(">", leading, _WORD(0)), leading, _WORD(1)
            )
            flag = by_reference(ir.IntType(8)(ord("N" if kind.layout == "C" else "T")))
            return flag, builder.bitcast(array.data, pointer), size(at_least_one), shape

        # BLAS is column-major, so it is asked for outᵀ = Bᵀ Aᵀ.
        (_, c, ldc, (rows, columns)), (op_a, a, lda, (_, inner)), (op_b, b, ldb, _) = map(
            describe, range(3)
        )
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 13)
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "estimkit_dgemm"),
            [op_b, op_a, size(columns), size(rows), size(inner), by_reference(args[3]),
             b, ldb, a, lda, by_reference(args[4]), c, ldc],
        )  # fmt: skip
        return context.get_dummy_value()

    return types.none(out, A, B, types.float64, types.float64), generate


LANES = 32


@intrinsic
def combine_lanes(typing_context: Any, out: Any, weights: Any, rows: Any) -> Any:
    """out = weights @ rows, for C-ordered rows of `LANES` numbers. The sum stays in registers."""
    if "A" in (out.layout, weights.layout) or rows.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, first = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)(0)
        target, factors, source = (
            context.make_array(kind)(context, builder, arg)
            for kind, arg in zip(signature.args, args, strict=True)
        )
        total = cgutils.alloca_once_value(builder, lanes(None))
        vectors = builder.bitcast(source.data, lanes.as_pointer())
        with cgutils.for_range(builder, factors.nitems) as loop:
            factor = builder.load(builder.gep(factors.data, [loop.index]))
            one = builder.insert_element(lanes(None), factor, first)
            every = builder.shuffle_vector(one, one, ir.VectorType(first.type, LANES)(None))
            row = builder.load(builder.gep(vectors, [loop.index]), align=8)
            term = builder.fmul(every, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), builder.bitcast(target.data, lanes.as_pointer()), 8)
        return context.get_dummy_value()

    return types.none(out, weights, rows), generate
