"""Quaternions, scalar first, that turn the body's axes into the world's.

Each function takes one, or an array with them along its last axis, and compiles inside a model.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from estimkit._data.types import Array


def _parts(name: str, value: ArrayLike, size: int) -> Any:
    array = np.asanyarray(value)
    if array.shape[-1:] != (size,):
        raise ValueError(f"{name} must have {size} entries in its last axis, not {array.shape}.")
    return array if array.ndim == 1 else np.moveaxis(array, -1, 0)


def _joined(parts: Sequence[Any]) -> Array:
    if all(np.ndim(part) == 0 for part in parts):
        return np.array(parts)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def product(a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """Of two quaternions that are given entry by entry."""
    return (
        a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3],
        a[0] * b[1] + a[1] * b[0] + a[2] * b[3] - a[3] * b[2],
        a[0] * b[2] - a[1] * b[3] + a[2] * b[0] + a[3] * b[1],
        a[0] * b[3] + a[1] * b[2] - a[2] * b[1] + a[3] * b[0],
    )


def quaternion_multiply(p: ArrayLike, q: ArrayLike) -> Array:
    """The product p ⊗ q: the attitude p, turned further by q about the body's own axes.

    Examples
    --------
    >>> from estimkit.models import quaternion_multiply
    >>> quaternion_multiply([0, 1, 0, 0], [0, 0, 1, 0])
    array([0, 0, 0, 1])
    """
    return _joined(product(_parts("p", p, 4), _parts("q", q, 4)))


def quaternion_conjugate(q: ArrayLike) -> Array:
    """The opposite turn, from the world's axes to the body's."""
    w, x, y, z = _parts("q", q, 4)
    return _joined([w, -x, -y, -z])


def quaternion_rotate(q: ArrayLike, vector: ArrayLike) -> Array:
    """A vector in the body's axes, as the world sees it. `q` has unit length."""
    w, x, y, z = _parts("q", q, 4)
    a, b, c = _parts("vector", vector, 3)
    i, j, k = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return _joined(
        [a + w * i + y * k - z * j, b + w * j + z * i - x * k, c + w * k + x * j - y * i]
    )


def quaternion_from_rotvec(rotvec: ArrayLike) -> Array:
    """The turn about this vector by its length in radians, such as a gyro's rate times dt."""
    x, y, z = _parts("rotvec", rotvec, 3)
    half = np.sqrt(x * x + y * y + z * z) / 2
    share = np.sinc(half / np.pi) / 2
    return _joined([np.cos(half), share * x, share * y, share * z])


def quaternion_to_rotvec(q: ArrayLike) -> Array:
    """The axis of a turn, times its angle of at most π. q and -q give the same."""
    w, x, y, z = _parts("q", q, 4)
    sine, sign = np.sqrt(x * x + y * y + z * z), 1.0 - 2.0 * (w < 0)
    tiny = sine <= 1e-9 * abs(w)
    gain = 2 * sign * (np.arctan2(sine, abs(w)) * (1.0 - tiny) + tiny) / (sine + tiny * abs(w))
    return _joined([gain * x, gain * y, gain * z])


def quaternion_to_rotation(q: ArrayLike) -> Rotation:
    """As SciPy's `Rotation`, which gives matrices and Euler angles."""
    return Rotation.from_quat(_joined(list(_parts("q", q, 4)))[..., [1, 2, 3, 0]])


def quaternion_from_rotation(rotation: Rotation) -> Array:
    """From SciPy's `Rotation`."""
    if not isinstance(rotation, Rotation):
        raise ValueError(f"rotation must be SciPy's Rotation, not {type(rotation).__name__}.")
    return rotation.as_quat()[..., [3, 0, 1, 2]]
