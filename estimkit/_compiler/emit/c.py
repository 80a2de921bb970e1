"""Fused code as C99 that is also C++, and that needs nothing but <math.h>.

A routine's buffers are one struct on its stack, which its subroutines are given. Those that it
never changes are constant tables.
"""

from __future__ import annotations

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.emit.counting import Counted, with_counted_loops
from estimkit._compiler.fuse.code import (
    Block,
    Buffer,
    Call,
    Code,
    Exit,
    Fail,
    If,
    Load,
    Place,
    Store,
    Subroutine,
    operands,
    walk,
)
from estimkit._compiler.fuse.outline import subroutines
from estimkit._compiler.fuse.values import Value, kind_of

# How tightly each binds. Operators of one rank that -Wparentheses dislikes together are kept apart.
_CHOICE, _LOGIC, _TEST, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
_INFIX = {
    "add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "product": ("*", _PRODUCT),
    "div": ("/", _PRODUCT), "floordiv": ("/", _PRODUCT), "mod": ("%", _PRODUCT),
    "lt": ("<", _TEST), "le": ("<=", _TEST), "eq": ("==", _TEST), "ne": ("!=", _TEST),
    "and": ("&&", _LOGIC), "or": ("||", _LOGIC),
}  # fmt: skip
_LONGEST = 64  # characters of an expression that gets no name
_FEW = 8  # entries that are set one by one
LARGEST_WHOLE = 2e9  # a long holds at least this


class Given(NamedTuple):
    """A buffer that the caller holds: how to spell it, and its shape in C."""

    text: str
    shape: tuple[int, ...]


class _Text(NamedTuple):
    text: str
    rank: int = _ATOM
    reads: bool = False  # whether it must be evaluated before the next store

    def within(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"


def literal(x: Any, real: str) -> str:
    if kind_of(x) != "f":
        return str(int(x))
    with np.errstate(over="ignore"):
        x = np.float32(x) if real == "float" else np.float64(x)
    if math.isnan(x):
        return f"({real})NAN"
    if math.isinf(x):
        return "-" * bool(x < 0) + "HUGE_VAL" + "F" * (real == "float")
    if x == 0 or 1e-4 <= abs(x) < 1e7:
        return np.format_float_positional(x, trim="0") + "f" * (real == "float")
    return np.format_float_scientific(x, trim="-") + "f" * (real == "float")


def listed(values: Sequence[Any], real: str, indent: str = "    ") -> str:
    """The inside of an initialiser."""
    text = ", ".join(literal(each, real) for each in values)
    return textwrap.fill(
        text, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


class Source:
    """Gathers the static tables and functions of one file, whose names begin with `prefix`.

    Attributes
    ----------
    statuses : what to return for each known status.
    work : for each routine, the bytes of its buffers, where a long has four.
    """

    def __init__(
        self, prefix: str, real: str, given: Mapping[Buffer, Given], statuses: dict[int, str]
    ) -> None:
        self.prefix, self.real, self.given, self.statuses = prefix, real, given, statuses
        self.types = {"f": real, "i": "long", "b": "int"}
        self.work: dict[str, int] = {}
        self.parts: list[str] = []
        self._statics: dict[Any, str] = {}
        self._uses: Counter[str] = Counter()

    def new_name(self, name: str) -> str:
        self._uses[name] += 1
        return f"{self.prefix}_{name}{self._uses[name]}"

    def table(self, name: str, kind: str, values: Sequence[Any]) -> str:
        text = listed([float(v) if kind == "f" else int(v) for v in values], self.real)
        if (kind, text) not in self._statics:
            name = self._statics[kind, text] = self.new_name(name)
            head = f"static const {self.types[kind]} {name}[{len(values)}]"
            self.parts.append(f"{head} = {{\n{text}\n}};")
        return self._statics[kind, text]

    def to_whole(self) -> str:
        """C leaves the conversion of NaN, or of too large a number, undefined."""
        if "whole" not in self._statics:
            name = self._statics["whole"] = self.new_name("whole")
            end = literal(LARGEST_WHOLE, self.real)
            body = f"return x > -{end} && x < {end} ? (long)x : 0;"
            self.parts.append(f"static long {name}({self.real} x)\n{{\n    {body}\n}}")
        return self._statics["whole"]

    def fill(self, buffer: Buffer, given: Given, values: Mapping[int, Any]) -> list[str]:
        """Statements that give these entries of a buffer their values. Others may change too."""
        each = "".join(
            f"for (int {i} = 0; {i} < {n}; {i}++) " for i, n in zip("ij", given.shape, strict=False)
        )
        entry = given.text + "".join(f"[{i}]" for i in "ij"[: len(given.shape)])
        to_kind = float if buffer.kind == "f" else int
        lines, others = [], {i: value for i, value in values.items() if value != 0}
        if len(others) > max(_FEW, buffer.size // 4):
            table = self.table("start", buffer.kind, [values.get(i, 0) for i in range(buffer.size)])
            at = f"{given.shape[1]} * i + j" if len(given.shape) == 2 else "i"
            return [f"{each}{entry} = {table}[{at}];"]
        if len(values) - len(others) > _FEW // 2:
            lines, values = [f"{each}{entry} = {literal(to_kind(0), self.real)};"], others
        return lines + [
            f"{_entry(given, i)} = {literal(to_kind(value), self.real)};"
            for i, value in values.items()
        ]

    def routine(self, name: str, code: Code) -> list[str]:
        """The statements of a function that gives a status. What they need joins `parts`."""
        called = subroutines(code.body)
        everything = [s for body in (code.body, *(s.body for s in called)) for s in walk(body)]
        changed = {s.place.buffer for s in everything if type(s) is Store}
        names, members, start = dict(self.given), [], []
        uses: Counter[str] = Counter()
        self.work[name] = 0
        for buffer in sorted(_buffers(everything) - names.keys(), key=lambda each: each.first):
            if buffer.initial[0] is None:  # a variable
                continue
            if buffer not in changed:
                table = self.table(buffer.name, buffer.kind, buffer.initial)
                names[buffer] = Given(table, (buffer.size,))
                continue
            uses[buffer.name] += 1
            member, shape = f"{buffer.name}{uses[buffer.name]}", (buffer.size,) * (buffer.size > 1)
            names[buffer] = Given(f"w->{member}", shape)
            members.append(declaration(self.types[buffer.kind], member, shape))
            self.work[name] += buffer.size * (8 if self.types[buffer.kind] == "double" else 4)
            live = code.inputs >> buffer.first & (1 << buffer.size) - 1
            # Through calls, a compiler cannot see which cells are set before they are read.
            values = {i: x for i, x in enumerate(buffer.initial) if called or live >> i & 1}
            start += self.fill(buffer, names[buffer], values)

        work = f"{self.prefix}_{name}_work"
        if members or called:
            inside = "".join(f"    {each}\n" for each in members or ["char nothing;"])
            self.parts.append(f"typedef struct {{\n{inside}}} {work};")
            start = [f"{work} work, *const w = &work;", *start]
        functions: dict[Subroutine, tuple[str, bool]] = {}
        for each in called:
            writer = _Function(self, names, functions)
            lines = writer.lines_of(each.body) + ["return 0;"] * writer.may_fail
            lines = ["(void)w;"] * (not any("w->" in x or "(w)" in x for x in lines)) + lines
            functions[each] = self.new_name(each.name), writer.may_fail
            head = f"static {'int' if writer.may_fail else 'void'} {functions[each][0]}({work} *w)"
            self.parts.append(function(head, lines))
        return [*start, *_Function(self, names, functions).lines_of(code.body)]


def declaration(kind: str, name: str, shape: Sequence[Any]) -> str:
    return f"{kind} {name}{''.join(f'[{n}]' for n in shape)};"


def function(head: str, lines: Sequence[str]) -> str:
    return "\n".join([head, "{", *_indented(lines), "}"])


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _buffers(statements: Any) -> set[Buffer]:
    return {s.place.buffer for s in statements if type(s) in (Load, Store)}


def _entry(given: Given, offset: int) -> str:
    index = divmod(offset, given.shape[1]) if len(given.shape) == 2 else (offset,)
    return given.text + "".join(f"[{i}]" for i in index[: len(given.shape)])


def _arguments(statement: Any) -> Iterator[Value]:
    found = statement.args if type(statement) is Value else operands(statement)
    return (each for each in found if type(each) is Value)


class _Function:
    """A value that is used once, in the same run of plain statements, is spelt out where it is."""

    def __init__(
        self,
        source: Source,
        names: Mapping[Buffer, Given],
        functions: Mapping[Subroutine, tuple[str, bool]],
    ) -> None:
        self.source, self.names, self.functions = source, dict(names), functions
        self.may_fail = False
        self.texts: dict[Value, _Text] = {}
        self.uses: Counter[Value] = Counter()
        self.labels: dict[Block, str] = {}
        self.count = itertools.count(1)
        self.counted: dict[Block, Counted] = {}
        self.depth = 0

    def lines_of(self, body: list[Any]) -> list[str]:
        body = with_counted_loops(body, self.counted)
        statements = list(walk(body))
        self.uses.update(value for s in statements for value in _arguments(s))
        for loop in self.counted.values():  # each is given a name
            self.uses.update(2 * [loop.start, *loop.test.args])
        head = []
        variables = sorted(_buffers(statements) - self.names.keys(), key=lambda each: each.first)
        for kind, name in self.source.types.items():
            found = [each for each in variables if each.kind == kind]
            for each in found:
                self.names[each] = Given(f"{'a' if kind == 'f' else 'n'}{next(self.count)}", ())
            for at in range(0, len(found), 8):
                zeros = (f"{self.names[each].text} = 0" for each in found[at : at + 8])
                head.append(f"{name} {', '.join(zeros)};")
        return head + self.write(body, None)

    def write(self, body: list[Any], loop: Block | None) -> list[str]:
        lines: list[str] = []
        waiting: dict[Value, None] = {}  # those that are yet to be spelt out, in their order
        users = {value: i for i, s in enumerate(body) for value in _arguments(s)}

        def name(value: Value) -> None:
            text, self.texts[value] = self.texts[value].text, _Text(f"v{next(self.count)}")
            lines.append(
                f"const {self.source.types[value.kind]} {self.texts[value].text} = {text};"
            )

        for s in body:
            for value in _arguments(s):
                waiting.pop(value, None)
            if type(s) in (Value, Load):
                value = s if type(s) is Value else s.value
                text = self.compute(s) if type(s) is Value else _Text(self.at(s.place), reads=True)
                self.texts[value] = text
                if self.uses[value] == 1 and value in users and len(text.text) <= _LONGEST:
                    waiting[value] = None
                else:
                    name(value)
                continue
            for value in [each for each in waiting if self.texts[each].reads]:
                name(value)
                del waiting[value]
            lines += self.statement(s, loop)
        return lines

    def statement(self, s: Any, loop: Block | None) -> list[str]:
        if type(s) is Store:
            return [f"{self.at(s.place)} = {self.text(s.value).text};"]
        if type(s) is Exit:
            if s.block is loop:
                return ["break;"]
            return [f"goto {self.labels.setdefault(s.block, f'end{next(self.count)}')};"]
        if type(s) is Fail:
            self.may_fail = True
            known = type(s.status) is not Value and self.source.statuses.get(s.status)
            return [f"return {known or '(int)' + self.text(s.status).within(_UNARY)};"]
        if type(s) is Call:
            name, may_fail = self.functions[s.subroutine]
            if not may_fail:
                return [f"{name}(w);"]
            self.may_fail, status = True, f"v{next(self.count)}"
            return [f"const int {status} = {name}(w);", f"if ({status}) return {status};"]
        if type(s) is If:
            return self.choice(s, loop)
        if s in self.counted:
            return self.count_through(s, self.counted[s])
        inside = _indented(self.write(s.body, s if s.is_loop else loop))
        end = [f"{self.labels[s]}:;"] if s in self.labels else []
        return ["for (;;) {" if s.is_loop else "{", *inside, "}", *end]

    def count_through(self, s: Block, loop: Counted) -> list[str]:
        i = "ijklmnpqr"[self.depth % 9] + str(self.depth // 9 or "")
        self.texts[loop.counter], self.depth = _Text(i), self.depth + 1
        step = {1: f"{i}++", -1: f"{i}--"}.get(loop.step, f"{i} += {loop.step}")
        test = self.compute(loop.test).text
        lines = [f"for (long {i} = {self.text(loop.start).text}; {test}; {step})"]
        inside = self.write(s.body, s)
        self.depth -= 1
        if len(inside) == 1 and len(lines[0] + inside[0]) < 100:
            return [f"{lines[0]} {inside[0]}"]
        return [f"{lines[0]} {{", *_indented(inside), "}"] + [f"{self.labels.get(s)}:;"] * (
            s in self.labels
        )

    def choice(self, s: If, loop: Block | None) -> list[str]:
        test = self.text(s.condition)
        then, otherwise = self.write(s.then, loop), self.write(s.otherwise, loop)
        if not then:
            test, then, otherwise = _Text(f"!{test.within(_UNARY)}"), otherwise, then
        if len(then) == 1 and not otherwise and not then[0].startswith("if"):
            return [f"if ({test.text}) {then[0]}"]
        rest = ["} else {", *_indented(otherwise)] if otherwise else []
        return [f"if ({test.text}) {{", *_indented(then), *rest, "}"]

    def at(self, place: Place) -> str:
        given = self.names[place.buffer]
        if place.position is None or not given.shape:
            return _entry(given, place.offset)
        index = self.text(place.position)
        if place.offset:
            sign = "+" if place.offset > 0 else "-"
            index = _Text(f"{index.within(_SUM)} {sign} {abs(place.offset)}", _SUM)
        if len(given.shape) == 1:
            return f"{given.text}[{index.text}]"
        flat, width = index.within(_PRODUCT), given.shape[1]
        return f"{given.text}[{flat} / {width}][{flat} % {width}]"

    def text(self, x: Any) -> _Text:
        if type(x) is Value:
            return self.texts[x]
        text = literal(x, self.source.real)
        return _Text(text, _UNARY if text[0] in "-(" else _ATOM)

    def compute(self, value: Value) -> _Text:
        args = [self.text(each) for each in value.args]
        make: Callable[..., _Text] = lambda *text: _Text(*text)._replace(  # noqa: E731
            reads=any(each.reads for each in args)
        )
        op, real = value.op, self.source.real
        if op in _INFIX:
            sign, rank = _INFIX[op]
            left, right = args[0].within(rank + (rank < _SUM)), args[1].within(rank + 1)
            if op == "add" and type(value.args[1]) is not Value and right[0] == "-":
                sign, right = "-", right[1:]
            return make(f"{left} {sign} {right}", rank)
        if op == "select":
            test, a, b = (each.within(_LOGIC) for each in args)
            return make(f"{test} ? {a} : {b}", _CHOICE)
        if op in ("neg", "not"):
            return make(f"{'-' if op == 'neg' else '!'}{args[0].within(_ATOM)}", _UNARY)
        if op == "cast" and value.kind == "f":
            return make(f"({real}){args[0].within(_UNARY)}", _UNARY)
        name = self.source.to_whole() if op == "cast" else f"{op}{'f' * (real == 'float')}"
        return make(f"{name}({', '.join(each.text for each in args)})")
