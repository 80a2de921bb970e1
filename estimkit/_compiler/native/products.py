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
_MOST = 160  # rows, columns and terms; BLAS takes larger products, and may use threads on them
_NARROW = 16  # terms; with no more than these, looking for zeros costs more than it saves
_BLOCK = 4  # rows
_BYTE, _INT, _WORD, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()


@functools.cache
def widest_lanes() -> int:
    """How many float64 fit in this processor's vector registers."""
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return 2
    return 8 if features.get("avx512dq") else 4 if features.get("avx2") else 2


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


class _Panels:
    """out = alpha A B + beta out, a panel of B's columns and a block of A's rows at a time.

    A block's sums stay in registers. Where A is wide, the columns in which all of a block is zero
    are passed over, so a sparse Jacobian costs what its entries cost.
    """

    def __init__(self, builder: Any, out: _Operand, A: _Operand, B: _Operand) -> None:
        self.builder, self.out, self.A, self.B = builder, out, A, B
        self.vector = ir.VectorType(_DOUBLE, 2 * widest_lanes())
        self.panel = cgutils.alloca_once(builder, self.vector, _MOST)
        self.terms = cgutils.alloca_once(builder, _BYTE, (_MOST // _BLOCK + 1) * (_MOST + 2))
        self.is_wide = builder.icmp_signed(">", B.rows, _WORD(_NARROW))

    def _each(self, stop: Any, step: int) -> Any:
        return cgutils.for_range_slice(self.builder, _WORD(0), stop, _WORD(step))

    def _every(self, value: Any) -> Any:
        kind = ir.VectorType(value.type, self.vector.count)
        one = self.builder.insert_element(kind(None), value, _INT(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(_INT, kind.count)(None))

    def _rows_of(self, first: Any) -> list[Any]:
        """Past the end, the last row again."""
        builder = self.builder
        last = builder.sub(self.out.rows, _WORD(1))
        rows = (builder.add(first, _WORD(i)) for i in range(_BLOCK))
        return [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]

    def _list_of(self, first: Any) -> Any:
        """A block's count of terms, and then their columns."""
        block = self.builder.udiv(first, _WORD(_BLOCK))
        return self.builder.gep(self.terms, [self.builder.mul(block, _WORD(_MOST + 2))])

    def _list_terms(self) -> None:
        builder = self.builder
        with self._each(self.out.rows, _BLOCK) as (first, _):
            rows, terms = self._rows_of(first), self._list_of(first)
            count = cgutils.alloca_once_value(builder, _WORD(0))
            with self._each(self.B.rows, 1) as (k, _):
                entries = (builder.load(self.A.at(builder, row, k)) for row in rows)
                bits = functools.reduce(builder.or_, (builder.bitcast(x, _WORD) for x in entries))
                matters = builder.icmp_unsigned("!=", builder.shl(bits, _WORD(1)), _WORD(0))
                more = builder.add(builder.load(count), _WORD(1))
                builder.store(builder.trunc(k, _BYTE), builder.gep(terms, [more]))
                builder.store(builder.add(builder.load(count), builder.zext(matters, _WORD)), count)
            builder.store(builder.trunc(builder.load(count), _BYTE), terms)

    def _masked(self, name: str, *args: Any) -> Any:
        kind = ir.FunctionType(
            self.vector if name == "load" else ir.VoidType(), [arg.type for arg in args]
        )
        symbol = f"llvm.masked.{name}.v{self.vector.count}f64.p0"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return self.builder.call(function, args)

    def _read(self, entry: Any, mask: Any) -> Any:
        pointer = self.builder.bitcast(entry, self.vector.as_pointer())
        return self._masked("load", pointer, _INT(8), mask, self.vector(None))

    def _pack(self, column: Any, width: Any, mask: Any) -> None:
        builder, B = self.builder, self.B
        with self._each(B.rows, 1) as (k, _):
            row = self.vector(None) if B.transposed else self._read(B.at(builder, k, column), mask)
            builder.store(row, builder.gep(self.panel, [k]))
        if B.transposed:
            entries = builder.bitcast(self.panel, _DOUBLE.as_pointer())
            with self._each(width, 1) as (j, _), self._each(B.rows, 1) as (k, _):
                at = builder.add(builder.mul(k, _WORD(self.vector.count)), j)
                entry = builder.load(B.at(builder, k, builder.add(column, j)))
                builder.store(entry, builder.gep(entries, [at]))

    def _sums(self, first: Any, rows: list[Any]) -> list[Any]:
        builder, terms = self.builder, self._list_of(first)
        sums = [cgutils.alloca_once_value(builder, self.vector(None)) for _ in rows]

        def listed(i: Any, otherwise: Any) -> Any:
            entry = builder.zext(builder.load(builder.gep(terms, [i])), _WORD)
            return builder.select(self.is_wide, entry, otherwise)

        with self._each(listed(_WORD(0), self.B.rows), 1) as (i, _):
            k = listed(builder.add(i, _WORD(1)), i)
            vector = builder.load(builder.gep(self.panel, [k]))
            for row, total in zip(rows, sums, strict=True):
                weight = self._every(builder.load(self.A.at(builder, row, k)))
                term = builder.fmul(weight, vector, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        return [builder.load(total) for total in sums]

    def write(self, alpha: Any, beta: Any) -> None:
        builder, out, size = self.builder, self.out, self.vector.count
        keeps = builder.fcmp_ordered("!=", beta, _DOUBLE(0))  # as in BLAS, NaN times 0 is 0 here
        with builder.if_then(self.is_wide):
            self._list_terms()
        with self._each(out.columns, size) as (column, _):
            left = builder.sub(out.columns, column)
            width = builder.select(builder.icmp_signed("<", left, _WORD(size)), left, _WORD(size))
            places = ir.VectorType(_INT, size)(list(range(size)))
            mask = builder.icmp_signed("<", places, self._every(builder.trunc(width, _INT)))
            self._pack(column, width, mask)
            with self._each(out.rows, _BLOCK) as (first, _):
                rows, results = self._rows_of(first), []
                for row, total in zip(rows, self._sums(first, rows), strict=True):
                    old = builder.fmul(
                        self._every(beta), self._read(out.at(builder, row, column), mask)
                    )
                    new = builder.fmul(self._every(alpha), total)
                    results.append(builder.select(keeps, builder.fadd(old, new), new))
                for row, result in zip(rows, results, strict=True):
                    entry = builder.bitcast(out.at(builder, row, column), self.vector.as_pointer())
                    self._masked("store", result, entry, _INT(8), mask)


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
        fits = (builder.icmp_signed("<=", n, _WORD(_MOST)) for n in (a.rows, b.rows, b.columns))
        with builder.if_else(functools.reduce(builder.and_, fits)) as (small, large):
            with small:
                _Panels(builder, c, a, b).write(*args[3:])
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
