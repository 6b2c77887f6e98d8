"""Keep profiles on disk until the map blocks that they fall in are made."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.voxels import Columns, PlacedProfiles, terrain_cells, upright_columns
from tomosar_plugin.io.maps.cloud_rasters import CellGrid
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.window import Window

_REACH_CELLS = 3


@dataclass(frozen=True)
class ForestProfiles(PlacedProfiles):
    """Profiles with what the heights need besides. Where the volume is apart, `power` is the ground's.

    Attributes:
        volume: float32, (profiles, heights), or (profiles, 0) if it is not apart.
        resolution_m: The Rayleigh resolution, (profiles,).
        ratio_db: The ground's power over the volume's, (profiles,). 0 if they are not apart.
    """

    volume: Floats
    resolution_m: Floats
    ratio_db: Floats


class ProfileStore:
    """One scratch file per patch. Once all are added, threads may share it.

    Patches are summed in the order of their pixels, so the cube does not depend on the order of adding.
    """

    def __init__(self, folder: Path, heights_m: Floats) -> None:
        self._folder, self._heights_m = folder, heights_m
        self._corners: list[tuple[int, int]] = []
        self._bounds = array("d")  # West, south, east and north of each patch in turn.
        self._feet = np.array([[np.inf, np.inf], [-np.inf, -np.inf]])

    def __len__(self) -> int:
        return len(self._corners)

    def add(self, patch: Window, profiles: PlacedProfiles) -> None:
        """Store the profiles of a patch of pixels."""
        if not len(profiles.power):
            return
        corner = patch.row, patch.column
        np.savez(self._file(corner), **vars(profiles))
        places = profiles.paths @ np.vander([0, *self._heights_m[[0, -1]]], 3, increasing=True).T
        self._corners.append(corner)
        self._bounds.extend((*places.min(axis=(0, 2)), *places.max(axis=(0, 2))))
        feet = (
            np.concatenate([self._feet[:1], places[..., 0]]),
            np.concatenate([self._feet[1:], places[..., 0]]),
        )
        self._feet = np.array([feet[0].min(axis=0), feet[1].max(axis=0)])

    def grid(self, cell_size: float) -> CellGrid:
        """Return the cells that hold the profiles' places on the reference surface."""
        west, south, east, north = self._feet.ravel().tolist()
        return CellGrid.around((west, south, east, north), cell_size)

    def columns(self, grid: CellGrid, block: Window, part: str = "power") -> Columns:
        """Return a block of the cube of `part`, which is ``power`` or ``volume``."""
        padded = _padded(block)
        near, terrain_m = self._near(grid, padded), self._at_feet(grid, padded, "surface_m")
        patches = (
            (paths, stored["surface_m"], stored[part], stored["faults"])
            for paths, stored in self._opened(near, grid, padded)
        )
        return upright_columns(patches, terrain_m, self._heights_m)

    def cells(self, grid: CellGrid, block: Window, part: str) -> Floats:
        """Return a block's map of a value that each profile has one of."""
        return self._at_feet(grid, _padded(block), part)[1:-1, 1:-1]

    def _at_feet(self, grid: CellGrid, block: Window, part: str) -> Floats:
        opened = self._opened(self._near(grid, block), grid, block)
        return terrain_cells(((paths, stored[part]) for paths, stored in opened), block.shape)

    def _near(self, grid: CellGrid, block: Window) -> list[tuple[int, int]]:
        """Return the corners of the patches that reach a block."""
        left, top = grid.west + block.column, grid.north + 1 - block.row
        low = (np.array([left, top - block.rows]) - _REACH_CELLS) * grid.size
        high = (np.array([left + block.columns, top]) + _REACH_CELLS) * grid.size
        west, south, east, north = np.frombuffer(self._bounds).reshape(-1, 4).T
        reaching = (west <= high[0]) & (east >= low[0]) & (south <= high[1]) & (north >= low[1])
        return sorted(self._corners[index] for index in np.flatnonzero(reaching))

    def _opened(
        self, corners: list[tuple[int, int]], grid: CellGrid, block: Window
    ) -> Iterator[tuple[Floats, np.lib.npyio.NpzFile]]:
        """Yield the open files of some patches, with their paths in a block's cells."""
        left, top = grid.west + block.column, grid.north + 1 - block.row
        for corner in corners:
            with np.load(self._file(corner)) as stored:
                x, y = stored["paths"].transpose(1, 0, 2) / grid.size
                paths = np.stack([-y, x], axis=1)
                paths[..., 0] += top - 0.5, -left - 0.5
                yield np.ascontiguousarray(paths), stored

    def _file(self, corner: tuple[int, int]) -> Path:
        return self._folder / f"{corner[0]}_{corner[1]}.npz"


def _padded(block: Window) -> Window:
    return Window(block.row - 1, block.column - 1, block.rows + 2, block.columns + 2)
