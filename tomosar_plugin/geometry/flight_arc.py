"""A flight path for stacks that have no orbit, from the view of one point."""

import numpy as np

from tomosar_plugin.geometry.earth import MEAN_RADIUS_M, dot, length, to_ecef, unit
from tomosar_plugin.geometry.range_circle import RangeCircles
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack_geometry import Viewing

_ORBITAL_RANGE_M = 150e3
"""From this slant range on, the sensor is a satellite."""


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
        point_ecef, sight = (
            to_ecef(degrees[0], degrees[1], height_m),
            np.cos(incidence) * up - np.sin(incidence) * away,
        )
        orbiting = viewing.slant_range_m >= _ORBITAL_RANGE_M
        self._hub_ecef = np.zeros((3, 1)) if orbiting else point_ecef - MEAN_RADIUS_M * up
        sensor_ecef = point_ecef + viewing.slant_range_m * sight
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
        sight = sensor_ecef - point_ecef
        forward = unit(np.cross(sight, sensor_ecef - self._hub_ecef, axis=0))
        side = 1 if self._look_side == "right" else -1
        return RangeCircles(sensor_ecef, side * forward, length(sight), self._look_side)


def local_axes(degrees: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the Earth-fixed unit vectors east, north and up at longitudes and latitudes, (2, points)."""
    longitude, latitude = np.radians(degrees)
    east = np.array([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)])
    up = np.array([np.cos(latitude) * east[1], -np.cos(latitude) * east[0], np.sin(latitude)])
    return east, np.cross(up, east, axis=0), up
