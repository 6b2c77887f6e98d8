"""Geometry of images in radar coordinates, from each pixel's longitude and latitude."""

import numpy as np

from tomosar_plugin.geometry.earth import dot, length, to_ecef, to_geodetic, unit
from tomosar_plugin.geometry.flight_arc import local_axes
from tomosar_plugin.geometry.range_circle import RangeCircles
from tomosar_plugin.geometry.surface_view import BandOpener, PixelValues, SurfaceView
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_geometry import PixelGeometry

_LATTICE_SIDE = 17


class PixelView(SurfaceView):
    """The line of sight comes from the geometry's bands, and what they leave open from its viewing.

    Attributes:
        centre: Longitude and latitude of the images' middle, (2, 1).
        steps_ecef: The mean step on the ground from row to row, and from column to column, (3, 2).
    """

    def __init__(self, geometry: PixelGeometry, shape: tuple[int, int], open_values: BandOpener) -> None:
        self._longitude, self._latitude = open_values(geometry.longitude), open_values(geometry.latitude)
        self._last = np.array(shape)[:, None] - 1
        self._incidence, self._range, self._azimuth = (
            band and open_values(band)
            for band in (geometry.incidence, geometry.slant_range, geometry.azimuth)
        )
        self.centre, self.steps_ecef = self._survey(geometry)
        super().__init__(geometry, self.centre, open_values)

    def ground(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points). Between pixel centres they run linearly."""
        places = np.array([rows, columns], float)
        nearest = np.clip(np.rint(places), 0, self._last)
        centres = self._degrees(nearest)
        degrees = centres.copy()
        for axis, offsets in enumerate(places - nearest):
            if offsets.any():
                beside, step = nearest.copy(), np.where(offsets < 0, -1, 1)
                step[(nearest[axis] + step < 0) | (nearest[axis] + step > self._last[axis])] *= -1
                beside[axis] += step
                change = (self._degrees(np.clip(beside, 0, self._last)) - centres + 180) % 360 - 180
                degrees += np.nan_to_num(change) * offsets * step
        return degrees

    def _degrees(self, pixels: Floats) -> Floats:
        """Processors fill pixels that they could not place with zero in both bands."""
        longitude, latitude = self._longitude(*pixels), self._latitude(*pixels)
        placed = (abs(longitude) <= 360) & (abs(latitude) <= 90) & ((longitude != 0) | (latitude != 0))
        return np.where(placed, [longitude, latitude], np.nan)

    def _survey(self, geometry: PixelGeometry) -> tuple[Floats, Floats]:
        """Return `centre` and `steps_ecef`. A plane through a lattice bridges voids and rounding."""
        axes = [np.rint(np.linspace(0, last, _LATTICE_SIDE)) for last in self._last[:, 0]]
        pixels = np.array(np.meshgrid(*axes)).reshape(2, -1)
        longitude, latitude = self._degrees(pixels)
        placed = np.isfinite(longitude)
        terms = np.c_[np.ones(placed.sum()), (pixels - self._last / 2).T[placed]]
        if len(terms) < 3:
            raise InputError(
                f"{geometry.longitude.path} and {geometry.latitude.path} hold no longitudes and latitudes. "
                "Give rasters of degrees on WGS 84."
            )
        points_ecef = to_ecef(longitude[placed], latitude[placed], geometry.height_m)
        plane = np.linalg.lstsq(terms, points_ecef.T, rcond=None)[0].T
        middle = self.ground(self._last[0] / 2, self._last[1] / 2, np.zeros(1))
        return middle if np.isfinite(middle).all() else to_geodetic(plane[:, :1])[:2], plane[:, 1:]

    def _sight(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[Floats, RangeCircles]:
        point_ecef, circles = super()._sight(rows, columns, surface_m)
        if not (self._incidence or self._range or self._azimuth):
            return point_ecef, circles

        def positive(band: PixelValues) -> Floats:
            values = band(rows, columns)
            return np.where(values > 0, values, np.nan)

        east, north, up = local_axes(to_geodetic(point_ecef)[:2])
        sight = unit(circles.sensor_ecef - point_ecef)
        cosine = np.cos(np.radians(positive(self._incidence))) if self._incidence else dot(sight, up)
        if self._azimuth:
            azimuth = np.radians(self._azimuth(rows, columns))
            level = np.cos(azimuth) * north - np.sin(azimuth) * east
        else:
            level = unit(sight - dot(sight, up) * up)
        range_m = positive(self._range) if self._range else length(circles.sensor_ecef - point_ecef)
        sensor_ecef = point_ecef + range_m * (cosine * up + np.sqrt(1 - cosine**2) * level)
        return point_ecef, self._arc.circles_from(sensor_ecef, point_ecef)
