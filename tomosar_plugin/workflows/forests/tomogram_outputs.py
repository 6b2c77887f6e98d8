"""The files of a tomogram: checked before the work, and published together after it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tomosar_plugin.io.atomic import Staging, check_output
from tomosar_plugin.io.clouds.display import stage_cloud, withdraw_display
from tomosar_plugin.io.clouds.las import read_header, write_cloud
from tomosar_plugin.io.maps.cube import cube_layout, map_path
from tomosar_plugin.io.maps.forest_rasters import FOREST_MAPS, ForestRasters
from tomosar_plugin.io.rasters.raster import BLOCK
from tomosar_plugin.io.styles.files import check_style
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.points import Points
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.forests.cell_tally import CellTally
from tomosar_plugin.workflows.forests.cube_blocks import PEAK_FIELDS, CubeBlocks
from tomosar_plugin.workflows.running.tiles import map_tiles

_MOST_THREADS = 4
"""Blocks of the cube are large, and one thread writes them all."""


@dataclass(frozen=True)
class TomogramResult:
    """What `tomogram` wrote. Each raster has a ``.qml`` style beside it.

    Attributes:
        cube: The GeoTIFF with a band for each height.
        rasters: The maps by name: ``ground_height``, ``canopy_top``, ``forest_height`` and
            ``ground_to_volume``.
        cloud: The LAS file of the peaks, if it was asked for.
        heights_m: The height of each band.
    """

    cube: Path
    rasters: Mapping[str, Path]
    cloud: Path | None
    heights_m: tuple[float, ...]


class TomogramOutputs:
    """Refuses outputs that cannot be written or would replace an input. Making one writes nothing."""

    def __init__(self, stack: Stack, output: str | os.PathLike[str], cloud: bool, feedback: Feedback) -> None:
        check = partial(check_output, inputs=stack.files)
        self.cube = check(output, suffixes=(".tif", ".tiff"))
        self._maps = {name: check(map_path(self.cube, name)) for name in FOREST_MAPS}
        layers = {"cube": self.cube, **self._maps}
        self._styles = {name: check_style(path, feedback, stack.files) for name, path in layers.items()}
        self._peaks = self.cube.with_name(f"{self.cube.stem}_peaks.las")
        self._cloud = check(self._peaks) if cloud else None

    def write(
        self, blocks: CubeBlocks, provenance: str, staging: Staging, threads: int, feedback: Feedback
    ) -> TomogramResult:
        """Make the cube block by block, and stage every file."""
        heights_m = blocks.heights_m
        layout = cube_layout(blocks.grid, heights_m, blocks.frame.crs.to_wkt(), provenance)
        maps = {name: staging.stage(path) for name, path in self._maps.items()}
        with ExitStack() as opened:
            rasters = ForestRasters(
                staging.stage(self.cube), maps, layout, int(abs(heights_m).argmin()) + 1, opened
            )
            peaks = self._written(blocks, rasters, min(threads, _MOST_THREADS), feedback, opened)
            if self._cloud:
                write_cloud(
                    stage_cloud(staging, self._cloud),
                    peaks,
                    PEAK_FIELDS,
                    blocks.frame,
                    provenance,
                    feedback=feedback.part(1, 1),
                )
            for _ in peaks:
                pass
            for name, text in rasters.styles().items():
                staging.stage(self._styles[name]).write_text(text, "utf-8")
            feedback.check()
        if not self._cloud and _holds_peaks(self._peaks):
            staging.withdraw(self._peaks)
            withdraw_display(staging, self._peaks)
            feedback.info(f"Removing {self._peaks.name}, the peaks of the cube that this run replaces.")
        return TomogramResult(self.cube, self._maps, self._cloud, tuple(heights_m.tolist()))

    def _written(
        self, blocks: CubeBlocks, rasters: ForestRasters, threads: int, feedback: Feedback, opened: ExitStack
    ) -> Iterator[Points]:
        """Write each block's rasters, and yield its peaks if a cloud is wanted."""
        windows = Window(0, 0, blocks.grid.rows, blocks.grid.columns).tiles(BLOCK)
        made = opened.enter_context(closing(each for each in map_tiles(blocks, windows, feedback, threads)))
        tally = CellTally(blocks.rule)
        for window, (columns, heights) in zip(windows, made, strict=True):
            rasters.write(window, columns.power, heights)
            tally.add(columns, heights)
            if self._cloud:
                yield blocks.peaks(window, columns)
        tally.report(feedback)


def _holds_peaks(path: Path) -> bool:
    """Return whether a file is a cloud as `tomogram` wrote it, with no later step."""
    try:
        record = read_header(path)[1]
    except InputError:
        return False
    return "canopy_loss_db" in record and "steps" not in record
