"""Turn stored profiles into blocks of the cube, with their heights and peaks."""

from dataclasses import dataclass, replace

import numpy as np

from tomosar_plugin.forest.heights import ForestHeights, HeightRule, forest_heights, profile_peaks
from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.geometry.voxels import Columns
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.maps.cells import CellGrid
from tomosar_plugin.io.maps.profile_store import ProfileStore
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.points import PointField, Points
from tomosar_plugin.records.window import Window

PEAK_FIELDS = (
    PointField("height_above_ref", "Above reference surface (m)"),
    PointField("height_above_ground", "Above the ground (m)"),
    PointField("power", "Value of the cube"),
)
_UNCLASSIFIED, _GROUND, _LOW_VEGETATION = 1, 2, 3
"""Classes of LAS. Medium and high vegetation follow."""
_VEGETATION_LIMITS_M = (2.0, 5.0)
_MOST_RETURNS = 15
_CELLS_AT_ONCE = 2048


@dataclass(frozen=True)
class CubeBlocks:
    """Makes blocks of a cube. Threads may share it."""

    store: ProfileStore
    grid: CellGrid
    frame: MapFrame
    heights_m: Floats
    rule: HeightRule
    outline: Outline | None

    def __call__(self, block: Window) -> tuple[Columns, ForestHeights]:
        """Return a block's columns, empty outside the outline, and its cells' heights row by row."""
        columns = self.store.columns(self.grid, block)
        if self.outline:
            inside = self.outline.contains(*self.frame.degrees(*self._centres(block))).reshape(block.shape)
            columns.power[~inside] = np.nan
            columns = replace(columns, whole=columns.whole & inside)
        found = np.full((4, block.rows * block.columns), np.nan, np.float32)
        sound = np.flatnonzero(columns.sound)
        for cells in np.array_split(sound, 1 + len(sound) // _CELLS_AT_ONCE):
            power = columns.power[np.unravel_index(cells, block.shape)]
            part = forest_heights(power, self.heights_m, self.rule)
            found[:, cells] = part.ground_height, part.canopy_top, part.forest_height, part.ground_to_volume
        return columns, ForestHeights(*found)

    def peaks(self, block: Window, columns: Columns) -> Points:
        """Return a point for each peak of the sound columns."""
        profile, height_m, above_ground_m, power = profile_peaks(
            columns.power[columns.sound], self.heights_m, self.rule
        )
        cells = np.flatnonzero(columns.sound)[profile]
        _, first, count = np.unique(profile, return_index=True, return_counts=True)
        first, count = np.repeat(first, count), np.repeat(count, count)
        rank = np.arange(len(profile)) - first
        x, y = self._centres(block)[:, cells]
        longitude, latitude = self.frame.degrees(x, y)
        z = self.frame.datum.from_ellipsoid(longitude, latitude, columns.terrain_m.ravel()[cells] + height_m)
        classes = np.where(
            above_ground_m, _LOW_VEGETATION + np.digitize(above_ground_m, _VEGETATION_LIMITS_M), _GROUND
        )
        classes[np.isnan(above_ground_m)] = _UNCLASSIFIED
        fields = {"height_above_ref": height_m, "height_above_ground": above_ground_m, "power": power}
        returns = np.minimum([count - rank, count], _MOST_RETURNS)
        return Points(x, y, z, returns[0], returns[1], {**fields, "classification": classes})

    def _centres(self, block: Window) -> Floats:
        rows, columns = np.mgrid[block.slices].reshape(2, -1)
        return np.asarray(
            np.array([self.grid.west + columns + 0.5, self.grid.north - rows + 0.5]) * self.grid.size
        )
