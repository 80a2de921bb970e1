"""A program as a routine, whose inputs and outputs are the fields of a struct, by name."""

from collections.abc import Mapping

from estimkit._compiler.emit.llvm import MachineCode, Writer
from estimkit._compiler.program import Program

Layout = Mapping[str, tuple[int, str]]
STATUS = "return"  # the output that a stage returns; no field can have this name


def compile_rows(program: Program, layout: Layout, by_row: tuple[str, ...]) -> MachineCode:
    """Runs once for each row of the matrices `by_row`, and gives the status 0."""
    writer = Writer(contract=False)
    widths = {**dict(program.inputs), **{name: len(each) for name, each in program.outputs}}
    used = {*by_row, *dict(program.outputs), *(n[1] for n in program.nodes if n[0] == "load")}
    at = {name: writer.load("%struct", layout[name][0], "i64") for name in widths if name in used}
    count = writer.load("%struct", layout[by_row[0]][0] + 1, "i64")
    writer.lines += ["br label %row", "row:", "%i = phi i64 [0, %entry], [%next, %advance]"]
    for name in by_row:
        offset = writer.emit(f"mul i64 %i, {8 * widths[name]}")
        at[name] = writer.emit(f"add i64 {at[name]}, {offset}")
    results = writer.compute(program, lambda name, entry: writer.load(at[name], entry))
    for name, values in results.items():
        for entry, value in enumerate(values):
            writer.store(value, at[name], entry)
    writer.lines += [
        "br label %advance",
        "advance:",
        "%next = add i64 %i, 1",
        f"%more = icmp slt i64 %next, {count}",
        "br i1 %more, label %row, label %done",
        "done:",
        "ret i64 0",
    ]
    code = writer.finish()
    code.program = program
    return code


def compile_stage(program: Program, layout: Layout) -> MachineCode:
    """Runs once, in place, and gives its status. Unchanged entries are not written."""
    writer = Writer(contract=True)
    bases: dict[str, str] = {}

    def place(name: str, entry: int) -> tuple[str, int]:
        word, kind = layout[name]
        if kind == "float":
            return "%struct", word
        if name not in bases:
            bases[name] = writer.load("%struct", word, "i64")
        return bases[name], entry

    results = writer.compute(program, lambda name, entry: writer.load(*place(name, entry)))
    for name, positions in program.outputs:
        for entry, position in enumerate(positions):
            if name != STATUS and program.nodes[position] != ("load", name, entry):
                writer.store(results[name][entry], *place(name, entry))
    status = writer.emit(f"fptosi double {results[STATUS][0]} to i64")
    writer.lines.append(f"ret i64 {status}")
    return writer.finish()
