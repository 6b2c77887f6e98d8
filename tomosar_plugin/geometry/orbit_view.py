"""Exact geometry of images in radar coordinates, from their orbits."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tomosar_plugin.geometry.block_polynomial import BlockPolynomial, block_of, groups, polynomial
from tomosar_plugin.geometry.earth import dot, length, to_geodetic, unit, upward
from tomosar_plugin.geometry.range_circle import RangeCircles
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack_geometry import Orbit, OrbitGeometry

_SLAB_PER_RANGE = 0.01
"""The span of heights that one polynomial covers, as a share of the near range."""

_CACHED_POLYNOMIALS = 256


FEWEST_STATE_VECTORS = 4

_DEGREE = 7
_MARGIN_S = 80.0
_NEWTON_STEPS = 4


class OrbitView:
    """Where pixels lie, and what phase and kz a point at any height has in each image.

    Rows, columns and ellipsoidal heights are (points,).

    Attributes:
        tracks: The track of each image.
    """

    def __init__(self, geometry: OrbitGeometry, rows: int, wavelength_m: float, reference_index: int) -> None:
        self._geometry, self._reference_index = geometry, reference_index
        self._wavenumber = 4 * np.pi / wavelength_m
        self._slab_m = _SLAB_PER_RANGE * geometry.near_range_m
        duration_s = rows * geometry.row_interval_s
        middle_s = geometry.first_row_time_s + duration_s / 2
        self._reference = Tracks([geometry.orbits[reference_index]], [middle_s], abs(duration_s))
        middle_ecef = self._reference.state(np.array([[middle_s]]))
        middles_s = [_nearest_time(orbit, middle_ecef) for orbit in geometry.orbits]
        middles_s[reference_index] = middle_s
        self.tracks = Tracks(geometry.orbits, middles_s, abs(duration_s))
        self._polynomial = lru_cache(_CACHED_POLYNOMIALS)(self._fit)

    def circles(self, rows: Floats, columns: Floats, surface_m: Floats) -> RangeCircles:
        """Return the pixels' range circles, which do not depend on the surface."""
        geometry = self._geometry
        distinct, index = np.unique(rows, return_inverse=True)
        times_s = geometry.first_row_time_s + distinct[None] * geometry.row_interval_s
        return RangeCircles(
            self._reference.state(times_s)[:, 0].take(index, 1),
            unit(self._reference.state(times_s, 1)[:, 0]).take(index, 1),
            geometry.near_range_m + columns * geometry.range_spacing_m,
            geometry.look_side,
        )

    def ground(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), of the pixels at these heights."""
        return to_geodetic(self.circles(rows, columns, surface_m).point_at(surface_m))[:2]

    def pixels(self, point_ecef: Floats) -> Floats:
        """Return the rows and columns, (2, points), in which Earth-fixed points, (3, points), are seen."""
        geometry = self._geometry
        times_s = self._reference.zero_doppler_time(point_ecef)
        range_m = length(self._reference.state(times_s)[:, 0] - point_ecef)
        rows = (times_s[0] - geometry.first_row_time_s) / geometry.row_interval_s
        return np.array([rows, (range_m - geometry.near_range_m) / geometry.range_spacing_m])

    def exact_phase(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        r"""Return the phase of points in each image less that in the reference, (images, points).

        With :math:`R_n` the range at zero Doppler from the orbit of image :math:`n`:

        .. math:: \phi_n = -\frac{4 \pi}{\lambda} (R_n - R_\mathrm{ref})
        """
        point_ecef = self.circles(rows, columns, surface_m).point_at(surface_m)
        ranges_m = length(self.tracks.closest_position(point_ecef) - point_ecef[:, None])
        return np.asarray(-self._wavenumber * (ranges_m - ranges_m[self._reference_index]))

    def phase_and_kz(self, rows: Floats, columns: Floats, surface_m: Floats) -> tuple[Floats, Floats]:
        """Return `exact_phase`, interpolated, and its derivative over height. Each is (points, images)."""
        phase, kz = np.empty((2, len(rows), len(self._geometry.orbits)))
        for key, members in groups(block_of(rows), block_of(columns), np.rint(surface_m / self._slab_m)):
            found = self._polynomial(key).evaluate(rows[members], columns[members], surface_m[members])
            if isinstance(members, slice):
                return found
            phase[members], kz[members] = found
        return phase, kz

    def baselines_m(self, rows: Floats, columns: Floats, surface_m: Floats) -> Floats:
        """Return perpendicular baselines, (points, images), positive above the line of sight."""
        circles = self.circles(rows, columns, surface_m)
        point_ecef = circles.point_at(surface_m)
        normal = unit(np.cross(point_ecef - circles.sensor_ecef, circles.forward, axis=0))
        normal = normal * np.sign(dot(normal, upward(point_ecef)))
        sensors_ecef = self.tracks.closest_position(point_ecef)
        return dot(sensors_ecef - sensors_ecef[:, [self._reference_index]], normal[:, None]).T

    def _fit(self, key: tuple[int, ...]) -> BlockPolynomial:
        slab = key[2]
        return BlockPolynomial(
            self.exact_phase, key, (slab - 0.5) * self._slab_m, (slab + 0.5) * self._slab_m
        )


class Tracks:
    """Least-squares polynomials through the positions of several orbits, evaluated together.

    Times are (orbits, points), each on its orbit's clock. Vectors are (3, orbits, points).

    Args:
        orbits: The state vectors.
        middle_s: When each orbit passes the scene, roughly.
        duration_s: How long that takes. State vectors far outside this time are not used.

    Attributes:
        misfit_m: The largest distance of each orbit's state vectors from its track.
    """

    def __init__(self, orbits: Sequence[Orbit], middle_s: Sequence[float], duration_s: float) -> None:
        self._middle_s = np.array(middle_s)[:, None]
        self._scale_s = duration_s / 2 + _MARGIN_S
        self._terms = np.zeros((_DEGREE + 1, 3, len(orbits), 1))
        self.misfit_m = np.zeros(len(orbits))
        for index, orbit in enumerate(orbits):
            offsets = (np.array(orbit.times_s) - middle_s[index]) / self._scale_s
            nearest = np.argsort(abs(offsets))[: max(_DEGREE + 1, int(np.sum(abs(offsets) <= 1)))]
            offsets, positions_m = offsets[nearest], np.array(orbit.positions_m)[nearest]
            terms = polynomial.polyfit(offsets, positions_m, min(_DEGREE, len(nearest) - 1), full=True)[0]
            self._terms[: len(terms), :, index, 0] = terms
            self.misfit_m[index] = length(polynomial.polyval(offsets, terms) - positions_m.T).max()

    def state(self, times_s: Floats, derivative: int = 0) -> Floats:
        """Return positions, or their derivative of that order over time."""
        terms = polynomial.polyder(self._terms, derivative, 1 / self._scale_s)
        return np.asarray(polynomial.polyval((times_s - self._middle_s) / self._scale_s, terms, tensor=False))

    def zero_doppler_time(self, point_ecef: Floats) -> Floats:
        """Return when each track is closest to each of the points, which are (3, points)."""
        times_s = self._middle_s + np.zeros(point_ecef.shape[1])
        for _ in range(_NEWTON_STEPS):
            line_of_sight, velocity = point_ecef[:, None] - self.state(times_s), self.state(times_s, 1)
            slope = dot(velocity, velocity) - dot(line_of_sight, self.state(times_s, 2))
            times_s = times_s + dot(line_of_sight, velocity) / slope
        return np.asarray(times_s)

    def closest_position(self, point_ecef: Floats) -> Floats:
        """Return where each track is closest to each of the points."""
        return self.state(self.zero_doppler_time(point_ecef))


def _nearest_time(orbit: Orbit, point_ecef: Floats) -> float:
    """Return the time of the state vector that is nearest to one point."""
    return orbit.times_s[int(np.argmin(np.linalg.norm(orbit.positions_m - point_ecef.ravel(), axis=1)))]
