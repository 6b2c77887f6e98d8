"""A piece of an elevation model, and where range circles meet it."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage

from tomosar_plugin.records.arrays import Floats

_BRACKET_M = 1.0


class HeightGrid:
    """Heights, NaN in voids, whose first is at `corner` (row, column) of the whole model.

    Places are (2, points): rows and columns of the whole model, with pixel centres at whole numbers.

    Attributes:
        low_m: Just below the lowest height.
        high_m: Just above the highest.
    """

    def __init__(self, heights_m: Floats, corner: tuple[int, int]) -> None:
        self._heights_m, self._corner = heights_m, np.array(corner)[:, None]
        self.low_m, self.high_m = float(np.nanmin(heights_m)) - 1, float(np.nanmax(heights_m)) + 1

    def sample(self, places: Floats) -> Floats:
        """Return bilinear heights. NaN beyond the grid's outer edge, and next to a void."""
        local = places - self._corner
        inside = np.all((local >= -0.5) & (local <= np.array(self._heights_m.shape)[:, None] - 0.5), axis=0)
        return np.where(inside, _bilinear(self._heights_m, local), np.nan)

    def intersect(self, place_at: Callable[[Floats], Floats], points: int) -> Floats:
        """Return the heights at which curves, given as a function of height, meet the ground.

        Bisection converges on any slope. Where the terrain itself lays over, it finds one of the crossings.
        """

        def clearance_m(heights_m: Floats) -> Floats:
            return heights_m - _bilinear(self._filled_m, place_at(heights_m) - self._corner)

        below_m, span_m = np.full(points, self.low_m), self.high_m - self.low_m
        for _ in range(math.ceil(math.log2(span_m / _BRACKET_M))):
            span_m /= 2
            below_m = below_m + span_m * (clearance_m(below_m + span_m) < 0)
        under_m, over_m = clearance_m(below_m), clearance_m(below_m + span_m)
        heights_m = below_m + span_m * under_m / np.minimum(under_m - over_m, -1e-12)
        return np.where(np.isnan(self.sample(place_at(heights_m))), np.nan, heights_m)

    @cached_property
    def _filled_m(self) -> Floats:
        """The heights with voids filled from their edges, so that a search can cross them."""
        voids = np.isnan(self._heights_m)
        if not voids.any():
            return self._heights_m
        nearest = ndimage.distance_transform_edt(voids, return_distances=False, return_indices=True)
        return np.asarray(self._heights_m[tuple(nearest)])


def _bilinear(grid: Floats, local: Floats) -> Floats:
    local = np.where(np.isnan(local), 0, local)
    return np.asarray(ndimage.map_coordinates(grid, local, order=1, mode="nearest"))
