"""What Numba needs to know to use structs, and to call routines by address."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from estimkit._compiler.native.internals import AttributeTemplate, cgutils, populate_array
from estimkit._compiler.native.struct import ARRAY_KINDS, STRUCTS, Struct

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
