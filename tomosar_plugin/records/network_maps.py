"""What calibration's network of persistent scatterers tells an inversion about each place."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError


@dataclass(frozen=True, eq=False)
class NetworkMaps:
    """Maps on one lattice of pixels, each float32 and (node rows, node columns).

    Attributes:
        step_rows: Rows between nodes.
        step_columns: Columns between nodes.
        first_row: The row of the first node.
        first_column: The column of the first node.
        part: The connected part of the nearest persistent scatterer, from 1 for the largest.
        velocity_mm_yr: The persistent scatterers' smooth velocity.
        motion_phase_rad: The atmosphere's standard deviation in one image, against the place's zero.
            The share of it that happens to follow the dates passes for motion.
        height_phase_rad: The same for the atmosphere that can pass for height.
        zero: What heights and motion are relative to, as a sentence.
        warnings: What calibration found that also spoils an inversion.
    """

    step_rows: int
    step_columns: int
    first_row: int
    first_column: int
    part: Floats
    velocity_mm_yr: Floats
    motion_phase_rad: Floats
    height_phase_rad: Floats
    zero: str = ""
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        maps = self.part, self.velocity_mm_yr, self.motion_phase_rad, self.height_phase_rad
        usable = all(each.shape == self.part.shape and np.isfinite(each).all() for each in maps)
        if not (
            usable and self.part.ndim == 2 and self.part.size and min(self.step_rows, self.step_columns) > 0
        ):
            raise InputError("A network's maps need steps of 1 or more, finite values and one shape.")

    def at(self, values: Floats, rows: Integers, columns: Integers, *, nearest: bool = False) -> Floats:
        """Return one of the maps at some pixels. Beyond the outer nodes their values hold."""
        from scipy.ndimage import map_coordinates  # Records load without scipy.

        nodes = (rows - self.first_row) / self.step_rows, (columns - self.first_column) / self.step_columns
        return np.asarray(map_coordinates(values, nodes, order=0 if nearest else 1, mode="nearest"))
