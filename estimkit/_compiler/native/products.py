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
SYMBOL = "estimkit_product"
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
    """A C-ordered matrix, or the transpose of one. `down` and `across` are its strides."""

    data: Any
    rows: Any
    columns: Any
    down: Any
    across: Any

    def at(self, builder: Any, i: Any, j: Any) -> Any:
        row = builder.gep(self.data, [builder.mul(i, self.down)])
        return builder.gep(row, [builder.mul(j, self.across)])


def every_lane(builder: Any, value: Any, count: int) -> Any:
    kind = ir.VectorType(value.type, count)
    one = builder.insert_element(kind(None), value, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, count)(None))


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _arrays(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    pairs = zip(signature.args[:3], args[:3], strict=True)
    return [context.make_array(kind)(context, builder, arg) for kind, arg in pairs]


def _weighted_sum(builder: Any, count: Any, weight_at: Any, vectors: Any) -> Any:
    """The sum over k of the number at `weight_at(k)` times the k-th vector, kept in registers."""
    kind = vectors.type.pointee
    total = cgutils.alloca_once_value(builder, kind(None))
    with cgutils.for_range(builder, count) as loop:
        every = every_lane(builder, builder.load(weight_at(loop.index)), kind.count)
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
        return every_lane(self.builder, value, self.vector.count)

    def _rows_of(self, first: Any) -> list[Any]:
        """Past the end, the last row again."""
        builder = self.builder
        last = builder.sub(self.out.rows, _WORD(1))
        rows = (builder.add(first, _WORD(i)) for i in range(_BLOCK))
        return [_least(builder, row, last) for row in rows]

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

    def _pack(self, column: Any, mask: Any) -> None:
        builder, B = self.builder, self.B
        with builder.if_else(builder.icmp_signed("==", B.across, _WORD(1))) as (plain, transposed):
            with plain, self._each(B.rows, 1) as (k, _):
                row = self._read(B.at(builder, k, column), mask)
                builder.store(row, builder.gep(self.panel, [k]))
            with transposed:
                last = builder.sub(B.columns, _WORD(1))
                places = (builder.add(column, _WORD(j)) for j in range(self.vector.count))
                tops = [B.at(builder, _WORD(0), _least(builder, j, last)) for j in places]
                with self._each(B.rows, 1) as (k, _):
                    row = self.vector(None)
                    for j, top in enumerate(tops):
                        entry = builder.load(builder.gep(top, [k]))
                        row = builder.insert_element(row, entry, _INT(j))
                    builder.store(row, builder.gep(self.panel, [k]))

    def _sums(self, first: Any, rows: list[Any]) -> list[Any]:
        builder, terms = self.builder, self._list_of(first)
        sums = [cgutils.alloca_once_value(builder, self.vector(None)) for _ in rows]

        def add_term(k: Any) -> None:
            vector = builder.load(builder.gep(self.panel, [k]))
            for row, total in zip(rows, sums, strict=True):
                weight = self._every(builder.load(self.A.at(builder, row, k)))
                term = builder.fmul(weight, vector, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

        def listed(i: Any) -> Any:
            return builder.zext(builder.load(builder.gep(terms, [i])), _WORD)

        count = builder.select(self.is_wide, listed(_WORD(0)), self.B.rows)
        with builder.if_else(builder.icmp_signed("<", count, self.B.rows)) as (sparse, dense):
            with sparse, self._each(count, 1) as (i, _):
                add_term(listed(builder.add(i, _WORD(1))))
            with dense, self._each(count, 1) as (k, _):
                add_term(k)
        return [builder.load(total) for total in sums]

    def write(self, alpha: Any, beta: Any, is_lower: Any) -> None:
        """With `is_lower`, entries above the diagonal may be left out.

        Masked stores are slow on some processors, so the last panel overlaps the one before.
        """
        builder, out, size = self.builder, self.out, self.vector.count
        keeps = builder.fcmp_ordered("!=", beta, _DOUBLE(0))  # as in BLAS, NaN times 0 is 0 here
        is_narrow = builder.icmp_signed("<", out.columns, _WORD(size))
        latest = builder.select(is_narrow, _WORD(0), builder.sub(out.columns, _WORD(size)))
        places = ir.VectorType(_WORD, size)(list(range(size)))
        mask = builder.icmp_signed("<", places, self._every(out.columns))
        with builder.if_then(self.is_wide):
            self._list_terms()
        with self._each(out.columns, size) as (fresh, _):
            column = _least(builder, fresh, latest)
            is_new = builder.icmp_signed(">=", places, self._every(builder.sub(fresh, column)))
            self._pack(column, mask)
            top = builder.select(is_lower, fresh, _WORD(0))
            with cgutils.for_range_slice(builder, top, out.rows, _WORD(_BLOCK)) as (first, _):
                rows, results = self._rows_of(first), []
                entries = [out.at(builder, row, column) for row in rows]
                for entry, total in zip(entries, self._sums(first, rows), strict=True):
                    old, new = self._read(entry, mask), builder.fmul(self._every(alpha), total)
                    kept = builder.fmul(self._every(beta), old, flags=["contract"])
                    new = builder.select(keeps, builder.fadd(kept, new, flags=["contract"]), new)
                    results.append(builder.select(is_new, new, old))
                pointers = [builder.bitcast(each, self.vector.as_pointer()) for each in entries]
                with builder.if_else(is_narrow) as (narrow, wide):
                    with narrow:
                        for result, pointer in zip(results, pointers, strict=True):
                            self._masked("store", result, pointer, _INT(8), mask)
                    with wide:
                        for result, pointer in zip(results, pointers, strict=True):
                            builder.store(result, pointer, align=8)


def _call_blas(
    builder: Any, out: _Operand, A: _Operand, B: _Operand, alpha: Any, beta: Any
) -> None:
    """BLAS is column-major, so it is asked for outᵀ = Bᵀ Aᵀ."""
    pointer = ir.IntType(8).as_pointer()

    def by_reference(value: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, value), pointer)

    def size(value: Any) -> Any:
        return by_reference(builder.trunc(value, _INT))

    def is_plain(M: _Operand) -> Any:
        return builder.icmp_signed("==", M.across, _WORD(1))

    def matrix(M: _Operand) -> list[Any]:
        # The transpose of one column is as plain as one row.
        down = builder.select(builder.icmp_signed("==", M.rows, _WORD(1)), M.columns, M.down)
        spacing = builder.select(is_plain(M), down, M.across)
        filled = builder.icmp_signed(">", spacing, _WORD(0))
        return [builder.bitcast(M.data, pointer), size(builder.select(filled, spacing, _WORD(1)))]

    flags = [
        by_reference(builder.select(is_plain(M), _BYTE(ord("N")), _BYTE(ord("T")))) for M in (B, A)
    ]
    sizes = map(size, (out.columns, out.rows, A.columns))
    kind = ir.FunctionType(ir.VoidType(), [pointer] * 13)
    dgemm = cgutils.get_or_insert_function(builder.module, kind, "estimkit_dgemm")
    operands = [by_reference(alpha), *matrix(B), *matrix(A), by_reference(beta), *matrix(out)]
    builder.call(dgemm, [*flags, *sizes, *operands])


_MATRIX = [_DOUBLE.as_pointer(), *[_WORD] * 4]
_PRODUCT = ir.FunctionType(ir.VoidType(), [*_MATRIX * 3, _DOUBLE, _DOUBLE, ir.IntType(1)])


def product_assembly() -> str:
    """The routine that is bound to `SYMBOL`. Its arguments are those of `gemm`, spelled out."""
    module = ir.Module()
    routine = ir.Function(module, _PRODUCT, "routine")
    builder, fields = ir.IRBuilder(routine.append_basic_block()), routine.args
    c, a, b = (_Operand(*fields[i : i + 5]) for i in (0, 5, 10))
    c = c._replace(across=_WORD(1))
    fits = (builder.icmp_signed("<=", n, _WORD(_MOST)) for n in (a.rows, b.rows, b.columns))
    with builder.if_else(functools.reduce(builder.and_, fits)) as (small, large):
        with small:
            _Panels(builder, c, a, b).write(*fields[15:])
        with large:
            _call_blas(builder, c, a, b, *fields[15:17])
    builder.ret_void()
    return str(module)


@intrinsic
def gemm(
    typing_context: Any, out: Any, A: Any, B: Any, alpha: Any, beta: Any, is_lower: Any
) -> Any:
    """out = alpha A B + beta out. A and B are C-ordered matrices or their transposes."""
    if out.layout != "C" or "A" in (A.layout, B.layout):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def operand(array: Any, kind: Any) -> _Operand:
            rows, columns = cgutils.unpack_tuple(builder, array.shape, 2)
            if kind.layout == "C":
                return _Operand(array.data, rows, columns, columns, _WORD(1))
            return _Operand(array.data, rows, columns, _WORD(1), rows)

        operands = map(operand, _arrays(context, builder, signature, args), (out, A, B))
        routine = cgutils.get_or_insert_function(builder.module, _PRODUCT, SYMBOL)
        builder.call(routine, [*(field for each in operands for field in each), *args[3:]])
        return context.get_dummy_value()

    return types.none(out, A, B, types.float64, types.float64, types.boolean), generate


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
