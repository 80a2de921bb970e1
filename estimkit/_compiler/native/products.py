"""Matrix products for kernels: in vector registers when they are small, and else by BLAS."""

import functools
import re
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from estimkit._compiler.native.internals import cgutils

LANES = 32
_SMALL = 16  # rows, columns and terms; up to here, BLAS spends longer packing than summing
_WORD, _INT, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()


def check_dgemm(signature: str) -> None:
    """Calling a BLAS whose integers are not 32 bits wide would corrupt memory."""
    arguments = re.sub(r"\w+_d\b", "double", signature).replace(" ", "")
    expected = "char char int int int double double int double int double double int"
    if arguments != f"void({'*,'.join(expected.split())}*)":
        raise ImportError(
            f"estimkit calls SciPy's dgemm with 32-bit integers, but this SciPy declares it as "
            f"{signature!r}. Install SciPy's standard build."
        )


check_dgemm(LowLevelCallable.from_cython(cython_blas, "dgemm").signature)
# Cached code refers to this name, which each process binds afresh.
llvm.add_symbol("estimkit_dgemm", get_cython_function_address(cython_blas.__name__, "dgemm"))


class _Operand(NamedTuple):
    """A C-ordered matrix, or the transpose of one."""

    data: Any
    rows: Any
    columns: Any
    transposed: bool

    @property
    def leading(self) -> Any:
        return self.rows if self.transposed else self.columns

    def at(self, builder: Any, i: Any, j: Any) -> Any:
        slow, fast = (j, i) if self.transposed else (i, j)
        return builder.gep(self.data, [builder.add(builder.mul(slow, self.leading), fast)])


def _arrays(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    pairs = zip(signature.args[:3], args[:3], strict=True)
    return [context.make_array(kind)(context, builder, arg) for kind, arg in pairs]


def _weighted_sum(builder: Any, count: Any, weight_at: Any, vectors: Any) -> Any:
    """The sum over k of the number at `weight_at(k)` times the k-th vector, kept in registers."""
    kind = vectors.type.pointee
    total = cgutils.alloca_once_value(builder, kind(None))
    with cgutils.for_range(builder, count) as loop:
        one = builder.insert_element(kind(None), builder.load(weight_at(loop.index)), _INT(0))
        every = builder.shuffle_vector(one, one, ir.VectorType(_INT, kind.count)(None))
        vector = builder.load(builder.gep(vectors, [loop.index]), align=8)
        term = builder.fmul(every, vector, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    return builder.load(total)


def _small_product(
    builder: Any, out: _Operand, A: _Operand, B: _Operand, alpha: Any, beta: Any
) -> None:
    """B's rows are padded to whole vectors, and each row of `out` is a weighted sum of them."""
    vector = ir.VectorType(_DOUBLE, _SMALL)
    padded, row = (cgutils.alloca_once(builder, vector, size) for size in (_SMALL, 1))

    def lane(pointer: Any, j: Any) -> Any:
        return builder.gep(builder.bitcast(pointer, _DOUBLE.as_pointer()), [j])

    with cgutils.for_range(builder, B.rows) as k:
        builder.store(vector(None), target := builder.gep(padded, [k.index]))
        with cgutils.for_range(builder, B.columns) as j:
            builder.store(builder.load(B.at(builder, k.index, j.index)), lane(target, j.index))
    keeps = builder.fcmp_ordered("!=", beta, _DOUBLE(0))  # as in BLAS, NaN times 0 is 0 here
    with cgutils.for_range(builder, out.rows) as i:
        builder.store(
            _weighted_sum(builder, B.rows, lambda k: A.at(builder, i.index, k), padded), row
        )
        with cgutils.for_range(builder, out.columns) as j:
            entry = out.at(builder, i.index, j.index)
            old = builder.select(keeps, builder.fmul(beta, builder.load(entry)), _DOUBLE(0))
            new = builder.fmul(alpha, builder.load(lane(row, j.index)))
            builder.store(builder.fadd(old, new), entry)


def _call_blas(
    builder: Any, out: _Operand, A: _Operand, B: _Operand, alpha: Any, beta: Any
) -> None:
    """BLAS is column-major, so it is asked for outᵀ = Bᵀ Aᵀ."""
    pointer = ir.IntType(8).as_pointer()

    def by_reference(value: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, value), pointer)

    def size(value: Any) -> Any:
        return by_reference(builder.trunc(value, _INT))

    def matrix(M: _Operand) -> list[Any]:
        filled = builder.icmp_signed(">", M.leading, _WORD(0))
        return [builder.bitcast(M.data, pointer), size(builder.select(filled, M.leading, _WORD(1)))]

    flags = [by_reference(ir.IntType(8)(ord("NT"[M.transposed]))) for M in (B, A)]
    sizes = map(size, (out.columns, out.rows, A.columns))
    kind = ir.FunctionType(ir.VoidType(), [pointer] * 13)
    dgemm = cgutils.get_or_insert_function(builder.module, kind, "estimkit_dgemm")
    operands = [by_reference(alpha), *matrix(B), *matrix(A), by_reference(beta), *matrix(out)]
    builder.call(dgemm, [*flags, *sizes, *operands])


@intrinsic
def gemm(typing_context: Any, out: Any, A: Any, B: Any, alpha: Any, beta: Any) -> Any:
    """out = alpha A B + beta out. A and B are C-ordered matrices or their transposes."""
    if out.layout != "C" or "A" in (A.layout, B.layout):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def operand(array: Any, kind: Any) -> _Operand:
            rows, columns = cgutils.unpack_tuple(builder, array.shape, 2)
            return _Operand(array.data, rows, columns, kind.layout == "F")

        c, a, b = map(operand, _arrays(context, builder, signature, args), (out, A, B))
        fits = (builder.icmp_signed("<=", n, _WORD(_SMALL)) for n in (a.rows, b.rows, b.columns))
        with builder.if_else(functools.reduce(builder.and_, fits)) as (small, large):
            with small:
                _small_product(builder, c, a, b, *args[3:])
            with large:
                _call_blas(builder, c, a, b, *args[3:])
        return context.get_dummy_value()

    return types.none(out, A, B, types.float64, types.float64), generate


@intrinsic
def combine_lanes(typing_context: Any, out: Any, weights: Any, rows: Any) -> Any:
    """out = weights @ rows, for C-ordered rows of `LANES` numbers."""
    if "A" in (out.layout, weights.layout) or rows.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.VectorType(_DOUBLE, LANES).as_pointer()
        target, factors, source = _arrays(context, builder, signature, args)
        total = _weighted_sum(
            builder,
            factors.nitems,
            lambda k: builder.gep(factors.data, [k]),
            builder.bitcast(source.data, lanes),
        )
        builder.store(total, builder.bitcast(target.data, lanes), 8)
        return context.get_dummy_value()

    return types.none(out, weights, rows), generate
