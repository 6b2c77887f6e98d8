"""The overlapping windows of a block, and the layers that pass through them."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers

CORE, HALO = 4, 5
"""A window answers for a square of `CORE` pixels, and reaches `HALO` beyond it."""
SIDE = CORE + 2 * HALO
OFFSETS = np.indices((SIDE, SIDE)).reshape(2, -1).T - (SIDE - 1) / 2
BASIS = np.column_stack([np.ones(SIDE**2), OFFSETS]).astype(np.float32)
PLACES = -(-(SIDE**2) // 16) * 16
"""A window's pixels, and empty ones that fill up its last lanes."""


class Windows(NamedTuple):
    """The pixels of a block and around it, each at unit power or else zero. The last is empty.

    Attributes:
        samples: complex64, (pixels, images).
        kz: Centred on their mean, float32, in the same shape.
        scale: The mean power that each pixel had, (pixels,).
        dates: How many each has, (pixels,).
        seeds: What each found alone, or NaN, (pixels, scatterers, axes).
        members: Each window's pixels, row by row, or -1, (windows, `PLACES`).
    """

    samples: Complexes
    kz: Floats
    scale: Floats
    dates: Floats
    seeds: Floats
    members: Integers


class Layers(NamedTuple):
    """Each window's layers, which are NaN where it has fewer. All is single precision.

    Attributes:
        planes: Height in the middle and its change by row and by column, (windows, layers, 3).
        motions: (windows, layers, axes - 1).
        covariance: Of `planes`, (windows, layers, 3, 3).
        variances: Of `motions`.
        roughness: The variance of the pixels' true positions about the layer, (windows, layers, axes).
        present: 1 in the pixels that clearly hold each, and else 0, (windows, layers, `PLACES`).
        strength: The mean log of those pixels' signal-to-noise ratio, (windows, layers).
        noise: Each pixel's noise power, for its unit power, (windows, `PLACES`).
    """

    planes: Floats
    motions: Floats
    covariance: Floats
    variances: Floats
    roughness: Floats
    present: Floats
    strength: Floats
    noise: Floats

    @classmethod
    def none(cls, windows: int, most: int, axes: int) -> "Layers":
        """Return windows with room for `most` layers."""
        shapes = (3,), (axes - 1,), (3, 3), (axes - 1,), (axes,)
        unknown = [np.full((windows, most, *shape), np.nan, np.float32) for shape in shapes]
        present, strength = (np.zeros((windows, most, *shape), np.float32) for shape in ((PLACES,), ()))
        return cls._make([*unknown, present, strength, np.full((windows, PLACES), 0.5, np.float32)])

    def positions(self, rows: Integers, count: int, places: Integers) -> Floats:
        """Return the height and motion of some windows' first layers, (rows, places, count, axes)."""
        positions = np.empty((len(rows), len(places), count, 1 + self.motions.shape[2]), np.float32)
        positions[..., 0] = BASIS[places] @ self.planes[rows, :count].swapaxes(1, 2)
        for axis in range(1, positions.shape[3]):
            positions[..., axis] = self.motions[rows, None, :count, axis - 1]
        return positions
