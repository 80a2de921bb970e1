"""A program, written as LLVM assembly and compiled to machine code."""

import struct
import threading
from collections.abc import Callable
from functools import cache

import llvmlite.binding as llvm

from estimkit._compiler.program import Program
from estimkit._compiler.trace.graph import TRUTH_VALUED

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign", "sin", "cos"}
_LOCK = threading.Lock()


class Writer:
    """The body of `i64 routine(i64 struct)`. Every address is an i64 until it is used."""

    def __init__(self, contract: bool) -> None:
        self.lines: list[str] = []
        self._flags = "contract " if contract else ""
        self._declarations: set[str] = set()

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _pointer(self, address: str, word: int, kind: str) -> str:
        base = self.emit(f"inttoptr i64 {address} to {kind}*")
        return self.emit(f"getelementptr {kind}, {kind}* {base}, i64 {word}")

    def load(self, address: str, word: int, kind: str = "double") -> str:
        return self.emit(f"load {kind}, {kind}* {self._pointer(address, word, kind)}")

    def store(self, value: str, address: str, word: int) -> None:
        pointer = self._pointer(address, word, "double")
        self.lines.append(f"store double {value}, double* {pointer}")

    def compute(self, program: Program, load: Callable[[str, int], str]) -> dict[str, list[str]]:
        """Write the operations, and give the names of each output's entries."""
        values: dict[int, str] = {}
        truths: dict[int, str] = {}

        def truth(position: int) -> str:
            return truths.get(position) or self.emit(f"fcmp une double {values[position]}, 0.0")

        for position, (name, *args) in enumerate(program.nodes):
            if name == "const":
                value = "0x" + struct.pack(">d", float.fromhex(args[0])).hex()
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
            else:
                value = self._operation(name, [values[arg] for arg in args])
            values[position] = value
        return {name: [values[p] for p in positions] for name, positions in program.outputs}

    def _operation(self, name: str, args: list[str]) -> str:
        if name in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[name]} {self._flags}double {args[0]}, {args[1]}")
        if name == "freeze":
            return args[0]
        if name == "neg":
            return self.emit(f"fneg {self._flags}double {args[0]}")
        symbol = f"llvm.{name}.f64" if name in _INTRINSICS else name
        kinds = ", ".join(["double"] * len(args))
        self._declarations.add(f"declare double @{symbol}({kinds}) nounwind readnone")
        return self.emit(f"call double @{symbol}({', '.join('double ' + arg for arg in args)})")

    def finish(self) -> "MachineCode":
        header = "define i64 @routine(i64 %struct) nounwind {\nentry:"
        return MachineCode("\n".join([header, *self.lines, "}", *sorted(self._declarations)]))


@cache
def _host() -> tuple[llvm.Target, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


class MachineCode:
    """One compiled routine. Its memory is freed with this object.

    A program has no repeated or dead operations, so LLVM's optimiser is not run.
    """

    def __init__(self, assembly: str) -> None:
        with _LOCK:
            target, cpu, features = _host()
            machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
            self._context = llvm.create_context()
            module = llvm.parse_assembly(assembly, self._context)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("routine")

    def __del__(self) -> None:
        # The module must go before the context that it lives in.
        if hasattr(self, "_engine"):
            self._engine.close()
