"""Running kernels' source on values, to write the code that they would run.

Sizes, options and which routine calls which are known, so the branches and calls that depend on
them vanish, and short loops are unrolled. Branches and loops that depend on the data are kept.
"""

from __future__ import annotations

import ast
import functools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimkit._compiler.fuse import primitives
from estimkit._compiler.fuse.builder import RESULT, Builder, ChosenArray
from estimkit._compiler.fuse.code import Block, Buffer
from estimkit._compiler.fuse.memory import Memory, Outside, StructAt, View
from estimkit._compiler.fuse.values import Unfusable, Value, kind_of, same
from estimkit._compiler.native.sources import source_of
from estimkit._compiler.native.struct import Routine, Struct

_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "power",
    ast.BitAnd: "both", ast.BitOr: "either", ast.FloorDiv: "floordiv", ast.Mod: "mod",
    ast.Lt: "lt", ast.LtE: "le", ast.Eq: "eq", ast.NotEq: "ne", ast.Gt: "lt", ast.GtE: "le",
}  # fmt: skip
_SKIPPED = -1  # a status
_EXITS = ("the function", "the loop", "the turn")  # local names of the blocks that can be left


class Dialect(NamedTuple):
    """What the kernels' names mean.

    Attributes
    ----------
    primitives : functions that are not read, with what writes their code instead.
    failures : the names of the statuses that end a run wherever they are returned.
    constants : other values for the kernels' globals, by name.
    unroll : the most turns of a loop to write out.
    skipped : functions that are not worth their code. Reaching one is a failure.
    is_complete : whether nothing is missing, so that a kernel's `z == z` is true.
    """

    primitives: Mapping[Any, Callable[..., Any]]
    failures: frozenset[str]
    constants: Mapping[str, float]
    unroll: int
    skipped: frozenset[Any] = frozenset()
    is_complete: bool = False


@functools.cache
def _definitions(module: str) -> dict[int, ast.FunctionDef]:
    """By first line, which is that of any decorator."""
    source = source_of(module)
    if source is None:
        raise Unfusable("the source of estimkit's kernels is not installed")
    functions = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    return {min((x.lineno for x in f.decorator_list), default=f.lineno): f for f in functions}


def _parse(function: types.FunctionType) -> ast.FunctionDef:
    code = function.__code__
    tree = _definitions(function.__globals__["__name__"]).get(code.co_firstlineno)
    if tree is None or tree.name != code.co_name:
        raise Unfusable(f"the source of {code.co_name} cannot be found")
    return tree


@functools.cache
def _assigned(loop: ast.stmt) -> tuple[str, ...]:
    names = (n for n in ast.walk(loop) if isinstance(n, ast.Name) and type(n.ctx) is ast.Store)
    return tuple(dict.fromkeys(name.id for name in names))


@functools.cache
def _breaks(loop: ast.stmt) -> bool:
    return any(type(node) is ast.Break for node in ast.walk(loop))


class Interpreter(Builder):
    """`watched` has a bit for each cell that a model's function was given."""

    def __init__(self, memory: Memory, dialect: Dialect, limit: int) -> None:
        super().__init__(len(memory.addresses), limit)
        self.memory, self.dialect = memory, dialect
        self.watched = 0
        self.skips_zeros = dialect.unroll < 4  # by a test at run time
        self.tables: dict[Any, Buffer] = {}
        self._globals: dict[str, Any] = {}
        self._primitives = {**primitives.COMMON, **dialect.primitives}
        self._methods = {
            getattr(ast, name[1:]): getattr(self, name)
            for name in dir(self)
            if name[1:2].isupper() and hasattr(ast, name[1:])
        }

    def run(self, routine: Routine | None) -> Any:
        return primitives.run(self, routine)

    def call(self, function: Any, *args: Any) -> Any:
        if (primitive := self._primitives.get(function)) is not None:
            return primitive(self, *args)
        if function in self.dialect.skipped:
            self.fail(_SKIPPED)
            return 0
        return (
            function(*args)
            if type(function) is functools.partial
            else self.write_out(function, *args)
        )

    def write_out(self, function: Any, *args: Any) -> Any:
        """What the function's own source does."""
        if not isinstance(function, types.FunctionType):
            raise Unfusable(f"a kernel calls {getattr(function, '__name__', function)}")
        tree, outer = _parse(function), (self.names, self._globals)
        args += (function.__defaults__ or ())[len(args) - len(tree.args.args) or 99 :]
        self.names = {each.arg: arg for each, arg in zip(tree.args.args, args, strict=True)}
        self._globals = function.__globals__
        try:
            self._within(_EXITS[0], lambda: self._run(tree.body))
            return self.names.get(RESULT) if self.is_reached else 0
        finally:
            self.names, self._globals = outer

    def _within(self, role: str, write: Callable[[], Any]) -> None:
        outer = self.names.get(role)

        def inside(block: Block) -> None:
            self.names[role] = block
            write()

        self.block(inside)
        self.names[role] = outer

    def repeat(
        self,
        ends: Sequence[Any],
        turn: Callable[[Any], Any],
        changing: Sequence[str] = (),
        iterates: bool = False,
    ) -> None:
        """`for i in range(*ends): turn(i)`. A loop that `iterates` seldom takes all its turns."""
        start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
        span = self.sub(stop, start)
        turns = None if Value in (type(span), type(step)) else range(0, span, step)
        if turns is None or len(turns) > (2 if iterates else self.dialect.unroll):
            counter = f"count{self.loop_depth}"

            def write(loop: Block) -> None:
                i, self.names[_EXITS[1]] = self.names[counter], loop
                sides = (self.compare("lt", *pair) for pair in ((0, step), (i, stop), (stop, i)))
                self.leave_unless(self.select(*sides), loop)
                turn(i)
                self.names[counter] = self.add(i, step)

            outer, self.names[counter] = self.names.get(_EXITS[1]), start
            try:
                self.loop((*changing, counter), write)
                self.names[_EXITS[1]] = outer
                return
            except ChosenArray:
                if turns is None:
                    raise

        def unrolled() -> None:
            for i in turns:
                if self.is_reached:
                    turn(self.add(start, i))

        self._within(_EXITS[1], unrolled)

    def leave_unless(self, condition: Any, block: Block) -> None:
        self.branch(condition, lambda: None, lambda: self.exit(block))

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if self.is_reached:
                self._value(statement)

    def _value(self, node: Any) -> Any:
        method = self._methods.get(type(node))
        if method is None:
            raise Unfusable(f"a kernel has `{ast.unparse(node)}`")
        return method(node)

    # Statements

    def _Expr(self, node: ast.Expr) -> None:
        self._value(node.value)

    def _Pass(self, node: ast.Pass) -> None:
        pass

    def _Assign(self, node: ast.Assign) -> None:
        value = self._value(node.value)
        for target in node.targets if self.is_reached else ():
            self._assign(target, value)

    def _AnnAssign(self, node: ast.AnnAssign) -> None:
        self._assign(node.target, self._value(node.value))

    def _AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self._operate(node.op, node.target, node.value))

    def _assign(self, target: Any, value: Any) -> None:
        if type(target) is ast.Name:
            self.names[target.id] = value
        elif type(target) is ast.Subscript:
            view = self._part(target)
            if view.shape:
                raise Unfusable("a kernel assigns to a slice")
            self.store(view.buffer, view.offset, value)
        elif type(target) is ast.Attribute:
            self.set_field(self._value(target.value), target.attr, value)
        else:
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)

    def _If(self, node: ast.If) -> None:
        test, first = self._value(node.test), node.body[0]
        if not self.is_reached:
            return
        then = functools.partial(self._run, node.body)
        returned = first.value if isinstance(first, ast.Return) else None
        passes_on = getattr(returned, "id", 0) == getattr(node.test, "id", 1)
        if type(test) is Value and passes_on and self.dialect.failures:
            then = functools.partial(self.fail, test)  # if status: return status
        self.branch(test, then, lambda: self._run(node.orelse))

    def _Return(self, node: ast.Return) -> None:
        value = node.value
        if isinstance(value, ast.IfExp):
            sides = ([ast.Return(value.body)], [ast.Return(value.orelse)])
            if any(getattr(x, "id", "") in self.dialect.failures for x in ast.walk(value)):
                return self._If(ast.If(value.test, *sides))  # type: ignore[arg-type]
        result = value and self._value(value)
        if getattr(value, "id", "") in self.dialect.failures:
            self.fail(result)
        elif self.is_reached:
            self.names = {RESULT: result, _EXITS[0]: self.names[_EXITS[0]]}
            self.exit(self.names[_EXITS[0]])

    def _Break(self, node: ast.Break) -> None:
        self.exit(self.names[_EXITS[1]])

    def _Continue(self, node: ast.Continue) -> None:
        self.exit(self.names[_EXITS[2]])

    def _For(self, node: ast.For) -> None:
        over = self._value(node.iter)
        is_view = type(over) is View

        def turn(i: Any) -> None:
            self._assign(node.target, self.element(self.index(over, (i,))) if is_view else i)
            self._within(_EXITS[2], lambda: self._run(node.body))

        iterates = getattr(node.target, "id", "") == "_" or _breaks(node)
        self.repeat(over.shape[:1] if is_view else over, turn, _assigned(node), iterates)

    def _While(self, node: ast.While) -> None:
        def write(loop: Block) -> None:
            self.names[_EXITS[1]] = loop
            self.leave_unless(self._value(node.test), loop)
            self._within(_EXITS[2], lambda: self._run(node.body))

        outer = self.names.get(_EXITS[1])
        self.loop(_assigned(node), write)
        self.names[_EXITS[1]] = outer

    # Expressions

    def _Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self._value, node.elts))

    def _Name(self, node: ast.Name) -> Any:
        if node.id in self.names:
            return self.definite(self.names[node.id])
        for scope in (self.dialect.constants, self._globals, self._globals["__builtins__"]):
            if node.id in scope:
                return _python(scope[node.id])
        raise Unfusable(f"a kernel's {node.id} is not set on every path")

    def _Attribute(self, node: ast.Attribute) -> Any:
        owner = self._value(node.value)
        if isinstance(owner, Struct | StructAt):
            return self.field(owner, node.attr)
        if node.attr == "sum":
            return functools.partial(self.call, primitives.total, owner)
        if node.attr == "size":
            return functools.reduce(self.mul, owner.shape)
        return _python(getattr(owner, node.attr))

    def set_field(self, struct: Any, name: str, value: Any) -> None:
        self.store(self.memory.fields[struct.address][name], 0, value)

    def field(self, struct: Any, name: str) -> Any:
        held = self.memory.fields[struct.address][name]
        if type(held) is Outside:
            return self.outside(held)
        return self.load(held, 0) if type(held) is Buffer else held

    def outside(self, array: Outside) -> View:
        buffer = Buffer("data", array.kind, 0, pointer=self.load(array.address, 0))
        length = array.length and self.load(array.length, 0)
        return View(buffer, 0, (length, *array.row), (*array.row, 1))

    def _Subscript(self, node: ast.Subscript) -> Any:
        return self.element(self._part(node))

    def element(self, part: Any) -> Any:
        return (
            self.load(part.buffer, part.offset) if type(part) is View and not part.shape else part
        )

    def _part(self, node: ast.Subscript) -> Any:
        whole, key = self._value(node.value), self._value(node.slice)
        if type(whole) is tuple and type(key) is not Value:
            return whole[key]
        if type(whole) is not View:
            whole = primitives.table(self, np.array(whole))
        return self.index(whole, key if type(key) is tuple else (key,))

    def _Slice(self, node: ast.Slice) -> slice:
        if node.step:
            raise Unfusable("a kernel takes a slice with a step")
        return slice(*(each and self._value(each) for each in (node.lower, node.upper)))

    def index(self, view: View, keys: tuple[Any, ...]) -> View:
        offset, shape, strides = view.offset, [], []
        for key, length, stride in zip(keys, view.shape, view.strides, strict=False):
            start = key
            if type(key) is slice:
                start = 0 if key.start is None else self._from_end(key.start, length)
                stop = length if key.stop is None else self._from_end(key.stop, length)
                start, stop = self.clipped(start, stop, length)
                shape.append(self.sub(stop, start))
                strides.append(stride)
            offset = self.add(offset, self.mul(self._from_end(start, length), stride))
        rest = slice(len(keys), None)
        return View(
            view.buffer, offset, (*shape, *view.shape[rest]), (*strides, *view.strides[rest])
        )

    def clipped(self, start: Any, stop: Any, length: Any) -> tuple[Any, Any]:
        """The ends of a slice. One that moves is taken to stay inside, so its length is known."""
        return start, min(stop, length) if type(stop) is int and type(length) is int else stop

    def _from_end(self, i: Any, length: Any) -> Any:
        return self.add(length, i) if type(i) is int and i < 0 else i

    def _BinOp(self, node: ast.BinOp) -> Any:
        return self._operate(node.op, node.left, node.right)

    def _operate(self, op: ast.operator, left: ast.expr, right: ast.expr) -> Any:
        a, b, name = self._value(left), self._value(right), _OPERATORS.get(type(op))
        if name == "mul" and type(left) is ast.Constant and same(a, 0.0) and type(b) is Value:
            return self.make("mul", b.kind, b, self.cast(0, b.kind))  # there to pass NaN on
        if name is None or (name in ("both", "either") and kind_of(a) + kind_of(b) != "bb"):
            raise Unfusable("a kernel works on bits")
        return self.whole(name, a, b) if name in ("floordiv", "mod") else getattr(self, name)(a, b)

    def _UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self._value(node.operand)
        return self.invert(value) if type(node.op) is ast.Not else self.neg(value)

    def _Compare(self, node: ast.Compare) -> Any:
        values, result = [self._value(each) for each in (node.left, *node.comparators)], True
        if self.dialect.is_complete and values[0] is values[-1] and type(node.ops[0]) is ast.Eq:
            return True
        for op, *pair in zip(node.ops, values, values[1:], strict=False):
            sides = pair[::-1] if type(op) in (ast.Gt, ast.GtE) else pair
            result = self.both(result, self.compare(_OPERATORS[type(op)], *sides))
        return result

    def _BoolOp(self, node: ast.BoolOp, at: int = 0) -> Any:
        value = self._value(node.values[at])
        if at + 1 == len(node.values) or not self.is_reached:
            return value
        decided = type(node.op) is ast.Or if kind_of(value) == "b" else value
        sides = (lambda: decided, lambda: self._BoolOp(node, at + 1))
        return self.branch(value, *(sides if type(node.op) is ast.Or else sides[::-1]))

    def _IfExp(self, node: ast.IfExp) -> Any:
        test = self._value(node.test)
        chosen = self.branch(test, lambda: self._value(node.body), lambda: self._value(node.orelse))
        return self.definite(chosen)

    def _Call(self, node: ast.Call) -> Any:
        if node.keywords:
            raise Unfusable("a kernel passes an argument by name")
        return self.call(self._value(node.func), *map(self._value, node.args))


def _python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
