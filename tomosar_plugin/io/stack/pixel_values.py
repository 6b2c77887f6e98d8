"""A real band's values at any pixels of a stack."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tomosar_plugin.geometry.block_polynomial import block_of, groups
from tomosar_plugin.geometry.surface_view import PixelValues
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.stack_sources import Band
from tomosar_plugin.records.window import Window

InBlock = Callable[[tuple[int, ...], Floats, Floats], Floats]
"""Takes a block with rows and columns in it, and returns their values."""


def open_pixel_values(source: Band, shape: tuple[int, int], opened: OpenFiles) -> PixelValues:
    """Open a band of `shape` rows and columns. `opened` will close it."""
    band = open_band(source, shape, opened)

    def nearest(_: object, rows: Floats, columns: Floats) -> Floats:
        down = np.clip(np.rint(rows), 0, shape[0] - 1).astype(int)
        across = np.clip(np.rint(columns), 0, shape[1] - 1).astype(int)
        top, left = int(down.min()), int(across.min())
        window = Window(top, left, int(down.max()) - top + 1, int(across.max()) - left + 1)
        return np.asarray(band.read_values(window)[down - top, across - left])

    return partial(block_by_block, nearest)


def block_by_block(in_block: InBlock, rows: Floats, columns: Floats) -> Floats:
    """Return the values at pixels, which may lie far apart, reading one block at a time."""
    values = np.empty(len(rows))
    for block, members in groups(block_of(rows), block_of(columns)):
        values[members] = in_block(block, rows[members], columns[members])
    return values
