"""A building of the demo city: its shape and its shadow."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats

SPACING_M = 1.5
"""The distance between the places where the ideal city may hold a scatterer."""
TALLEST_M = 100.0
FLOOR_M = 3.0


@dataclass(frozen=True)
class Building:
    """A box with a flat or a pitched roof.

    Attributes:
        id: Its number, from 1.
        base_m: The point of the ground under its middle.
        half_size_m: Half its length and half its width.
        angle_rad: Its length's direction, anticlockwise from east.
        height_m: The height of the flat roof, or of the eaves, above `base_m`.
        ridge_m: How far the ridge, which runs along its length, rises above the eaves.
    """

    id: int
    base_m: tuple[float, float, float]
    half_size_m: tuple[float, float]
    angle_rad: float
    height_m: float
    ridge_m: float = 0.0

    @property
    def _rotation(self) -> Floats:
        cosine, sine = math.cos(self.angle_rad), math.sin(self.angle_rad)
        return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])

    @property
    def corners_m(self) -> Floats:
        """East and north of the footprint's corners, anticlockwise, (2, 4)."""
        own = np.array([[1, 1, -1, -1], [-1, 1, 1, -1], [0, 0, 0, 0]]) * np.c_[[*self.half_size_m, 0]]
        return self.placed(own)[:2]

    def hides(self, place_m: Floats, towards: Floats) -> Flags:
        """Return which rays, from places in the direction `towards`, run through the building."""
        start = self._rotation.T @ (place_m - np.c_[list(self.base_m)])
        direction = self._rotation.T @ towards[:, None]
        direction[direction == 0] = 1e-12
        length, width = self.half_size_m
        low, high = np.c_[[-length, -width, -TALLEST_M]], np.c_[[length, width, self.height_m + self.ridge_m]]
        first, second = (low - start) / direction, (high - start) / direction
        enters, leaves = np.minimum(first, second).max(axis=0), np.maximum(first, second).min(axis=0)
        for side in (-1, 1) if self.ridge_m else ():
            normal = np.array([0, side * self.ridge_m / width, 1])
            climb = float(normal @ direction[:, 0]) or 1e-12
            crosses = (high[2] - normal @ start) / climb
            if climb > 0:
                leaves = np.minimum(leaves, crosses)
            else:
                enters = np.maximum(enters, crosses)
        return np.asarray(leaves > np.maximum(enters, 0) + 1e-6)

    def surface_m(self) -> Floats:
        """Return the places on the roof and along each floor of the walls that may hold a scatterer."""
        length, width = self.half_size_m
        along, across = (np.arange(SPACING_M / 2 - half, half, SPACING_M) for half in self.half_size_m)
        floors = np.arange(FLOOR_M, self.height_m, FLOOR_M)
        faces: list[tuple[Any, Any, Any]] = [
            (along, across, [self.height_m]),
            (along, [-width, width], floors),
            ([-length, length], across, floors),
        ]
        return self.placed(np.hstack([np.reshape(np.meshgrid(*face), (3, -1)) for face in faces]))

    def roof_m(self, across_m: Floats) -> Floats:
        """Return the roof's height above `base_m`, at distances from the building's long axis."""
        return np.asarray(self.height_m + self.ridge_m * (1 - np.abs(across_m) / self.half_size_m[1]))

    def placed(self, own_m: Floats) -> Floats:
        """Return the places in the city of points given along, across and above the building's base."""
        return np.asarray(self._rotation @ own_m + np.c_[list(self.base_m)])
