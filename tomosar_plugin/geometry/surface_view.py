"""Geometry of flattened images whose pixels have a known place on the ground, but no orbits."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.geometry.earth import (
    MEAN_RADIUS_M,
    dot,
    length,
    local_axes,
    project,
    to_ecef,
    to_geodetic,
    unit,
)
from tomosar_plugin.geometry.range_circle import RangeCircles
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import Transform
from tomosar_plugin.records.stack_geometry import MapGeometry, PixelGeometry, Viewing
from tomosar_plugin.records.stack_sources import Band

PixelValues = Callable[[Floats, Floats], Floats]
"""Takes rows and columns, each (points,), and returns a band's nearest values, NaN where it has none."""

BandOpener = Callable[[Band], PixelValues]

_LATTICE_SIDE = 17

_ORBITAL_RANGE_M = 150e3
"""From this slant range on, the sensor is a satellite."""


class SurfaceView(ABC):
    """Rows, columns and ellipsoidal heights are (points,).

    Args:
        geometry: The description.
        centre: Longitude and latitude, (2, 1), of the point that its viewing describes.
        open_values: Opens its bands.
    """

    def __init__(
        self, geometry: MapGeometry | PixelGeometry, centre: Floats, open_values: BandOpener
    ) -> None:
        self._arc = FlightArc(geometry.viewing, centre, geometry.height_m)
        self._wavenumber = 4 * np.pi / geometry.viewing.wavelength_m
        self._baselines_m = np.array(geometry.baselines_m)
        self._kz = [band and open_values(band) for band in geometry.kz]
        self._kz_factor = geometry.kz_factor or 1.0

    @abstractmethod
    def ground(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), which do not depend on the surface."""

    def circles(self, rows: Floats, columns: Floats, surface_m: Floats) -> RangeCircles:
        """Return the range circles through the pixels on the surface that they were geocoded to."""
        return self._points_and_circles(rows, columns, surface_m)[1]

    def phase_and_kz(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[None, Floats]:
        r"""Return no phase, as the images are flattened, and kz as (points, images), NaN in whole pixels.

        Unless bands hold it, kz follows from the perpendicular baseline :math:`b_n`, and from the pixel's
        slant range :math:`R` and incidence angle :math:`\theta`:

        .. math:: k_{z,n} = \frac{4 \pi b_n}{\lambda R \sin\theta}
        """
        if not self._kz:
            return None, np.outer(self._kz_per_baseline(rows, columns, surface_m), self._baselines_m)
        kz = np.array([band(rows, columns) if band else np.zeros(len(rows)) for band in self._kz]).T
        unplaced = np.isnan(self.ground(rows, columns, surface_m)[0])
        kz[unplaced | ~np.isfinite(kz).all(axis=1) | (kz == kz[:, :1]).all(axis=1)] = np.nan
        return None, kz * self._kz_factor

    def baselines_m(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return perpendicular baselines, (points, images): those given, or those that kz implies."""
        if not self._kz:
            return np.tile(self._baselines_m, (len(rows), 1))
        kz = self.phase_and_kz(rows, columns, surface_m)[1]
        return kz / self._kz_per_baseline(rows, columns, surface_m)[:, None]

    def _kz_per_baseline(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        point_ecef, circles = self._points_and_circles(rows, columns, surface_m)
        return np.asarray(self._wavenumber / (circles.range_m * circles.incidence_sine(point_ecef)))

    def _points_and_circles(
        self, rows: Floats, columns: Floats, surface_m: Floats
    ) -> tuple[Floats, RangeCircles]:
        """Return the pixels' Earth-fixed points, and the range circles through them."""
        longitude, latitude = self.ground(rows, columns, surface_m)
        point_ecef = to_ecef(longitude, latitude, surface_m)
        return point_ecef, self._arc.circles(point_ecef)


@lru_cache
def _to_degrees(crs_wkt: str) -> tuple[Transformer, bool]:
    """Return the way from a CRS to WGS 84, which is slow to find, and whether the CRS is geographic."""
    crs = CRS(crs_wkt)
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return Transformer.from_crs(crs, "EPSG:4326", always_xy=True), crs.is_geographic


class MapGrid:
    """Converts between a raster's pixels, whose centres are whole numbers, and WGS 84 degrees."""

    def __init__(self, crs_wkt: str, transform: Transform) -> None:
        self._to_degrees, self._geographic = _to_degrees(crs_wkt)
        self._transform = transform

    def coordinates(self, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Return x and y in the raster's own CRS."""
        left, x_column, x_row, top, y_column, y_row = self._transform
        rows, columns = rows + 0.5, columns + 0.5
        return left + x_column * columns + x_row * rows, top + y_column * columns + y_row * rows

    def degrees(self, rows: Floats, columns: Floats) -> Floats:
        """Return longitude and latitude on the first axis."""
        return project(self._to_degrees, *self.coordinates(rows, columns))

    def pixels(self, longitude: Floats, latitude: Floats, raster_columns: int) -> Floats:
        """Return rows and columns on the first axis, with longitudes wrapped around the raster's middle."""
        x, y = project(self._to_degrees, longitude, latitude, inverse=True)
        return self._pixels(x, y, raster_columns)

    def pixels_of(self, other: "MapGrid", rows: Floats, columns: Floats, raster_columns: int) -> Floats:
        """Do as `pixels` does for another grid's pixels. Within one CRS, nothing need be projected."""
        if other._to_degrees is self._to_degrees:
            return self._pixels(*other.coordinates(rows, columns), raster_columns)
        longitude, latitude = other.degrees(rows, columns)
        return self.pixels(longitude, latitude, raster_columns)

    def _pixels(self, x: Floats, y: Floats, raster_columns: int) -> Floats:
        left, x_column, x_row, top, y_column, y_row = self._transform
        x, y = x - left, y - top
        if self._geographic:
            x = x - 360 * np.rint((x - x_column * raster_columns / 2) / 360)
        area = x_column * y_row - x_row * y_column
        return np.asarray(np.array([x_column * y - y_column * x, y_row * x - x_row * y]) / area - 0.5)


class MapView(SurfaceView):
    """Each pixel lies where its `grid` puts it."""

    def __init__(self, geometry: MapGeometry, shape: tuple[int, int], open_values: BandOpener) -> None:
        self.grid = MapGrid(geometry.crs_wkt, geometry.transform)
        middle = (np.array(shape)[:, None] - 1) / 2
        super().__init__(geometry, self.grid.degrees(*middle), open_values)

    def ground(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), which do not depend on the surface."""
        return self.grid.degrees(rows, columns)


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

    def _points_and_circles(
        self, rows: Floats, columns: Floats, surface_m: Floats
    ) -> tuple[Floats, RangeCircles]:
        point_ecef, circles = super()._points_and_circles(rows, columns, surface_m)
        if not (self._incidence or self._range or self._azimuth):
            return point_ecef, circles

        def positive(band: PixelValues) -> Floats:
            values = band(rows, columns)
            return np.where(values > 0, values, np.nan)

        east, north, up = local_axes(to_geodetic(point_ecef)[:2])
        line_of_sight = unit(circles.sensor_ecef - point_ecef)
        cosine = np.cos(np.radians(positive(self._incidence))) if self._incidence else dot(line_of_sight, up)
        if self._azimuth:
            azimuth = np.radians(self._azimuth(rows, columns))
            level = np.cos(azimuth) * north - np.sin(azimuth) * east
        else:
            level = unit(line_of_sight - dot(line_of_sight, up) * up)
        range_m = positive(self._range) if self._range else length(circles.sensor_ecef - point_ecef)
        sensor_ecef = point_ecef + range_m * (cosine * up + np.sqrt(1 - cosine**2) * level)
        return point_ecef, self._arc.circles_from(sensor_ecef, point_ecef)


class FlightArc:
    """An arc around the Earth, placed so that it sees a point as `viewing` states.

    An aircraft flies level. A satellite circles the Earth's centre, so it climbs or sinks by up to 0.19
    degrees against the ellipsoid, which tilts the range circles by about a metre in 100 m of height.

    Args:
        viewing: The view of the point.
        degrees: Its longitude and latitude, (2, 1).
        height_m: Its ellipsoidal height.
    """

    def __init__(self, viewing: Viewing, degrees: Floats, height_m: float) -> None:
        self._look_side = viewing.look_side
        east, north, up = local_axes(degrees)
        heading, incidence = np.radians([viewing.heading_deg, viewing.incidence_deg])
        forward = np.sin(heading) * east + np.cos(heading) * north
        away = np.cross(forward, up, axis=0) * (1 if viewing.look_side == "right" else -1)
        point_ecef = to_ecef(degrees[0], degrees[1], height_m)
        line_of_sight = np.cos(incidence) * up - np.sin(incidence) * away
        orbiting = viewing.slant_range_m >= _ORBITAL_RANGE_M
        self._hub_ecef = np.zeros((3, 1)) if orbiting else point_ecef - MEAN_RADIUS_M * up
        sensor_ecef = point_ecef + viewing.slant_range_m * line_of_sight
        spoke = sensor_ecef - self._hub_ecef
        self._radius_m = length(spoke)
        self._axis = unit(np.cross(spoke, self.circles_from(sensor_ecef, point_ecef).forward, axis=0))
        self._seen_side = np.sign(dot(self._axis, point_ecef - self._hub_ecef))

    def circles(self, point_ecef: Floats) -> RangeCircles:
        """Return the range circles through points, (3, points). NaN on the side that is not seen."""
        spoke = point_ecef - self._hub_ecef
        aside_m = dot(spoke, self._axis)
        radial = unit(spoke - np.where(aside_m * self._seen_side > 0, aside_m, np.nan) * self._axis)
        return self.circles_from(self._hub_ecef + self._radius_m * radial, point_ecef)

    def circles_from(self, sensor_ecef: Floats, point_ecef: Floats) -> RangeCircles:
        """Return the range circles through points from given antennas, which fly around the same centre."""
        line_of_sight = sensor_ecef - point_ecef
        forward = unit(np.cross(line_of_sight, sensor_ecef - self._hub_ecef, axis=0))
        side = 1 if self._look_side == "right" else -1
        return RangeCircles(sensor_ecef, side * forward, length(line_of_sight), self._look_side)
