"""SciPy's `Rotation`, on recording scalars. Quaternions are (x, y, z, w), with SciPy's signs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from estimkit._compiler.operations import repeat
from estimkit._compiler.trace.arrays import Composite, as_array, each, is_known, plain
from estimkit._compiler.trace.graph import Scalar, Untraceable, apply, opaque, require, select


def _rowwise(function: Callable[..., Any], rows: Any, width: int) -> Any:
    """A function of `width` scalars, over the last axis."""
    rows = plain(rows)
    if rows.shape[-1:] != (width,):
        raise ValueError(f"a rotation needs {width} numbers here")
    return as_array(
        function(*rows) if rows.ndim == 1 else [_rowwise(function, r, width) for r in rows]
    )


def _unit(*q: Any) -> Any:
    length = apply("sqrt", sum(a * a for a in q))
    require(opaque(length) > 0.0)
    inverse = 1.0 / length
    return [a * inverse for a in q]


def _product(p: Any, q: Any) -> Any:
    def one(a: Any, b: Any, c: Any, d: Any, x: Any, y: Any, z: Any, w: Any) -> Any:
        return [
            d * x + a * w + b * z - c * y,
            d * y + b * w + c * x - a * z,
            d * z + c * w + a * y - b * x,
            d * w - a * x - b * y - c * z,
        ]

    return _rowwise(one, np.concatenate(np.broadcast_arrays(plain(p), plain(q)), axis=-1), 8)


def _canonical(*q: Any) -> Any:
    """With the first of w, x, y and z that is not zero positive."""
    first: Any = 0.0
    for entry in map(opaque, (q[2], q[1], q[0], q[3])):
        first = select(entry == 0.0, first, entry)
    return [select(first < 0.0, -a, a) for a in q]


def _from_rotvec(*v: Any) -> Any:
    square = sum(a * a for a in v)
    small, angle = opaque(square) < 1e-6, apply("sqrt", square)
    ratio = apply("div", apply("sin", angle * 0.5), angle)
    scale = select(small, 1 / 2 - square * (1 / 48 - square * (1 / 3840)), ratio)
    w = select(small, 1 - square * (1 / 8 - square * (1 / 384)), apply("cos", angle * 0.5))
    return [*(a * scale for a in v), w]


def _as_rotvec(*q: Any) -> Any:
    *v, w = _canonical(*q)
    square = sum(a * a for a in v)
    sine = apply("sqrt", square)
    ratio = apply("div", 2 * apply("atan2", sine, w), sine)
    scale = select(opaque(square) < 1e-6, 2 + square * (1 / 3 + square * (3 / 20)), ratio)
    return [a * scale for a in v]


def _as_matrix(x: Any, y: Any, z: Any, w: Any) -> Any:
    return [
        [w * w + x * x - y * y - z * z, 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), w * w - x * x + y * y - z * z, 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), w * w - x * x - y * y + z * z],
    ]


@functools.cache
def _scipy_orthogonalizes() -> bool:
    """Newer releases first find the nearest rotation, so a matrix's scale does not matter."""
    from scipy.spatial.transform import Rotation

    matrix = Rotation.from_rotvec([0.0, 0.0, 1.0]).as_matrix()
    return bool(abs(Rotation.from_matrix(2 * matrix).magnitude() - 1) < 1e-9)


def _nearest_rotation(M: Any) -> Any:
    """Newton's iteration for the polar factor."""

    def cofactors(A: Any) -> Any:
        return as_array([np.cross(A[i - 2], A[i - 1]) for i in range(3)])

    def turn(state: list[Any]) -> list[Any]:
        A = as_array(state[1:]).reshape(3, 3)
        C = cofactors(A)
        step = C * (0.5 / (A[0] @ C[0])) - 0.5 * A
        return [opaque((step * step).sum()) > 1e-16, *(A + step).flat]

    require(opaque(M[0] @ cofactors(M)[0]) > 0.0)
    graph = next(entry.graph for entry in M.flat if type(entry) is Scalar)
    return as_array(repeat(graph, turn, [1.0, *M.flat])[1:]).reshape(3, 3)


def _from_matrix(*entries: Any) -> Any:
    """Four formulas, of which the one with the largest pivot is taken."""
    M = as_array(entries).reshape(3, 3)
    if _scipy_orthogonalizes() and not is_known(M):
        M = _nearest_rotation(M)
    trace = M[0, 0] + M[1, 1] + M[2, 2]
    q: list[Any] = [M[2, 1] - M[1, 2], M[0, 2] - M[2, 0], M[1, 0] - M[0, 1], 1 + trace]
    best, twist = opaque(trace), q[:3]
    for i in (2, 1, 0):
        other = [1 - trace + 2 * M[i, i] if j == i else M[i, j] + M[j, i] for j in range(3)]
        better = opaque(M[i, i]) >= best
        q = [select(better, a, b) for a, b in zip([*other, twist[i]], q, strict=True)]
        best = select(better, opaque(M[i, i]), best)
    return _unit(*q)


def _axes(seq: str) -> tuple[list[int], bool]:
    """The axes, and whether they turn with the body."""
    axes = [("XYZ" if seq.isupper() else "xyz").index(letter) for letter in seq]
    if not 0 < len(axes) < 4 or 0 in np.diff(axes):
        raise ValueError(f"{seq!r} is not a sequence of axes")
    return axes, seq.isupper()


def _as_euler(seq: str, *q: Any) -> Any:
    """By the half-sum and the half-difference of the outer angles."""
    axes, intrinsic = _axes(seq)
    i, j, last = axes[::-1] if intrinsic else axes
    k = 3 - i - j
    sign = 1.0 if (j - i) % 3 == 1 else -1.0
    a, b, c, d = q[3], q[i], q[j], sign * q[k]
    if last != i:
        a, b, c, d = a - c, b + d, c + a, d - b
    middle = 2 * apply("atan2", apply("sqrt", c * c + d * d), apply("sqrt", a * a + b * b))
    mean, half = apply("atan2", b, a), apply("atan2", d, c)
    # In gimbal lock only one of those is defined, and the last angle is taken to be zero.
    flip = 1.0 if intrinsic else -1.0
    mean, half = (
        select(opaque(middle) >= math.pi - 1e-7, flip * half, mean),
        select(opaque(middle) <= 1e-7, flip * mean, half),
    )
    angles = [mean - half, middle, mean + half]
    if last != i:
        angles[1:] = middle - math.pi / 2, sign * angles[2]
    turns = [(opaque(x) > math.pi) * 1.0 - (opaque(x) < -math.pi) * 1.0 for x in angles]
    return [x - 2 * math.pi * n for x, n in zip(angles, turns, strict=True)][
        :: -1 if intrinsic else 1
    ]


class Rotation(Composite):
    """One rotation, or a stack of them."""

    def __init__(self, quat: Any, *, scalar_first: bool = False) -> None:
        quat = np.roll(plain(quat), -1, axis=-1) if scalar_first else quat
        self._quat = _rowwise(_unit, quat, 4)

    @classmethod
    def _of(cls, unit: Any) -> Rotation:
        rotation = cls.__new__(cls)
        rotation._quat = as_array(unit)
        return rotation

    @classmethod
    def from_quat(cls, quat: Any, *, scalar_first: bool = False) -> Rotation:
        return cls(quat, scalar_first=scalar_first)

    @classmethod
    def from_rotvec(cls, rotvec: Any, degrees: bool = False) -> Rotation:
        rotvec = np.radians(as_array(rotvec)) if degrees else rotvec
        return cls._of(_rowwise(_from_rotvec, rotvec, 3))

    @classmethod
    def from_matrix(cls, matrix: Any) -> Rotation:
        return cls._of(_rowwise(_from_matrix, plain(matrix).reshape(*np.shape(matrix)[:-2], -1), 9))

    @classmethod
    def from_mrp(cls, mrp: Any) -> Rotation:
        def one(*p: Any) -> Any:
            square = sum(a * a for a in p)
            return [a / (1 + square) for a in (*(2 * a for a in p), 1 - square)]

        return cls._of(_rowwise(one, mrp, 3))

    @classmethod
    def from_euler(cls, seq: str, angles: Any, degrees: bool = False) -> Rotation:
        from scipy.spatial.transform import Rotation as Real

        axes, intrinsic = _axes(seq)
        shape = Real.from_euler(seq, np.zeros(np.shape(angles))).as_quat().shape
        halves = as_array(angles).reshape(*shape[:-1], len(axes)) * (
            math.pi / 360 if degrees else 0.5
        )
        quat = plain([0.0, 0.0, 0.0, 1.0])
        for k, axis in enumerate(axes):
            turn = as_array(np.zeros(shape))
            turn[..., axis], turn[..., 3] = np.sin(halves[..., k]), np.cos(halves[..., k])
            quat = _product(quat, turn) if intrinsic else _product(turn, quat)
        return cls._of(quat)

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        quat = _rowwise(_canonical, self._quat, 4) if canonical else self._quat.copy()
        return np.roll(quat, 1, axis=-1) if scalar_first else quat

    def as_matrix(self) -> Any:
        return _rowwise(_as_matrix, self._quat, 4)

    def as_rotvec(self, degrees: bool = False) -> Any:
        return _rowwise(_as_rotvec, self._quat, 4) * (180 / math.pi if degrees else 1.0)

    def as_euler(self, seq: str, degrees: bool = False) -> Any:
        angles = _rowwise(functools.partial(_as_euler, seq), self._quat, 4)
        return angles * (180 / math.pi if degrees else 1.0)

    def as_mrp(self) -> Any:
        w = self._quat[..., 3:]
        sign = np.where(each(opaque, w) < 0, -1.0, 1.0)
        return sign * self._quat[..., :3] / (1 + sign * w)

    def magnitude(self) -> Any:
        return 2 * np.arctan2(np.linalg.norm(self._quat[..., :3], axis=-1), abs(self._quat[..., 3]))

    def inv(self) -> Rotation:
        return self._of(self._quat * _inverse_signs())

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        matrix = self.as_matrix().swapaxes(-1, -2) if inverse else self.as_matrix()
        if np.shape(vectors)[-1:] != (3,):
            raise ValueError("a rotation applies to vectors of three numbers")
        return (matrix * as_array(vectors)[..., None, :]).sum(axis=-1)

    def __mul__(self, other: Any) -> Rotation:
        return self._of(_product(self._quat, other.as_quat()))

    def __pow__(self, n: Any) -> Rotation:
        if is_known(n) and n in (1, -1):
            return self if n == 1 else self.inv()
        return self.from_rotvec(n * self.as_rotvec())

    @property
    def single(self) -> bool:
        return self._quat.ndim == 1

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if self.single:
            raise TypeError("a single rotation has no length")
        return len(self._quat)

    def __getitem__(self, key: Any) -> Rotation:
        len(self)
        return self._of(self._quat[key])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Untraceable(f"it calls Rotation.{name}, which has no compiled form")


@functools.cache
def _inverse_signs() -> Any:
    """Both signs give the same rotation, and releases of SciPy differ."""
    from scipy.spatial.transform import Rotation as Real

    return np.sign(Real.from_quat([1.0, 1.0, 1.0, 1.0]).inv().as_quat())


def _on_constant(name: str) -> Callable[..., Any]:
    return lambda self, *args, **options: getattr(Rotation._of(self.as_quat()), name)(
        *args, **options
    )


_NAME = "scipy.spatial.Rotation"
FORMS: dict[str, Callable[..., Any]] = {
    _NAME: Rotation,
    **{f"{_NAME}.{name}": getattr(Rotation, name) for name in vars(Rotation) if "from_" in name},
    **{f"{_NAME}.{name}": _on_constant(name) for name in ("apply", "__mul__", "__pow__")},
    f"{_NAME}.__getitem__": _on_constant("__getitem__"),
}
PARTS: dict[str, Callable[[Any], Any]] = {_NAME: lambda self: self.as_quat()}
