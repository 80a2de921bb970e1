"""From a model's angles, quaternions and bounds, by name or by position, to a Space."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from estimkit._data.checks import listing
from estimkit._data.rows import Rows
from estimkit._data.space import Space
from estimkit._data.types import Array


def locate(
    argument: str, entries: Any, size: int, names: Sequence[str] | None, ordered: bool = True
) -> Array:
    """The positions of entries that are given by name or by position."""
    if not isinstance(entries, Integral | Iterable):
        raise ValueError(f"{argument} must be a list of names or positions, not {entries!r}.")
    positions = []
    listed: Any = [entries] if isinstance(entries, str | Integral) else entries
    for entry in listed:
        if isinstance(entry, str) and names and entry in names:
            positions.append(names.index(entry))
        elif (
            isinstance(entry, Integral)
            and not isinstance(entry, bool)
            and -size <= int(entry) < size
        ):
            positions.append(int(entry) % size)
        else:
            known = f"one of {listing(names)} or " if names else ""
            raise ValueError(
                f"{argument} has {entry!r}, which is not {known}a position below {size}."
            )
    return np.array(sorted(set(positions)) if ordered else positions, dtype=np.int64)


def quaternion_groups(argument: str, given: Any) -> list[list[Any]]:
    """One group of four may stand alone."""
    groups = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if groups and all(isinstance(each, str | Integral) for each in groups):
        groups = [groups]
    if not all(np.ndim(each) == 1 and len(each) == 4 for each in groups):
        raise ValueError(
            f"{argument} must list the four entries of each quaternion, scalar first, such as "
            f"[[0, 1, 2, 3]], not {given!r}."
        )
    return [list(each) for each in groups]


def make_space(
    kind: str, size: int, names: Sequence[str] | None, angles: Any, groups: Any, bounds: Any = None
) -> Space:
    angles = locate(f"angle_{kind}", angles, size, names)
    turns = [locate(f"quaternion_{kind}", each, size, names, ordered=False) for each in groups]
    ends = _read_bounds(bounds, size, names)
    used = np.concatenate([angles, *turns, list(ends)]).astype(np.int64)
    if len(twice := np.flatnonzero(np.bincount(used) > 1)):
        raise ValueError(
            f"Of the {kind}, {names[twice[0]] if names else int(twice[0])!r} is listed twice. It "
            "can be an angle, a part of one quaternion, or bounded, but only one of those."
        )
    return Space(size, angles, turns, ends)


def _read_bounds(bounds: Any, size: int, names: Sequence[str] | None) -> dict[int, Any]:
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f"state_bounds must be a dict from states to (low, high), not {bounds!r}.")
    found = {}
    for state, given in (bounds or {}).items():
        pair = tuple(given) if isinstance(given, list | tuple | np.ndarray) else ()
        ends = [
            far if end is None else end for end, far in zip(pair, (-np.inf, np.inf), strict=False)
        ]
        if (
            len(pair) != 2
            or not all(isinstance(end, Real) for end in ends)
            or not ends[0] < ends[1]
        ):
            raise ValueError(
                f"state_bounds[{state!r}] must be (low, high), with low below high and None for no "
                f"bound, not {given!r}."
            )
        found[int(locate("state_bounds", state, size, names)[0])] = tuple(map(float, ends))
    return found


def with_quaternions_read(rows: Rows, given: Any) -> Rows:
    """Each measured quaternion as the three channels of its rotation vector.

    So a row has one channel for each row of R, as every mask of missing entries assumes.
    """
    if not (groups := quaternion_groups("quaternion_measurements", given)):
        return rows
    names = rows.channel_names
    space = make_space("measurements", rows.n_channels, names, (), groups)
    if len(zeros := np.flatnonzero((np.abs(rows.z[:, space.turns]).sum(axis=2) == 0).any(axis=1))):
        raise ValueError(
            f"X has a quaternion of zeros at {rows.describe_row(zeros[0])}. Mark a missing one "
            "with NaN."
        )
    return replace(
        rows,
        z=np.ascontiguousarray(space.minus(rows.z, space.origin)),
        channel_names=names and tuple(names[i] for i in space.entries),
        column_names=names,
    )
