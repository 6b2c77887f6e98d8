"""The memory that a tomogram takes. The factors are measured peaks, rounded up."""

import math
from dataclasses import replace

from tomosar_plugin.forest.network import ForestNet
from tomosar_plugin.io.rasters.raster import BLOCK
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.workflows.forests.tile_profiles import PATCH
from tomosar_plugin.workflows.forests.tomogram_plan import Sampling
from tomosar_plugin.workflows.running.budget import MB, Needs, reading_needs

_CELLS_SPLIT_AT_ONCE = 1024
"""As in `split_ground_and_volume`."""


def tomogram_needs(
    stack: Stack, tile_size: int, heights: int, sampling: Sampling, method: str, *, has_model: bool
) -> Needs:
    """Return the memory that `tomogram` takes for so many heights, and with settings that take less."""
    network = method == ForestNet.name
    training_mb = 330 + stack.image_count**2 / 40 if network and not has_model else 0

    def needs(side: int, bands: int, cells: Sampling) -> Needs:
        parts = 1 + bool(stack.other_images)
        block_mb = 4 * BLOCK**2 * bands * (1 + parts) / 2 / MB
        tile_mb = _tile_mb(stack, side, bands * parts, cells) + _patch_mb(stack, cells, network=network)
        return reading_needs(stack, 300 + max(block_mb, training_mb), 60 + max(tile_mb, 4 * block_mb))

    step = min(2 * sampling.step[0], sampling.window[0]), min(2 * sampling.step[1], sampling.window[1])
    coarser, fewer, size_m = replace(sampling, step=step), heights // 2 + 1, 2 * sampling.cell_size_m
    small, wide, thick = f"a tile size of {PATCH}", f"cells of {size_m:g} m", "twice the height step"
    leaner = (
        (small, needs(PATCH, heights, sampling)),
        (wide, needs(tile_size, heights, coarser)),
        (thick, needs(tile_size, fewer, sampling)),
        (f"{small}, {wide} and {thick}", needs(PATCH, fewer, coarser)),
    )
    return replace(needs(tile_size, heights, sampling), leaner=leaner)


def _tile_mb(stack: Stack, side: int, bands: int, sampling: Sampling) -> float:
    """A tile's samples with half a window around them, and its profiles until they are stored."""
    rows, columns = (min(side, extent) for extent in stack.window.shape)
    read = (rows + sampling.window[0]) * (columns + sampling.window[1])
    channels = stack.image_count * (1 + len(stack.other_images))
    return (64 * channels * read + 12 * bands * rows * columns / math.prod(sampling.step)) / MB


def _patch_mb(stack: Stack, sampling: Sampling, *, network: bool) -> float:
    """The copies of a patch's covariance matrices. A network inverts them in double precision."""
    cells, images = math.prod(math.ceil(PATCH / step) for step in sampling.step), stack.image_count
    channels = images * (1 + len(stack.other_images))
    entries = channels**2 * (2 * cells + 3 * min(cells, _CELLS_SPLIT_AT_ONCE))
    return 8 * (entries + (12 if network else 2) * images**2 * cells) / MB
