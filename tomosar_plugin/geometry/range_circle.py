"""The circle of points that a radar cannot tell apart: one range, at zero Doppler."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.geometry.earth import dot, length, radius_below, to_geodetic, unit, upward
from tomosar_plugin.records.arrays import Floats

_NEWTON_STEPS = 2
_TOLERANCE_M = 0.05


@dataclass(frozen=True)
class RangeCircles:
    """One circle per pixel.

    Attributes:
        sensor_ecef: Its centre, the antenna, (3, pixels).
        forward: Its axis, the unit direction of flight, (3, pixels).
        range_m: Its radius, (pixels,).
        look_side: The half that the radar sees, ``right`` or ``left``.
    """

    sensor_ecef: Floats
    forward: Floats
    range_m: Floats
    look_side: str

    def point_at(self, height_m: Floats) -> Floats:
        """Return the Earth-fixed points at ellipsoidal heights, (3, pixels). NaN where out of reach."""
        towards_earth = dot(self.sensor_ecef, self.forward) * self.forward - self.sensor_ecef
        depth_m = length(towards_earth)
        down = towards_earth / depth_m
        aside = np.cross(down, self.forward, axis=0) * (1 if self.look_side == "right" else -1)
        hypotenuse_m2 = dot(self.sensor_ecef, self.sensor_ecef) + self.range_m**2

        def point(cosine: Floats) -> Floats:
            return np.asarray(
                self.sensor_ecef + self.range_m * (cosine * down + np.sqrt(1 - cosine**2) * aside)
            )

        def look_cosine(near: Floats) -> Floats:
            """Solve on the sphere that touches the wanted height at `near`."""
            radius_m = radius_below(near) + height_m
            return np.asarray((hypotenuse_m2 - radius_m**2) / (2 * depth_m * self.range_m))

        with np.errstate(invalid="ignore", divide="ignore"):
            cosine = look_cosine(point(np.minimum(look_cosine(self.sensor_ecef), 1)))
            for _ in range(_NEWTON_STEPS):
                found = point(cosine)
                slope_m = self.range_m * dot(upward(found), down - aside * cosine / np.sqrt(1 - cosine**2))
                excess_m = to_geodetic(found)[2] - height_m
                cosine = cosine - excess_m / slope_m
            return np.where(abs(excess_m) < _TOLERANCE_M, point(cosine), np.nan)

    def incidence_sine(self, point_ecef: Floats) -> Floats:
        """Return the sine of the angle between the vertical and the line of sight at points."""
        return np.asarray(np.sqrt(1 - dot(upward(point_ecef), unit(self.sensor_ecef - point_ecef)) ** 2))
