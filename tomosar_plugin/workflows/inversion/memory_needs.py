"""The memory that an inversion takes."""

from dataclasses import replace

from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import NEIGHBOURHOOD
from tomosar_plugin.workflows.running.budget import MB, Needs, reading_needs

_WINDOWS_MB_PER_IMAGE = 1.0
"""A block with neighbours took up to 26 MB of arrays with 30 images."""


def inversion_needs(stack: Stack, tile_size: int, halo: int = 0) -> Needs:
    """Return the memory that `invert` takes: compiling, tuning and rasterising, and a tile on each thread.

    With a `halo`, a thread also holds the pixels around its tile, and the neighbours' windows of one block.
    """

    def thread_mb(side: int) -> float:
        pixels = min(side + 2 * halo, stack.window.rows) * min(side + 2 * halo, stack.window.columns)
        windows_mb = _WINDOWS_MB_PER_IMAGE * stack.image_count if halo else 0
        return 60 + windows_mb + pixels * (400 + 24 * stack.image_count) / MB

    sides = [NEIGHBOURHOOD << power for power in range(6, -1, -1) if NEIGHBOURHOOD << power < tile_size]
    leaner = tuple((f"a tile size of {side}", thread_mb(side)) for side in sides)
    return replace(reading_needs(stack, 600, thread_mb(tile_size)), leaner=leaner)
