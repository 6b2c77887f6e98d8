"""Keep profiles on disk until the map blocks that they fall in are made."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.voxels import Columns, terrain_cells, upright_columns
from tomosar_plugin.io.maps.cells import CellGrid
from tomosar_plugin.model.arrays import Floats
from tomosar_plugin.model.placed_profiles import PlacedProfiles
from tomosar_plugin.model.window import Window

_REACH_CELLS = 3


class ProfileStore:
    """One scratch file per patch. Once all are added, threads may share it.

    Patches are summed in the order of their pixels, so the cube does not depend on the order of adding.
    """

    def __init__(self, folder: Path, heights_m: Floats) -> None:
        self._folder, self._heights_m = folder, heights_m
        self._bounds: dict[tuple[int, int], tuple[float, ...]] = {}
        self._feet = np.array([[np.inf, np.inf], [-np.inf, -np.inf]])

    def __len__(self) -> int:
        return len(self._bounds)

    def add(self, patch: Window, profiles: PlacedProfiles) -> None:
        """Store the profiles of a patch of pixels."""
        if not len(profiles.power):
            return
        corner = patch.row, patch.column
        np.savez(self._file(corner), paths=profiles.paths, surface_m=profiles.surface_m, power=profiles.power)
        places = profiles.paths @ np.vander([0, *self._heights_m[[0, -1]]], 3, increasing=True).T
        self._bounds[corner] = (*places.min(axis=(0, 2)), *places.max(axis=(0, 2)))
        feet = (
            np.concatenate([self._feet[:1], places[..., 0]]),
            np.concatenate([self._feet[1:], places[..., 0]]),
        )
        self._feet = np.array([feet[0].min(axis=0), feet[1].max(axis=0)])

    def grid(self, cell_size: float) -> CellGrid:
        """Return the cells that hold the profiles' places on the reference surface."""
        west, south, east, north = self._feet.ravel().tolist()
        return CellGrid.around((west, south, east, north), cell_size)

    def columns(self, grid: CellGrid, block: Window) -> Columns:
        """Return a block of the cube."""
        padded = Window(block.row - 1, block.column - 1, block.rows + 2, block.columns + 2)
        feet = ((paths, stored["surface_m"]) for paths, stored in self._near(grid, padded))
        terrain_m = terrain_cells(feet, padded.shape)
        patches = (
            (paths, stored["surface_m"], stored["power"]) for paths, stored in self._near(grid, padded)
        )
        return upright_columns(patches, terrain_m, self._heights_m)

    def _near(self, grid: CellGrid, block: Window) -> Iterator[tuple[Floats, np.lib.npyio.NpzFile]]:
        """Yield the open files of the patches that reach a block, with their paths in its cells."""
        left, top = grid.west + block.column, grid.north + 1 - block.row
        low = (np.array([left, top - block.rows]) - _REACH_CELLS) * grid.size
        high = (np.array([left + block.columns, top]) + _REACH_CELLS) * grid.size
        for corner in sorted(
            corner
            for corner, (west, south, east, north) in self._bounds.items()
            if west <= high[0] and east >= low[0] and south <= high[1] and north >= low[1]
        ):
            with np.load(self._file(corner)) as stored:
                x, y = stored["paths"].transpose(1, 0, 2) / grid.size
                paths = np.stack([-y, x], axis=1)
                paths[..., 0] += top - 0.5, -left - 0.5
                yield np.ascontiguousarray(paths), stored

    def _file(self, corner: tuple[int, int]) -> Path:
        return self._folder / f"{corner[0]}_{corner[1]}.npz"
