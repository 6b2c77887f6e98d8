"""Exact geometry of images that were geocoded and flattened, each with its own orbit."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tomosar_plugin.geometry.block_polynomial import BlockPolynomial, block_of, groups
from tomosar_plugin.geometry.earth import dot, length, local_axes, to_ecef, unit, upward
from tomosar_plugin.geometry.orbit_view import Tracks
from tomosar_plugin.geometry.range_circle import RangeCircles
from tomosar_plugin.geometry.surface_view import BandOpener, MapView
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack_geometry import MapGeometry, Orbit, Viewing

_PASS_S = 40.0
"""How long a satellite takes over the largest scene, a frame of 250 km."""

_HEIGHTS_M = (-1000.0, 9500.0)
_CACHED_POLYNOMIALS = 256


class MapOrbitView(MapView):
    """Each pixel lies where the grid puts it, and each orbit sees it at zero Doppler."""

    def __init__(
        self, geometry: MapGeometry, shape: tuple[int, int], open_values: BandOpener, reference_index: int
    ) -> None:
        super().__init__(geometry, shape, open_values)
        orbits = geometry.orbits or ()
        longitude, latitude = self.grid.degrees(*(np.array(shape)[:, None] - 1) / 2)
        middle_ecef = to_ecef(longitude, latitude, 0.0)
        self._tracks = tracks_over(orbits, middle_ecef)
        self._reference = tracks_over([orbits[reference_index]], middle_ecef)
        self._reference_index, self._look_side = reference_index, geometry.viewing.look_side
        self._polynomial = lru_cache(_CACHED_POLYNOMIALS)(self._fit)

    def phase_and_kz(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[None, Floats]:
        """Return no phase, as the images are flattened, and `exact_kz`, interpolated, as (points, images)."""
        kz = np.empty((len(rows), len(self._tracks.misfit_m)))
        for block, members in groups(block_of(rows), block_of(columns)):
            polynomial = self._polynomial(block)
            kz[members] = polynomial.evaluate(rows[members], columns[members], surface_m[members])[0]
        return None, kz

    def exact_kz(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        r"""Return the phase per metre of height along the reference's range circle, (images, points).

        With :math:`\hat l_n` the direction to antenna :math:`n`, :math:`\hat s` the circle's tangent and
        :math:`\hat u` the vertical:

        .. math:: k_{z,n} = \frac{4 \pi}{\lambda} \frac{\hat l_n \cdot \hat s}{\hat u \cdot \hat s}
        """
        point_ecef, tangent, sights = self._sights(rows, columns, surface_m)
        angles = dot(unit(sights), tangent[:, None])
        angles -= angles[self._reference_index].copy()
        return np.asarray(self._wavenumber * angles / dot(upward(point_ecef), tangent))

    def baselines_m(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return perpendicular baselines, (points, images), positive above the line of sight."""
        _, tangent, sights = self._sights(rows, columns, surface_m)
        return dot(sights - sights[:, [self._reference_index]], tangent[:, None]).T

    def _sights(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the points, their range circles' upward tangents, and the vectors to each antenna."""
        point_ecef, circles = self._points_and_circles(rows, columns, surface_m)
        tangent = unit(np.cross(point_ecef - circles.sensor_ecef, circles.forward, axis=0))
        tangent = tangent * np.sign(dot(tangent, upward(point_ecef)))
        return point_ecef, tangent, self._tracks.closest_position(point_ecef) - point_ecef[:, None]

    def _points_and_circles(
        self, rows: Floats, columns: Floats, surface_m: Floats
    ) -> tuple[Floats, RangeCircles]:
        longitude, latitude = self.ground(rows, columns, surface_m)
        point_ecef = to_ecef(longitude, latitude, surface_m)
        times_s = self._reference.zero_doppler_time(point_ecef)
        sensor_ecef, velocity = (self._reference.state(times_s, order)[:, 0] for order in (0, 1))
        range_m = length(sensor_ecef - point_ecef)
        return point_ecef, RangeCircles(sensor_ecef, unit(velocity), range_m, self._look_side)

    def _fit(self, block: tuple[int, ...]) -> BlockPolynomial:
        return BlockPolynomial(self.exact_kz, block, *_HEIGHTS_M)


def tracks_over(orbits: Sequence[Orbit], point_ecef: Floats) -> Tracks:
    """Return the orbits' tracks where they pass one point, (3, 1)."""
    nearest = [int(np.argmin(length(np.transpose(orbit.positions_m) - point_ecef))) for orbit in orbits]
    return Tracks(orbits, [orbit.times_s[at] for orbit, at in zip(orbits, nearest, strict=True)], _PASS_S)


def viewing_from(orbit: Orbit, degrees: Floats, wavelength_m: float) -> Viewing:
    """Return how an orbit sees the ellipsoid at one longitude and latitude, (2, 1)."""
    point_ecef = to_ecef(degrees[0], degrees[1], 0.0)
    track = tracks_over([orbit], point_ecef)
    time_s = track.zero_doppler_time(point_ecef)
    sight, velocity = track.state(time_s)[:, 0] - point_ecef, track.state(time_s, 1)[:, 0]
    east, north, up = (dot(axis, unit(sight)).item() for axis in local_axes(degrees))
    right = dot(np.cross(velocity, upward(point_ecef), axis=0), sight).item() < 0
    heading_deg = (np.degrees(np.arctan2(east, north)) + (90 if right else -90)) % 360
    incidence_deg = np.degrees(np.arccos(up))
    return Viewing(
        wavelength_m, length(sight).item(), incidence_deg, heading_deg, "right" if right else "left"
    )
