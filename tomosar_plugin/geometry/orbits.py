"""Smooth tracks through state vectors, and when they pass a point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tomosar_plugin.geometry.earth import dot, length
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack_geometry import Orbit

polynomial: Any = np.polynomial.polynomial  # NumPy 1 gives it no types.

FEWEST_STATE_VECTORS = 4

_DEGREE = 7
_MARGIN_S = 80.0
_NEWTON_STEPS = 4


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
            sight, velocity = point_ecef[:, None] - self.state(times_s), self.state(times_s, 1)
            slope = dot(velocity, velocity) - dot(sight, self.state(times_s, 2))
            times_s = times_s + dot(sight, velocity) / slope
        return np.asarray(times_s)

    def closest_position(self, point_ecef: Floats) -> Floats:
        """Return where each track is closest to each of the points."""
        return self.state(self.zero_doppler_time(point_ecef))


def nearest_time(orbit: Orbit, point_ecef: Floats) -> float:
    """Return the time of the state vector that is nearest to one point."""
    return orbit.times_s[int(np.argmin(np.linalg.norm(orbit.positions_m - point_ecef.ravel(), axis=1)))]
