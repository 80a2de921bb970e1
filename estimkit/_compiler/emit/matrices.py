"""Work on whole rows and matrices as LLVM's vector instructions. All addresses are `double*`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from estimkit._compiler.emit.arithmetic import Arithmetic

_SUMS = 12  # vectors, which leaves registers for the factors
_TALLEST = 8  # rows of a block
_WIDEST = 3  # vectors of a panel


class Matrix(NamedTuple):
    data: str
    rows: int
    columns: int
    down: int
    across: int


def _power_of_two(limit: int) -> int:
    return 1 << (limit.bit_length() - 1)


def _shares(count: int, most: int) -> list[int]:
    """`count` in the fewest parts of up to `most`, as even as can be."""
    parts = -(-count // most)
    return [count // parts + (i < count % parts) for i in range(parts)]


class Matrices:
    """Writes to `lines`. `prologue` is the routine's first block, and `declarations` precede it."""

    def __init__(
        self, widest: int, lines: list[str], prologue: list[str], declarations: set[str]
    ) -> None:
        self.widest, self.lines, self.prologue = widest, lines, prologue
        self.declarations = declarations
        self.of = {n: Arithmetic(n, "double", lines, declarations) for n in (1, 2, 4, 8)}
        self.emit = self.of[1].emit

    def at(self, data: str, count: int | str, stride: int = 1) -> str:
        if stride != 1:
            count = (
                count * stride if type(count) is int else self.emit(f"mul i64 {count}, {stride}")
            )
        return self.emit(f"getelementptr double, double* {data}, i64 {count}") if count else data

    def _typed(self, data: str, width: int) -> str:
        t = self.of[width].type["f"]
        return f"{t}* " + (data if width == 1 else self.emit(f"bitcast double* {data} to {t}*"))

    def load(self, data: str, width: int = 1) -> str:
        return self.emit(f"load {self.of[width].type['f']}, {self._typed(data, width)}, align 8")

    def store(self, x: str, data: str, width: int) -> None:
        t = self.of[width].type["f"]
        self.lines.append(f"store {t} {x}, {self._typed(data, width)}, align 8")

    def every(self, x: str, width: int) -> str:
        return x if width == 1 else self.of[width].spread("f", x)

    def add_product(self, total: str, a: str, b: str, width: int) -> str:
        on = self.of[width]
        return on.binary("fadd contract", "f", total, on.binary("fmul contract", "f", a, b))

    @contextlib.contextmanager
    def loop(
        self,
        start: int | str,
        stop: int | str,
        step: int = 1,
        sums: Sequence[str] = (),
        t: str = "",
    ) -> Iterator[tuple[str, list[str]]]:
        """At least one turn. The body replaces the entries of the list, which start as `sums`."""
        one, label = self.of[1], self.of[1].new_label()
        one.go(f"{label}.before", f"{label}.before")
        one.go(label, label)
        first = len(self.lines)
        i, *heads = (self.emit("to be filled in") for _ in range(1 + len(sums)))
        yield i, (ends := list(heads))
        one.go(f"{label}.next", f"{label}.next")
        more = self.emit(f"add i64 {i}, {step}")
        one.if_any(self.emit(f"icmp slt i64 {more}, {stop}"), label, f"{label}.end")
        self.lines[-1] = f"{label}.end:"
        triples = zip((i, *heads), (start, *sums), (more, *ends), strict=True)
        for n, (name, a, b) in enumerate(triples):
            phi = f"phi {t if n else 'i64'} [{a}, %{label}.before], [{b}, %{label}.next]"
            self.lines[first + n] = f"{name} = {phi}"

    def _no_later_than(self, i: str, last: int) -> str:
        return self.of[1].select("i", self.emit(f"icmp slt i64 {i}, {last}"), i, str(last))

    def add_scaled(self, out: str, a: str | None, weight: str, size: int | str) -> None:
        """out += weight a, or without an `a`, out *= weight."""

        def add(i: int | str, width: int) -> None:
            there, factor = self.at(out, i), factors[width]
            old = self.load(there, width)
            if a is None:
                total = self.of[width].binary("fmul", "f", old, factor)
            else:
                total = self.add_product(old, factor, self.load(self.at(a, i), width), width)
            self.store(total, there, width)

        widths = [n for n in (8, 4, 2, 1) if n <= self.widest]
        factors = {n: self.every(weight, n) for n in widths}
        if isinstance(size, int):
            done = 0
            while done < size:
                add(done, width := min(_power_of_two(size - done), self.widest))
                done += width
            return
        whole, one = self.emit(f"and i64 {size}, {-self.widest}"), self.of[1]
        for start, stop, width in (("0", whole, self.widest), (whole, size, 1)):
            label = one.new_label()
            one.if_any(self.emit(f"icmp slt i64 {start}, {stop}"), label, f"{label}.end")
            with self.loop(start, stop, width) as (i, _):
                add(i, width)
            one.go(f"{label}.end", f"{label}.end")

    def _turned(self, M: Matrix, i: str, j: str, size: int) -> list[str]:
        """The columns of the square block at (i, j), of a matrix with contiguous rows."""
        corner = self.at(self.at(M.data, i, M.down), j)
        block = [self.load(self.at(corner, n, M.down), size) for n in range(size)]
        return self.of[size].transpose("f", block)

    def mirror(self, M: Matrix) -> None:
        """The lower triangle over the upper, by blocks, of which the last ones overlap."""
        size = _power_of_two(min(M.rows, self.widest, 4))
        on, last = self.of[size], M.rows - size
        places = f"<{', '.join(f'i64 {n}' for n in range(size))}>"
        with (
            self.loop(0, M.rows, size) as (row, _),
            self.loop(0, self.emit(f"add i64 {row}, 1"), size) as (column, _),
        ):
            i, j = (self._no_later_than(each, last) for each in (row, column))
            corner = self.at(self.at(M.data, j, M.down), i)
            lead = on.binary("add", "i", on.spread("i", self.emit(f"sub i64 {i}, {j}")), places)
            for n, new in enumerate(self._turned(M, i, j, size)):
                there = self.at(corner, n, M.down)
                is_upper = on.test("icmp sgt", "i", lead, on.constant(n))
                self.store(on.select("f", is_upper, new, self.load(there, size)), there, size)

    def _with_plain_rows(self, B: Matrix) -> Matrix:
        if B.across == 1 or B.columns == 1:
            return B
        name = f"%plain{len(self.lines)}"
        self.prologue.append(f"{name} = alloca double, i64 {B.rows * B.columns}, align 64")
        size = _power_of_two(min(B.rows, B.columns, self.widest, 4))
        source = Matrix(B.data, B.columns, B.rows, B.across, 1)
        with self.loop(0, B.rows, size) as (row, _), self.loop(0, B.columns, size) as (column, _):
            i = self._no_later_than(row, B.rows - size)
            j = self._no_later_than(column, B.columns - size)
            corner = self.at(self.at(name, i, B.columns), j)
            for n, new in enumerate(self._turned(source, j, i, size)):
                self.store(new, self.at(corner, n, B.columns), size)
        return Matrix(name, B.rows, B.columns, B.columns, 1)

    def _table(self, entries: Sequence[int]) -> str:
        name, t = f"@table{len(self.lines)}", f"[{len(entries)} x i64]"
        self.declarations.add(
            f"{name} = private constant {t} [{', '.join(f'i64 {x}' for x in entries)}]"
        )
        return self.emit(f"bitcast {t}* {name} to i64*")

    def _entry(self, table: str, i: str) -> str:
        return self.emit(f"load i64, i64* {self.emit(f'getelementptr i64, i64* {table}, i64 {i}')}")

    def product(
        self,
        out: Matrix,
        A: Matrix,
        B: Matrix,
        alpha: str,
        start: str | None,
        is_lower: bool,
        terms: list[list[int]],
    ) -> None:
        """out = start + alpha A B, where `start` is laid out like out. Sums stay in registers.

        `terms` lists the columns in which each row of A may not be zero. With `is_lower`, entries
        above the diagonal may be left out. A row's last vector overlaps the one before.
        """
        B, width = self._with_plain_rows(B), _power_of_two(min(out.columns, self.widest))
        starts = [min(j, out.columns - width) for j in range(0, out.columns, width)]
        for count in _shares(len(starts), _WIDEST):  # from the right, so the overlap is in one
            starts, panel = starts[:-count], starts[-count:]
            top = panel[0] * is_lower
            heights = _shares(out.rows - top, min(_SUMS // count, _TALLEST))
            for height in dict.fromkeys(heights):
                stop = top + height * heights.count(height)
                lists = [
                    sorted(set().union(*terms[i : i + height])) or [0]
                    for i in range(top, stop, height)
                ]
                with self.loop(0, len(lists)) as (block, _):
                    first = self.emit(f"add i64 {self.emit(f'mul i64 {block}, {height}')}, {top}")
                    rows = A._replace(data=self.at(A.data, first, A.down), rows=height)
                    sums = self._sums(rows, B, panel, width, lists, block)
                    offsets = [i * out.down + j for i in range(height) for j in panel]
                    ends = (each and self.at(each, first, out.down) for each in (out.data, start))
                    self._put(sums, offsets, width, alpha, *ends)
                top = stop

    def _sums(
        self, A: Matrix, B: Matrix, panel: list[int], width: int, lists: list[list[int]], block: str
    ) -> list[str]:
        on, ends = self.of[width], ["0", str(A.columns)]
        if is_sparse := any(len(each) < A.columns for each in lists):
            counts = self._table([sum(map(len, lists[:n])) for n in range(len(lists) + 1)])
            ends = [self._entry(counts, self.emit(f"add i64 {block}, {n}")) for n in (0, 1)]
            columns = self._table([k for each in lists for k in each])
        zeros = [on.constant(0.0)] * (A.rows * len(panel))
        with self.loop(ends[0], ends[1], 1, zeros, on.type["f"]) as (k, sums):
            k = self._entry(columns, k) if is_sparse else k
            row, column = self.at(B.data, k, B.down), self.at(A.data, k, A.across)
            vectors = [self.load(self.at(row, j), width) for j in panel]
            for i in range(A.rows):
                factor = self.every(self.load(self.at(column, i, A.down)), width)
                for n, vector in enumerate(vectors, i * len(panel)):
                    sums[n] = self.add_product(sums[n], factor, vector, width)
        return sums

    def _put(
        self, sums: list[str], offsets: list[int], width: int, alpha: str, out: Any, start: Any
    ) -> None:
        factor, on = self.every(alpha, width), self.of[width]
        results = [
            self.add_product(self.load(self.at(start, offset), width), factor, total, width)
            if start
            else on.binary("fmul", "f", factor, total)
            for total, offset in zip(sums, offsets, strict=True)
        ]
        for result, offset in zip(results, offsets, strict=True):
            self.store(result, self.at(out, offset), width)
