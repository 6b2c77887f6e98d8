"""Give a stack a new layer without reading its images, where its own layer already shows them."""

import shutil
from dataclasses import replace
from pathlib import Path

from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.rasters.raster import BLOCK, Raster, RasterWriter
from tomosar_plugin.io.stack.layer import layer_layout, read_stack_layer
from tomosar_plugin.io.styles.files import check_style, our_styles
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window


def current_layer(stack: Stack) -> Path | None:
    """Return the stack's layer if it has our style, shows just these pixels, and is not older."""
    layer = stack.path
    if layer is None or not our_styles(layer):
        return None
    try:
        same = replace(read_stack_layer(layer), screen=None) == replace(stack, screen=None)
        changed_ns = max(file.stat().st_mtime_ns for file in replace(stack, headers=()).files)
        return layer if same and changed_ns <= layer.stat().st_mtime_ns else None
    except (InputError, OSError):
        return None


def copy_stack_layer(stack: Stack, source: Path, target: Path, feedback: Feedback) -> Stack:
    """Write the picture and the style of `source` with the description of `stack`. `target` may be it."""
    with staged_outputs(feedback) as staging, Raster(source) as picture:
        grid = picture.layout
        tiles = Window(0, 0, grid.rows, grid.columns).tiles(BLOCK)
        with RasterWriter(staging.stage(target), layer_layout(stack, grid, target)) as writer:
            for done, tile in enumerate(tiles, 1):
                writer.write(picture.read(tile), tile)
                feedback.step(done / len(tiles))
        shutil.copyfile(our_styles(source)[-1], staging.stage(check_style(target, feedback)))
    return replace(stack, path=target)
