"""A program, written as LLVM assembly and compiled to machine code."""

import struct
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from estimkit._compiler.operations import MAX_TURNS, Item, Lookup, Loop, Search, Table
from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import TRUTH_VALUED
from estimkit._data.types import Array

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign", "sin", "cos"}
_NAN = "0x7FF8000000000000"
_LONG, _BLOCK = 8000, 400  # lines
_LOCK = threading.Lock()
# Were the row in the loop itself, LLVM would first copy all its constants to the stack.
_EACH_ROW = """define i64 @routine(i64 %struct) nounwind {
entry:
%words = inttoptr i64 %struct to i64*
%at = getelementptr i64, i64* %words, i64 COUNT
%count = load i64, i64* %at
br label %each
each:
%i = phi i64 [0, %entry], [%next, %each]
%status = call i64 @row(i64 %struct, i64 %i)
%next = add i64 %i, 1
%more = icmp slt i64 %next, %count
br i1 %more, label %each, label %done
done:
ret i64 0
}"""


class Writer:
    """The work on row `%i` of `%struct`. Every address is an i64 until it is used."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._declarations: set[str] = set()
        self._tables: dict[Table, int] = {}

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _pointer(self, address: str, word: int | str, kind: str) -> str:
        base = self.emit(f"inttoptr i64 {address} to {kind}*")
        return self.emit(f"getelementptr {kind}, {kind}* {base}, i64 {word}")

    def load(self, address: str, word: int | str, kind: str = "double") -> str:
        return self.emit(f"load {kind}, {kind}* {self._pointer(address, word, kind)}")

    def store(self, value: str, address: str, word: int) -> None:
        pointer = self._pointer(address, word, "double")
        self.lines.append(f"store double {value}, double* {pointer}")

    def fill(self, address: str, values: Array) -> None:
        table = Table.of(values)
        self._tables.setdefault(table, table.values.ctypes.data)
        ends = (self._pointer(str(each), 0, "i8") for each in (address, self._tables[table]))
        self._declarations.add("declare void @llvm.memcpy.p0i8.p0i8.i64(i8*, i8*, i64, i1)")
        arguments = "i8* {}, i8* {}, i64 {}, i1 false".format(*ends, values.nbytes)
        self.lines.append(f"call void @llvm.memcpy.p0i8.p0i8.i64({arguments})")

    def compute(self, program: Program, load: Callable[[str, int], str]) -> dict[str, list[str]]:
        """Write the operations, and give the names of each output's entries."""
        values: dict[int, Any] = {}
        truths: dict[int, str] = {}

        def truth(position: int) -> str:
            return truths.get(position) or self.emit(f"fcmp une double {values[position]}, 0.0")

        for position, (name, *args) in enumerate(program.nodes):
            if name == "const":
                value: Any = "0x" + struct.pack(">d", float.fromhex(args[0])).hex()
            elif name == "load":
                value = load(*args)
            elif name in TRUTH_VALUED:
                a, b = args
                truths[position] = self.emit(
                    f"fcmp {_COMPARISONS[name]} double {values[a]}, {values[b]}"
                    if name in _COMPARISONS
                    else f"{name} i1 {truth(a)}, {truth(b)}"
                )
                value = self.emit(f"select i1 {truths[position]}, double 1.0, double 0.0")
            elif name == "select":
                a, b = values[args[1]], values[args[2]]
                value = self.emit(f"select i1 {truth(args[0])}, double {a}, double {b}")
            elif type(name) is Item:
                value = values[args[0]][name.entry]
            elif type(name) is Loop:
                value = self._loop(name, [values[arg] for arg in args])
            elif type(name) is Lookup:
                value = self._lookup(name.table, values[args[0]])
            elif type(name) is Search:
                value = self._search(name, values[args[0]])
            else:
                value = self._operation(name, [values[arg] for arg in args])
            values[position] = value
        return {name: [values[p] for p in positions] for name, positions in program.outputs}

    def _operation(self, name: str, args: list[str]) -> str:
        if name in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[name]} double {args[0]}, {args[1]}")
        if name in ("freeze", "opaque", "like"):
            return args[0]
        if name == "chain":
            product = self._operation("mul", args)
            is_number = self.emit(f"fcmp ord double {product}, 0.0")
            return self.emit(f"select i1 {is_number}, double {product}, double 0.0")
        if name == "neg":
            return self.emit(f"fneg double {args[0]}")
        symbol = f"llvm.{name}.f64" if name in _INTRINSICS else name
        kinds = ", ".join(["double"] * len(args))
        self._declarations.add(f"declare double @{symbol}({kinds}) nounwind readnone")
        return self.emit(f"call double @{symbol}({', '.join('double ' + arg for arg in args)})")

    def _entry(self, table: Table, index: str) -> str:
        address = self._tables.setdefault(table, table.values.ctypes.data)
        return self.load(str(address), index)

    def _lookup(self, table: Table, index: str) -> str:
        for test, end in (("ogt", "0.0"), ("olt", f"{len(table.values) - 1}.0")):
            within = self.emit(f"fcmp {test} double {index}, {end}")
            index = self.emit(f"select i1 {within}, double {index}, double {end}")
        return self._entry(table, self.emit(f"fptosi double {index} to i64"))

    def _search(self, search: Search, x: str) -> str:
        """Bisection, unrolled. NaN sorts last."""
        count, left = "0", len(search.table.values)
        while left:
            half = max(left // 2, 1)
            entry = self._entry(search.table, self.emit(f"add i64 {count}, {half - 1}"))
            passed = self.emit(f"fcmp {'uge' if search.right else 'ugt'} double {x}, {entry}")
            more = self.emit(f"add i64 {count}, {half}")
            count, left = self.emit(f"select i1 {passed}, i64 {more}, i64 {count}"), left - half
        return self.emit(f"sitofp i64 {count} to double")

    def _loop(self, loop: Loop, args: list[str]) -> list[str]:
        label = f"loop{len(self.lines)}"
        before, test, body, again, after = (f"{label}.{part}" for part in range(5))
        self.lines += [f"br label %{before}", f"{before}:", f"br label %{test}", f"{test}:"]
        first = len(self.lines)
        turns, *state = (self.emit("to be filled in") for _ in range(loop.size + 1))
        wants = self.emit(f"fcmp une double {state[0]}, 0.0")
        may = self.emit(f"icmp slt i64 {turns}, {MAX_TURNS}")
        goes_on = self.emit(f"and i1 {wants}, {may}")
        self.lines += [f"br i1 {goes_on}, label %{body}, label %{after}", f"{body}:"]
        inputs = {"state": state, "outer": args[loop.size :]}
        ends = self.compute(loop.body, lambda name, entry: inputs[name][entry])["state"]
        more = self.emit(f"add i64 {turns}, 1")
        self.lines += [f"br label %{again}", f"{again}:", f"br label %{test}", f"{after}:"]
        self.lines[first] = f"{turns} = phi i64 [0, %{before}], [{more}, %{again}]"
        for i, (name, end) in enumerate(zip(state, ends, strict=True)):
            self.lines[first + 1 + i] = (
                f"{name} = phi double [{args[i]}, %{before}], [{end}, %{again}]"
            )
        return [self.emit(f"select i1 {wants}, double {_NAN}, double {each}") for each in state]

    def finish(self, count_at: int) -> "MachineCode":
        """`i64 routine(i64 struct)`, for as many rows as that word of the struct says."""
        header = "define private i64 @row(i64 %struct, i64 %i) nounwind noinline {\nentry:"
        row = [header, *_in_blocks([*self.lines, "ret i64 0"]), "}"]
        parts = [_EACH_ROW.replace("COUNT", str(count_at)), *row, *sorted(self._declarations)]
        return MachineCode("\n".join(parts), tuple(self._tables))


def _in_blocks(lines: list[str]) -> list[str]:
    """LLVM's time grows as the square of a block, so tests that never hold cut up a long one."""
    if len(lines) <= _LONG:
        return lines
    result, count = [], 0
    for i, line in enumerate(lines):
        count += 1
        if count > _BLOCK and (line.startswith("store ") or " = fmul " in line):
            result += [
                f"%never{i} = icmp eq i64 %struct, {2 * i + 1}",
                f"br i1 %never{i}, label %nowhere, label %cut{i}",
                f"cut{i}:",
            ]
            count = 0
        result.append(line)
    return [*result, "nowhere:", "ret i64 0"]


@cache
def _host() -> tuple[llvm.Target, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


def _machine() -> llvm.TargetMachine:
    target, cpu, features = _host()
    return target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)


_shared_machine = cache(_machine)  # an engine takes its machine with it, so each needs its own


def host_name() -> str:
    """Equal where the same machine code serves."""
    return repr((llvm.get_process_triple(), *_host()[1:], llvm.llvm_version_info))


def object_code(assembly: str, level: int = 0) -> bytes:
    """Level 1 keeps local variables in registers, and level 2 is LLVM's usual optimiser.

    A program has no variables, and no repeated or dead operations, so it needs neither.
    """
    with _LOCK, llvm.create_context() as context, llvm.parse_assembly(assembly, context) as module:
        machine = _shared_machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if level:
            options = llvm.create_pipeline_tuning_options(speed_level=level)
            options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
            builder = llvm.create_pass_builder(machine, options)
            manager = llvm.create_new_module_pass_manager()
            if level == 1 and hasattr(manager, "add_sroa_pass"):  # from llvmlite 0.45
                manager.add_sroa_pass()
            else:
                manager = builder.getModulePassManager()
            manager.run(module, builder)
        return machine.emit_object(module)


class MachineCode:
    """One compiled routine, from assembly or from object code. It is freed with this object."""

    def __init__(self, source: str | bytes, tables: tuple[Table, ...] = ()) -> None:
        self.program: Program | None = None  # that of a model function
        self._tables = tables  # the code holds their addresses
        code = object_code(source) if isinstance(source, str) else source
        with _LOCK:
            self._context = llvm.create_context()
            empty = llvm.parse_assembly("", self._context)
            self._engine = llvm.create_mcjit_compiler(empty, _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("routine")

    def __del__(self) -> None:
        # The module must go before the context that it lives in.
        if hasattr(self, "_engine"):
            self._engine.close()
