"""Finding the loops of fused code that only count, so that they can be printed as `for` loops."""

from typing import Any, NamedTuple

from estimkit._compiler.fuse.code import Block, Exit, If, Load, Store, operands, walk
from estimkit._compiler.fuse.values import Value


class Counted(NamedTuple):
    counter: Value
    start: Any
    test: Value
    step: int


def with_counted_loops(body: list[Any], found: dict[Block, Counted]) -> list[Any]:
    """A copy in which each such loop has lost the statements that count, and is in `found`."""
    blocks: dict[Block, Block] = {}

    def copy(body: list[Any]) -> list[Any]:
        result: list[Any] = []
        for s in body:
            if type(s) is If:
                result.append(If(s.condition, copy(s.then), copy(s.otherwise)))
            elif type(s) is Block:
                block = blocks[s] = Block([], s.is_loop)
                block.body = copy(s.body)
                after = _strip(block, result, found) if s.is_loop else []
                result += [block, *after]
            else:
                result.append(Exit(blocks[s.block]) if type(s) is Exit else s)
        return result

    return copy(body)


def _strip(loop: Block, before: list[Any], found: dict[Block, Counted]) -> list[Any]:
    """The interpreter writes: load the variables; leave unless the test holds; ...; add the step.

    Gives the statements that were run on leaving.
    """
    at = next((i for i, s in enumerate(loop.body) if type(s) is not Load), len(loop.body))
    if len(loop.body) < at + 3:
        return []
    loads, (test, leave, *turn, last) = loop.body[:at], loop.body[at:]
    if not (type(leave) is If and leave.condition is test and test.op == "lt" and not leave.then):
        return []
    if not (type(last) is Store and type(last.value) is Value and last.value.op == "add"):
        return []
    counter, step = last.value.args
    own = next((s for s in loads if s.value is counter and s.place == last.place), None)
    *tail, end = leave.otherwise
    if own is None or type(step) is not int or type(end) is not Exit or end.block is not loop:
        return []
    others = [s for s in loads if s is not own]
    used = {id(x) for s in walk(turn) for x in (s.args if type(s) is Value else operands(s))}
    inner = (found[s] for s in walk(turn) if s in found)
    used.update(id(x) for each in inner for x in (each.start, *each.test.args))
    has_other_exits = any(type(s) is Exit and s.block is loop for s in walk(turn))
    if (
        id(test) in used
        or any(s.value in test.args for s in others)
        or (tail and has_other_exits)
        or any(type(s) is not Store or s.value is counter or not s.place.is_cell for s in tail)
    ):
        return []
    first = next(s for s in reversed(before) if type(s) is Store and s.place == last.place)
    before.remove(first)
    found[loop] = Counted(counter, first.value, test, step)
    loop.body = [*(s for s in others if id(s.value) in used), *turn]
    if id(last.value) not in used:
        loop.body = [s for s in loop.body if s is not last.value]
    after: list[Any] = []
    for store in tail:
        for load in (s for s in others if s.value is store.value):
            again = Value(None, load.value.kind, (), load.value.number)
            after.append(Load(load.place, again))
            store = Store(store.place, again)
        after.append(store)
    return after
