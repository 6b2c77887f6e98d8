"""The WGS 84 ellipsoid. Earth-fixed (ECEF) vectors have their three components on the first axis."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyproj import Transformer

from tomosar_plugin.records.arrays import Floats

MEAN_RADIUS_M = 6_371_000.0
_AXES_M = np.array([6_378_137.0, 6_378_137.0, 6_356_752.314245])


@cache
def _cartesian() -> Transformer:
    return Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


def project(transformer: Transformer, *coordinates: ArrayLike, inverse: bool = False) -> Floats:
    """Transform coordinates of any shapes that broadcast, stacked on a new first axis. NaN on failure."""
    arrays = np.broadcast_arrays(*(np.asarray(axis, float) for axis in coordinates))
    flat: list[Any] = [axis.item() if axis.size == 1 else axis.ravel() for axis in arrays]
    transform: Any = transformer.transform
    result = np.array(transform(*flat, direction="INVERSE" if inverse else "FORWARD"))
    result[~np.isfinite(result)] = np.nan
    return result.reshape(len(arrays), *arrays[0].shape)


def to_ecef(longitude: ArrayLike, latitude: ArrayLike, height_m: ArrayLike) -> Floats:
    """Return the Earth-fixed position of degrees and an ellipsoidal height."""
    return project(_cartesian(), longitude, latitude, height_m)


def to_geodetic(point_ecef: Floats) -> Floats:
    """Return longitude and latitude in degrees, and ellipsoidal height, on the first axis."""
    return project(_cartesian(), *point_ecef, inverse=True)


def upward(point_ecef: Floats) -> Floats:
    """Return the ellipsoid's unit normal at points near the ground, within a few microradians."""
    return unit((point_ecef.T / _AXES_M**2).T)


def radius_below(point_ecef: Floats) -> Floats:
    """Return the distance from the Earth's centre to the ellipsoid, towards each point."""
    return length(point_ecef) / length((point_ecef.T / _AXES_M).T)


def dot(first: Floats, second: Floats) -> Floats:
    """Return the scalar products of vectors."""
    return np.asarray(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


def length(vector: Floats) -> Floats:
    """Return the lengths of vectors."""
    return np.asarray(np.sqrt(dot(vector, vector)))


def unit(vector: Floats) -> Floats:
    """Return vectors scaled to length 1."""
    return vector / length(vector)


def local_axes(degrees: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the Earth-fixed unit vectors east, north and up at longitudes and latitudes, (2, points)."""
    longitude, latitude = np.radians(degrees)
    east = np.array([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)])
    up = np.array([np.cos(latitude) * east[1], -np.cos(latitude) * east[0], np.sin(latitude)])
    return east, np.cross(up, east, axis=0), up
