"""The files of a tomogram: checked before the work, and published together after it."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from tomosar_plugin.forest.heights import (
    ForestHeights,
    HeightRule,
    forest_heights,
    profile_peaks,
    split_heights,
)
from tomosar_plugin.geometry.outline import Outline
from tomosar_plugin.geometry.voxels import INCOHERENT, Columns
from tomosar_plugin.io.atomic import Staging, check_output
from tomosar_plugin.io.clouds.display import stage_cloud, withdraw_display
from tomosar_plugin.io.clouds.las import read_header, write_cloud
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.maps.cloud_rasters import CellGrid
from tomosar_plugin.io.maps.cube import FOREST_MAPS, ForestRasters, cube_layout, map_path
from tomosar_plugin.io.maps.profile_store import ProfileStore
from tomosar_plugin.io.rasters.raster import BLOCK
from tomosar_plugin.io.styles import check_style
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.points import PointField, Points
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.window import Window
from tomosar_plugin.workflows.running.threads import map_tiles

_MOST_THREADS = 4
"""Blocks of the cube are large, and one thread writes them all."""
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
_WARNING_SHARE = 0.1
_FINDINGS = {
    "incoherent": (
        "have no heights, as their images are no more coherent than noise, as in water, shadow or a canopy "
        "that changed between the images. Where there is forest, widen the window or leave out distant dates."
    ),
    "outside": (
        "have no heights, as a strong layer lies at or beyond an end of the height range. Check that the "
        "stack is phase-calibrated, or widen the range. Over a DEM that follows the trees, lower the lowest "
        "height by a tree's height."
    ),
    "lost": (
        "have a canopy top but no forest height, as no ground shows near the stack's terrain. Over a DEM of "
        "the bare ground, the canopy top is the forest height. Over any other, raise the ground tolerance."
    ),
    "deep": (
        "have their ground deeper beneath the stack's terrain than the ground tolerance. If the DEM follows "
        "the trees, fainter ground is missed and the forest comes out too low. Use a DEM of the bare ground, "
        "or lower the lowest height and raise the tolerance by a tree's height."
    ),
}


@dataclass(frozen=True)
class TomogramResult:
    """What `tomogram` wrote. Each raster has a ``.qml`` style beside it.

    Attributes:
        cube: The GeoTIFF with a band for each height.
        rasters: The maps by name: ``ground_height``, ``canopy_top``, ``forest_height``,
            ``forest_height_std`` and ``ground_to_volume``.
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
        self, blocks: "CubeBlocks", provenance: str, staging: Staging, threads: int, feedback: Feedback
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
        self,
        blocks: "CubeBlocks",
        rasters: ForestRasters,
        threads: int,
        feedback: Feedback,
        opened: ExitStack,
    ) -> Iterator[Points]:
        """Write each block's rasters, and yield its peaks if a cloud is wanted."""
        windows = Window(0, 0, blocks.grid.rows, blocks.grid.columns).tiles(BLOCK)
        made = opened.enter_context(closing(each for each in map_tiles(blocks, windows, feedback, threads)))
        tally = _CellTally(blocks.rule)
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


@dataclass(frozen=True)
class CubeBlocks:
    """Makes blocks of a cube. Threads may share it.

    Attributes:
        blur: The flank that the method gives a sharp top, in resolution cells.
        layer: What the cube shows where ground and volume are apart, and None where they are not.
    """

    store: ProfileStore
    grid: CellGrid
    frame: MapFrame
    heights_m: Floats
    rule: HeightRule
    outline: Outline | None
    blur: float
    layer: str | None

    def __call__(self, block: Window) -> tuple[Columns, ForestHeights]:
        """Return a block's columns, empty outside the outline, and its cells' heights row by row."""
        columns = self.store.columns(self.grid, block)
        power = columns.power
        volume = self.store.columns(self.grid, block, "volume").power if self.layer else None
        blur_m = self.blur * self.store.cells(self.grid, block, "resolution_m")
        if volume is not None:
            ratio_db = self.store.cells(self.grid, block, "ratio_db")
            if self.layer != "ground":
                columns = replace(columns, power=volume if self.layer == "volume" else power + volume)
        if self.outline:
            inside = self.outline.contains(*self.frame.degrees(*self._centres(block))).reshape(block.shape)
            columns.power[~inside] = np.nan
            columns = replace(columns, whole=columns.whole & inside)
        found = np.full((len(fields(ForestHeights)), block.rows * block.columns), np.nan, np.float32)
        sound = np.flatnonzero(columns.sound)
        for cells in np.array_split(sound, 1 + len(sound) // _CELLS_AT_ONCE):
            at = np.unravel_index(cells, block.shape)
            if volume is None:
                part = forest_heights(power[at], self.heights_m, self.rule, blur_m[at])
            else:
                part = split_heights(
                    power[at], volume[at], ratio_db[at], self.heights_m, self.rule, blur_m[at]
                )
            found[:, cells] = list(vars(part).values())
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


class _CellTally:
    """Adds up a cube's blocks."""

    def __init__(self, rule: HeightRule) -> None:
        self._rule = rule
        self._counts: Counter[str] = Counter()

    def add(self, columns: Columns, heights: ForestHeights) -> None:
        """Count a block's cells."""
        whole, noise = columns.whole.ravel(), columns.faults.ravel() == INCOHERENT
        topped, measured = np.isfinite(heights.canopy_top), np.isfinite(heights.forest_height)
        cells = {
            "seen": np.isfinite(columns.power).any(axis=2),
            "whole": whole,
            "incoherent": whole & noise,
            "outside": whole & ~noise & ~topped,
            "lost": topped & ~measured,
            "deep": heights.ground_height < -self._rule.ground_tolerance_m,
            "merged": measured & np.isnan(heights.ground_height),
        }
        self._counts.update({name: np.count_nonzero(flags) for name, flags in cells.items()})

    def report(self, feedback: Feedback) -> None:
        """Log each finding, as a warning if it concerns many cells. Refuse an empty cube."""
        counts = self._counts
        if not counts["seen"]:
            raise InputError(
                "No cell of the cube holds data. Check that the area of interest lies on the images."
            )
        if not counts["whole"]:
            feedback.warn(
                "The maps are empty: the scene is too narrow for any place to be seen at every height. "
                "Narrow the height range."
            )
        for name, finding in _FINDINGS.items():
            if counts[name]:
                tell = feedback.warn if counts[name] > _WARNING_SHARE * counts["whole"] else feedback.info
                tell(f"{self._share(name)} {finding}")
        if counts["merged"]:
            feedback.info(
                f"{self._share('merged')} have no ground peak apart from the canopy's, so their forest "
                "height counts from the stack's terrain."
            )

    def _share(self, name: str) -> str:
        count, whole = self._counts[name], self._counts["whole"]
        return f"{count:,} of {whole:,} cells ({count / whole:.1%})"
