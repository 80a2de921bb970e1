"""Which parts of fused code may differ from lane to lane. All others are done once, as scalars."""

from __future__ import annotations

from typing import Any

from estimkit._compiler.fuse.code import Block, Exit, If, Load, Place, Store
from estimkit._compiler.fuse.values import Value


class Variation:
    """Follows the cells that differ at the start through all that the code does.

    Attributes
    ----------
    cells : a bit for each cell that may differ.
    values : those that may differ.
    parted : the blocks that some lanes may leave before others.
    """

    def __init__(self, body: list[Any], cells: int) -> None:
        self.cells = cells
        self.values: set[Value] = set()
        self.parted: set[Block] = set()
        before = (0, 0, 0)
        while before != (found := (self.cells, len(self.values), len(self.parted))):
            before = found
            self._follow(body, 0, {})

    def __contains__(self, x: Any) -> bool:
        return type(x) is Value and x in self.values

    def has_own_address(self, place: Place) -> bool:
        return place.buffer.pointer in self or place.position in self

    def _follow(self, body: list[Any], depth: int, depths: dict[Block, int]) -> set[Block]:
        """`depth` counts what may have switched lanes off. Gives the open blocks that are left."""
        left: set[Block] = set()
        outer = depth
        for s in body:
            if type(s) is Value:
                if any(each in self for each in s.args):
                    self.values.add(s)
            elif type(s) is Load:
                place = s.place
                if self._reaches_variation(place) or (depth and not place.is_cell):
                    self.values.add(s.value)
                    self.cells |= place.cells
            elif type(s) is Store:
                if depth or s.value in self or self._reaches_variation(s.place):
                    self.cells |= s.place.cells
            elif type(s) is If:
                for side in (s.then, s.otherwise):
                    left |= self._follow(side, depth + (s.condition in self), depths)
            elif type(s) is Block:
                inner = depth + (s.is_loop and s in self.parted)
                left |= self._follow(s.body, inner, {**depths, s: depth}) - {s}
            elif type(s) is Exit:
                left.add(s.block)
                if depth > depths[s.block]:
                    self.parted.add(s.block)
            if left and not left.isdisjoint(self.parted):
                depth = outer + 1
        return left

    def _reaches_variation(self, place: Place) -> bool:
        return bool(self.cells & place.cells) or self.has_own_address(place)
