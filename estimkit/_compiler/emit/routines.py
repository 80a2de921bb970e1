"""A program as a routine, whose inputs and outputs are the fields of a struct, by name."""

from collections.abc import Mapping

import numpy as np

from estimkit._compiler.emit.llvm import MachineCode, Writer
from estimkit._compiler.program import Program

Layout = Mapping[str, tuple[int, str]]
_MANY_CONSTANTS = 64  # in one output; they are then copied from a table


def compile_rows(program: Program, layout: Layout, by_row: tuple[str, ...]) -> MachineCode:
    """Runs once for each row of the matrices `by_row`, and gives the status 0."""
    writer = Writer()
    widths = {**dict(program.inputs), **{name: len(each) for name, each in program.outputs}}
    used = {*by_row, *dict(program.outputs), *(n[1] for n in program.nodes if n[0] == "load")}
    at = {name: writer.load("%struct", layout[name][0], "i64") for name in widths if name in used}
    for name in by_row:
        offset = writer.emit(f"mul i64 %i, {8 * widths[name]}")
        at[name] = writer.emit(f"add i64 {at[name]}, {offset}")
    results = writer.compute(program, lambda name, entry: writer.load(at[name], entry))
    for name, values in results.items():
        fixed = program.constants(name)
        is_copied = np.count_nonzero(fixed == fixed) >= _MANY_CONSTANTS
        if is_copied:
            writer.fill(at[name], fixed)
        for entry, value in enumerate(values):
            if not (is_copied and fixed[entry] == fixed[entry]):
                writer.store(value, at[name], entry)
    code = writer.finish(count_at=layout[by_row[0]][0] + 1)
    code.program = program
    return code
