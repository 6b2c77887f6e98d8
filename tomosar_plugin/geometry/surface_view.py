"""Geometry of flattened images whose pixels have a known place on the ground, but no orbits."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from tomosar_plugin.geometry.earth import to_ecef
from tomosar_plugin.geometry.flight_arc import FlightArc
from tomosar_plugin.geometry.range_circle import RangeCircles
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack_geometry import MapGeometry, PixelGeometry
from tomosar_plugin.records.stack_sources import Band

PixelValues = Callable[[Floats, Floats], Floats]
"""Takes rows and columns, each (points,), and returns a band's nearest values, NaN where it has none."""

BandOpener = Callable[[Band], PixelValues]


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

    @abstractmethod
    def ground(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), which do not depend on the surface."""

    def circles(self, rows: Floats, columns: Floats, surface_m: Floats) -> RangeCircles:
        """Return the range circles through the pixels on the surface that they were geocoded to."""
        return self._sight(rows, columns, surface_m)[1]

    def phase_and_kz(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[None, Floats]:
        """Return no phase, as the images are flattened, and kz as (points, images), NaN in whole pixels."""
        if not self._kz:
            return None, np.outer(self._kz_per_baseline(rows, columns, surface_m), self._baselines_m)
        kz = np.array([band(rows, columns) if band else np.zeros(len(rows)) for band in self._kz]).T
        unplaced = np.isnan(self.ground(rows, columns, surface_m)[0])
        kz[unplaced | ~np.isfinite(kz).all(axis=1) | (kz == kz[:, :1]).all(axis=1)] = np.nan
        return None, kz

    def baselines_m(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return perpendicular baselines, (points, images): those given, or those that kz implies."""
        if not self._kz:
            return np.tile(self._baselines_m, (len(rows), 1))
        kz = self.phase_and_kz(rows, columns, surface_m)[1]
        return kz / self._kz_per_baseline(rows, columns, surface_m)[:, None]

    def _kz_per_baseline(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        point_ecef, circles = self._sight(rows, columns, surface_m)
        return np.asarray(self._wavenumber / (circles.range_m * circles.incidence_sine(point_ecef)))

    def _sight(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[Floats, RangeCircles]:
        """Return the pixels' Earth-fixed points, and the range circles through them."""
        longitude, latitude = self.ground(rows, columns, surface_m)
        point_ecef = to_ecef(longitude, latitude, surface_m)
        return point_ecef, self._arc.circles(point_ecef)
