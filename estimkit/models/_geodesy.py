"""Latitude, longitude and height on WGS 84, to metres in a local frame and back."""

from typing import Any

import numpy as np

from estimkit._data.reading.table import as_array, as_numbers
from estimkit._data.types import Array

_A = 6378137.0  # the equatorial radius, in metres
_F = 1 / 298.257223563
_B, _E2 = _A * (1 - _F), _F * (2 - _F)


def geodetic_to_local(points: Any, origin: Any) -> Array:
    """Metres east, north and up from an origin, along the plane that touches the Earth there.

    Parameters
    ----------
    points : array or frame of shape (..., 2) or (..., 3)
        Latitude and longitude in degrees, and perhaps height above the WGS 84 ellipsoid in metres.
        A frame's columns may be in any order if their names start with "lat" and "lon". A point
        with a NaN in it gives NaN, which a filter takes as missing.
    origin : (latitude, longitude) or (latitude, longitude, height)
        Points that have no height are taken to be at the origin's, which is 0 by default.

    Returns
    -------
    array of the same shape
        East, north, and up if there were heights. Distances in the plane fall short of those on
        the ground by 4 mm at 10 km from the origin, and by 4 m at 100 km.

    See Also
    --------
    local_to_geodetic : The inverse.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.models.geodetic_to_local([52.51, 13.38], origin=[52.5, 13.4]).round(1)
    array([-1357.9,  1113. ])
    """
    centre, axes, height = _frame(origin)
    given = _geodetic("points", points)
    heights = given[..., 2] if given.shape[-1] == 3 else height
    return ((_earth_centred(given, heights) - centre) @ axes.T)[..., : given.shape[-1]]


def local_to_geodetic(points: Any, origin: Any) -> Array:
    """Latitude, longitude and height from metres east, north and up: undoes `geodetic_to_local`.

    Points with no up are put at the origin's height, and come back with no height.

    Examples
    --------
    >>> import estimkit as ek
    >>> ek.models.local_to_geodetic([-1357.9, 1113.0], origin=[52.5, 13.4]).round(5)
    array([52.51, 13.38])
    """
    centre, axes, height = _frame(origin)
    local = _coordinates("points", points, "east, north and perhaps up")
    position = centre + local @ axes[: local.shape[-1]]
    if local.shape[-1] == 3:
        return _from_earth_centred(position)
    # Drop from the plane to the ellipsoid of that height, nearly, and then by Newton's method.
    radii = np.array([_A, _A, _B]) + height
    p, up = position / radii, axes[2] / radii
    square = (p @ up) ** 2 - (up @ up) * ((p * p).sum(axis=-1) - 1)
    if (square < 0).any():
        raise ValueError("points are further from the origin than the Earth's edge. Give metres.")
    position = position + ((np.sqrt(square) - p @ up) / (up @ up))[..., None] * axes[2]
    for _ in range(2):
        found = _from_earth_centred(position)
        slope = _normal(found) @ axes[2]
        position = position - ((found[..., 2] - height) / slope)[..., None] * axes[2]
    return _from_earth_centred(position)[..., :2]


def _coordinates(name: str, value: Any, meaning: str) -> Array:
    array = as_array(name, value)
    if array.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"{name} has shape {array.shape}, but its last axis must be {meaning}.")
    array = as_numbers(name, array.ravel()).reshape(array.shape)
    if np.isinf(array).any():
        raise ValueError(f"{name} is infinite. Mark a missing point with NaN.")
    return array


def _geodetic(name: str, value: Any) -> Array:
    array = _coordinates(name, value, "latitude, longitude and perhaps height")
    labels = getattr(value, "columns", None)
    labels = value.keys() if labels is None and hasattr(value, "keys") else labels
    starts = (
        [] if labels is None else [str(each).lower()[:3].replace("lng", "lon") for each in labels]
    )
    if "lat" in starts and "lon" in starts:
        array = array[..., np.argsort([{"lat": 0, "lon": 1}.get(each, 2) for each in starts])]
    for column, limit, word in ((0, 90, "latitude"), (1, 360, "longitude")):
        if (wrong := np.abs(array[..., column]) > limit).any():
            raise ValueError(
                f"{name} has a {word} of {array[..., column][wrong][0]:g}. Give degrees, with the "
                "latitude first."
            )
    return array


def _frame(origin: Any) -> tuple[Array, Array, float]:
    """The origin from the Earth's centre, its east, north and up as rows, and its height."""
    point = _geodetic("origin", origin)
    if point.ndim != 1 or np.isnan(point).any():
        raise ValueError(f"origin must be one point with nothing missing, not {origin!r}.")
    height, longitude = float(point[2:].sum()), np.radians(point[1])
    east, up = np.array([-np.sin(longitude), np.cos(longitude), 0.0]), _normal(point)
    return _earth_centred(point, height), np.array([east, np.cross(up, east), up]), height


def _normal(points: Array) -> Array:
    lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _earth_centred(points: Array, heights: Any) -> Array:
    normal = _normal(points)
    radius = _A / np.sqrt(1 - _E2 * normal[..., 2:] ** 2)
    return normal * (radius * [1, 1, 1 - _E2] + np.asarray(heights)[..., None])


def _from_earth_centred(position: Array) -> Array:
    """Bowring's iteration on the reduced latitude. Three rounds reach rounding error."""
    x, y, z = np.moveaxis(position, -1, 0)
    p = np.hypot(x, y)
    lat = np.arctan2(z, p * (1 - _E2))
    for _ in range(3):
        reduced = np.arctan2((1 - _F) * np.sin(lat), np.cos(lat))
        lat = np.arctan2(
            z + _E2 / (1 - _E2) * _B * np.sin(reduced) ** 3, p - _E2 * _A * np.cos(reduced) ** 3
        )
    height = p * np.cos(lat) + z * np.sin(lat) - _A * np.sqrt(1 - _E2 * np.sin(lat) ** 2)
    return np.stack([np.degrees(lat), np.degrees(np.arctan2(y, x)), height], axis=-1)
