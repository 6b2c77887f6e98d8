"""Places that a user picks on the map: an area to work in, and a point to count from."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError

Polygon = tuple[Floats, ...]
"""The outer ring and any holes, each (corners, 2) with x first."""


@dataclass(frozen=True, eq=False)
class Area:
    """The union of some polygons. Make one with `from_extent` or `from_geometry`.

    Attributes:
        polygons: Their rings.
        crs: Their coordinate system, as anything that pyproj takes. Longitude comes before latitude.
    """

    polygons: tuple[Polygon, ...]
    crs: Any = "EPSG:4326"

    def __post_init__(self) -> None:
        rings = [ring for polygon in self.polygons for ring in polygon]
        if not rings or not all(np.isfinite(ring).all() for ring in rings):
            raise InputError("The area of interest is empty or not finite. Give an extent or a polygon.")
        if not any(len(ring) > 2 and np.ptp(ring, axis=0).all() for ring in rings):
            raise InputError("The area of interest has no width or no height. Give a larger one.")

    @classmethod
    def from_extent(
        cls, x_min: float, y_min: float, x_max: float, y_max: float, crs: Any = "EPSG:4326"
    ) -> "Area":
        """Return a rectangle."""
        if not (x_min < x_max and y_min < y_max):
            raise InputError(
                f"The extent from {x_min}, {y_min} to {x_max}, {y_max} is empty. "
                "Give the least x and y, then the greatest."
            )
        return cls(
            ((np.array([(x_min, y_min), (x_max, y_min), (x_max, y_max), (x_min, y_max)], float),),), crs
        )

    @classmethod
    def from_geometry(cls, geometry: Any, crs: Any = "EPSG:4326") -> "Area":
        """Return the polygons of a GeoJSON mapping, or of an object with a ``__geo_interface__``."""
        try:
            return cls(tuple(_polygons(getattr(geometry, "__geo_interface__", geometry))), crs)
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The area of interest is not GeoJSON ({error!r}). Give polygons.") from error


def _polygons(item: Mapping[str, Any]) -> Iterator[Polygon]:
    kind = item["type"]
    if kind in ("Polygon", "MultiPolygon"):
        for rings in [item["coordinates"]] if kind == "Polygon" else item["coordinates"]:
            if len(rings):
                yield tuple(np.array(ring, float)[:, [0, 1]] for ring in rings)
    elif kind in ("Feature", "FeatureCollection", "GeometryCollection"):
        parts = [item["geometry"]] if kind == "Feature" else item.get("features", item.get("geometries"))
        for part in filter(None, parts):
            yield from _polygons(part)
    else:
        raise InputError(f"The area of interest holds a {kind}. Give polygons.")


@dataclass(frozen=True)
class ReferencePoint:
    """A place on the map that does not move, and whose height is known.

    Attributes:
        x: Easting or longitude.
        y: Northing or latitude.
        crs: Their coordinate system, as anything that pyproj takes.
        height_m: Its height above the stack's reference surface: 0 on the ground, if the stack has a DEM.
    """

    x: float
    y: float
    crs: Any = "EPSG:4326"
    _: KW_ONLY
    height_m: float = 0.0

    def __post_init__(self) -> None:
        for name in ("x", "y", "height_m"):
            if not (isinstance(value := getattr(self, name), Real) and math.isfinite(value)):
                raise InputError(f"The reference point's {name} is {value!r}. Give a finite number.")
