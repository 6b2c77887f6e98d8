"""Write a stack as a layer: its mean amplitude on the map, with its description inside."""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.geometry.block_polynomial import BLOCK
from tomosar_plugin.geometry.earth import project
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.map_frame import utm_code
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.io.stack.layer import SUFFIXES, layer_layout, read_stack_layer, write_layer_style
from tomosar_plugin.io.stack.quicklook import (
    HEIGHT_BAND,
    VALUE_BAND,
    PlacedPicture,
    PlacedTile,
    RadarPicture,
    covering_grid,
    grid_around,
    write_placed_tile,
)
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.io.styles import check_style, our_styles, style_path
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import MapGeometry
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.budget import MB, Needs, announce, memory_budget, reading_needs
from tomosar_plugin.workflows.running.threads import map_tiles, thread_count
from tomosar_plugin.workflows.stacks.later_work import WithLaterWork

_STRETCH_PERCENT = (1, 99)
_STRETCH_SAMPLES = 200_000
_READING_SHARE = 0.7


def check_layer_output(output: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Path:
    """Return the absolute path of a stack layer to be, or refuse it."""
    target = check_output(output, suffixes=SUFFIXES, inputs=inputs)
    style_path(target)
    return target


def write_stack_layer(
    stack: Stack,
    output: str | os.PathLike[str],
    *,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Stack:
    """Write the layer of a stack, with a QGIS style beside it. The images are not copied.

    Args:
        stack: The stack, with its calibration if it has one.
        output: The GeoTIFF to write. It may be the layer that `stack` came from.
        threads: How many tiles to work on at once. All cores, if None.
        memory_mb: The most memory that the work may add to the process. If None, what the threads need.
        feedback: Takes the progress, and may cancel.

    Returns:
        The stack, with `output` as its path.
    """
    feedback = feedback or Feedback()
    target = check_layer_output(output, replace(stack, path=None).files)
    with memory_budget(memory_mb, threads, layer_needs(stack), feedback) as budget:
        announce(budget, layer_seconds(stack) / budget.threads, target, layer_disk_bytes(stack), feedback)
        return draw_stack_layer(stack, target, budget.threads, feedback)


def draw_stack_layer(stack: Stack, target: Path, threads: int, feedback: Feedback) -> Stack:
    """Do the work of `write_stack_layer`, for a caller that has checked the target and set the budget."""
    with staged_outputs(feedback) as staging, StackReader(stack) as reader:
        layer = _Layer(reader, staging.stage(target), target, threads)
        if isinstance(stack.geometry, MapGeometry):
            layer.write_from_map(stack.geometry, feedback)
        elif isinstance(reader.view, OrbitView):
            layer.write_from_orbit(reader.view, staging.scratch(target) / "radar.tif", feedback)
        else:
            layer.write_from_pixels(staging.scratch(target) / "radar.tif", feedback)
        write_layer_style(staging.stage(check_style(target, feedback)), *layer.stretch())
    return replace(stack, path=target)


class _Layer:
    """A layer in the making, at `staged`, that will be named `target`."""

    def __init__(self, reader: StackReader, staged: Path, target: Path, threads: int | None) -> None:
        self._reader, self._stack, self._threads = reader, reader.stack, threads
        self._staged, self._target = staged, target
        self._samples: list[Floats] = []
        self._seen = np.zeros(reader.stack.image_count, bool)

    def write_from_map(self, geometry: MapGeometry, feedback: Feedback) -> None:
        window = self._stack.window
        left, x_column, x_row, top, y_column, y_row = geometry.transform
        left += x_column * window.column + x_row * window.row
        top += y_column * window.column + y_row * window.row
        transform = left, x_column, x_row, top, y_column, y_row
        grid = RasterLayout(*window.shape, crs_wkt=geometry.crs_wkt, transform=transform)
        with RasterWriter(self._staged, layer_layout(self._stack, grid, self._target)) as writer:
            for tile, amplitude, _ in self._read(feedback, terrain=False):
                writer.write(amplitude, _within(tile, window))

    def write_from_orbit(self, view: OrbitView, scratch: Path, feedback: Feedback) -> None:
        heights_m = self._write_radar_picture(scratch, self._reading(feedback))
        grid = covering_grid(self._stack, view, CRS(utm_code(*self._stack.centre)), heights_m)
        with Raster(scratch) as raster:
            picture = RadarPicture(raster, self._stack.window, view, grid, heights_m)
            self._draw(picture.draw, grid, feedback)

    def write_from_pixels(self, scratch: Path, feedback: Feedback) -> None:
        crs = CRS(utm_code(*self._stack.centre))
        placed = self._write_placed_picture(scratch, crs, self._reading(feedback))
        x, y = np.hstack([tile.bounds for tile in placed])
        grid = grid_around(x, y, crs, self._stack.pixel_size_m)
        with Raster(scratch) as raster:
            self._draw(PlacedPicture(raster, placed, grid, self._stack.pixel_size_m).draw, grid, feedback)

    def stretch(self) -> tuple[float, float]:
        """Return the amplitudes to show as black and as white."""
        black, white = np.percentile(np.concatenate(self._samples), _STRETCH_PERCENT)
        return (float(black), float(white)) if white > 1.001 * black else (0.0, 2 * float(white))

    def _reading(self, feedback: Feedback) -> Feedback:
        later_s = _geocoding_seconds(self._stack) / thread_count(self._threads)
        return WithLaterWork(feedback.part(0, _READING_SHARE), later_s)

    def _draw(self, draw: Callable[[Window], Floats], grid: RasterLayout, feedback: Feedback) -> None:
        tiles = Window(0, 0, grid.rows, grid.columns).tiles(BLOCK)
        with RasterWriter(self._staged, layer_layout(self._stack, grid, self._target)) as writer:
            drawn = map_tiles(draw, tiles, feedback.part(_READING_SHARE, 1), self._threads)
            for index, amplitude in enumerate(drawn):
                writer.write(amplitude, tiles[index])

    def _write_placed_picture(self, path: Path, crs: CRS, feedback: Feedback) -> list[PlacedTile]:
        """Store each pixel's amplitude and place on the map, and return the tiles that have any."""
        window, to_map = self._stack.window, Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        layout = RasterLayout(*window.shape, nodata=np.nan, bands=("", "", ""))
        placed = []
        with RasterWriter(path, layout, resampling=None) as writer:
            for tile, amplitude, _ in self._read(feedback, terrain=False):
                rows, columns = np.mgrid[tile.slices].reshape(2, -1).astype(float)
                places = project(to_map, *self._reader.view.ground(rows, columns, np.zeros(len(rows))))
                if np.isfinite(places).any():
                    placed.append(write_placed_tile(writer, _within(tile, window), amplitude, places))
        if not placed:
            raise InputError("No pixel of the area has a longitude and latitude. Choose another area.")
        return placed

    def _write_radar_picture(self, path: Path, feedback: Feedback) -> tuple[float, float]:
        """Store amplitude and terrain in radar coordinates, and return the span of the terrain."""
        window = self._stack.window
        layout = RasterLayout(*window.shape, nodata=np.nan, bands=("", ""))
        low_m, high_m = math.inf, -math.inf
        with RasterWriter(path, layout, resampling=None) as writer:
            for tile, amplitude, terrain_m in self._read(feedback, terrain=True):
                writer.write(amplitude, _within(tile, window), VALUE_BAND)
                writer.write(terrain_m, _within(tile, window), HEIGHT_BAND)
                low_m = float(np.nanmin(terrain_m, initial=low_m))
                high_m = float(np.nanmax(terrain_m, initial=high_m))
        return (low_m, high_m) if low_m <= high_m else (self._stack.geometry.height_m,) * 2

    def _read(self, feedback: Feedback, *, terrain: bool) -> Iterator[tuple[Window, Floats, Floats]]:
        """Yield each tile with its mean amplitude and, if asked, its terrain. Refuse an empty stack."""
        window = self._stack.window
        tiles, stride = window.tiles(BLOCK), math.ceil(window.rows * window.columns / _STRETCH_SAMPLES)
        for found in map_tiles(partial(self._measure, terrain=terrain), tiles, feedback, self._threads):
            self._samples.append(found[1][np.isfinite(found[1])][::stride].copy())
            yield found
        if not self._seen.all():
            raise InputError(
                f"No pixel has data in all {self._stack.image_count} images: that of "
                f"{self._stack.label(int(self._seen.argmin()))} is empty. Leave out empty images."
            )

    def _measure(self, tile: Window, *, terrain: bool) -> tuple[Window, Floats, Floats]:
        amplitudes = abs(self._reader.stored.read(tile))
        self._seen[amplitudes.any(axis=1)] = True
        with np.errstate(invalid="ignore"):
            amplitude = amplitudes.sum(axis=0) / (amplitudes > 0).sum(axis=0, dtype=np.float32)
        terrain_m = self._reader.surface_m(*np.mgrid[tile.slices]) if terrain else np.empty(0)
        return tile, amplitude.reshape(tile.shape), terrain_m


def _within(tile: Window, window: Window) -> Window:
    """Return a tile counted from a window's corner."""
    return Window(tile.row - window.row, tile.column - window.column, *tile.shape)


def current_layer(stack: Stack) -> Path | None:
    """Return the stack's layer if it has our style, shows just these pixels, and is not older."""
    layer = stack.path
    if layer is None or not our_styles(layer):
        return None
    try:
        same = read_stack_layer(layer).uncalibrated == stack.uncalibrated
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


def layer_needs(stack: Stack) -> Needs:
    """Return the memory that drawing a stack layer takes: on each thread, a tile and its amplitudes."""
    return reading_needs(stack, 40, 30 + 16 * stack.image_count * BLOCK**2 / MB)


def layer_seconds(stack: Stack) -> float:
    """Return the time to read the images and, unless they are on a map already, to put them there."""
    return _pixels(stack) * 0.03 * stack.image_count / 1e6 + _geocoding_seconds(stack)


def _geocoding_seconds(stack: Stack) -> float:
    """Return the time to draw the map, once the images are read."""
    return 0 if isinstance(stack.geometry, MapGeometry) else 1.2 * _pixels(stack) / 1e6


def layer_disk_bytes(stack: Stack) -> float:
    """Return the size of a layer with its overviews, and of the scratch picture."""
    return _pixels(stack) * (5 if isinstance(stack.geometry, MapGeometry) else 12)


def _pixels(stack: Stack) -> int:
    return stack.window.rows * stack.window.columns
