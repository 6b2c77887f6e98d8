"""Which places lie in an area."""

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.records.arrays import Flags, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.places import Area, Polygon

_PAIRS_AT_ONCE = 1 << 20


class Outline:
    """An area made ready for tests, which are done in its own CRS. Threads may share it."""

    def __init__(self, area: Area) -> None:
        try:
            crs = CRS.from_user_input(area.crs)
            self._transformer = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        except ProjError as error:
            raise InputError(
                f"The CRS of the area of interest, {area.crs!r:.80}, is unknown. Give one like EPSG:4326."
            ) from error
        self._polygons, self._geographic = area.polygons, crs.is_geographic
        self._low = np.array([polygon[0].min(axis=0) for polygon in area.polygons])
        self._high = np.array([polygon[0].max(axis=0) for polygon in area.polygons])
        self._middle_x = (self._low[:, 0].min() + self._high[:, 0].max()) / 2

    def coordinates(self, longitude: Floats, latitude: Floats) -> Floats:
        """Return x and y in the area's CRS, on a new last axis."""
        x, y = project(self._transformer, longitude, latitude)
        if self._geographic:
            x = x - 360 * np.rint((x - self._middle_x) / 360)
        return np.stack([x, y], axis=-1)

    def near(self, low: Floats, high: Floats) -> Flags:
        """Return which polygons have bounds that meet the box between two corners."""
        return np.asarray(np.all((self._low <= high) & (self._high >= low), axis=1))

    def contains(self, longitude: Floats, latitude: Floats) -> Flags:
        """Return which places, (points,), lie in the area."""
        points = self.coordinates(longitude, latitude)
        inside, known = np.zeros(len(points), bool), points[np.isfinite(points).all(axis=1)]
        for index in np.flatnonzero(self.near(known.min(axis=0), known.max(axis=0))) if len(known) else ():
            boxed = np.flatnonzero(
                np.all((points >= self._low[index]) & (points <= self._high[index]), axis=1)
            )
            if len(boxed):
                inside[boxed] |= in_polygon(self._polygons[index], points[boxed])
        return inside


def in_polygon(polygon: Polygon, points: Floats) -> Flags:
    """Return which of some (points, 2) cross the rings an odd number of times on their way east."""
    starts, ends = np.concatenate(polygon), np.concatenate([np.roll(ring, -1, axis=0) for ring in polygon])
    x, y = points.T[:, :, None]
    south, north = np.sort([starts[:, 1], ends[:, 1]], axis=0)
    edges = np.flatnonzero((south < north) & (north >= y.min()) & (south <= y.max()))
    crossings = np.zeros(len(points), int)
    for some in np.array_split(edges, len(edges) * len(points) // _PAIRS_AT_ONCE + 1):
        (x0, y0), (x1, y1) = starts[some].T, ends[some].T
        crossings += np.sum(((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0)), axis=1)
    return np.asarray(crossings % 2 == 1)
