"""The tomogram cube, a GeoTIFF with a band of power for each height, and the styled maps beside it."""

import json
import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosar_plugin.forest.heights import ForestHeights
from tomosar_plugin.io.maps.cloud_rasters import NODATA, CellGrid
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter
from tomosar_plugin.io.styles import MAGMA, RED_TO_BLUE, VIRIDIS, ramp_style
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window

CUBE_VERSION = 1
CUBE_TAG = "TOMOSAR_CUBE"

_READ_SIDE = 256
_GREENS = ("#f7f4d8", "#c5e08b", "#6fbb62", "#238443", "#00391f")
_GREEN_TO_BROWN = ("#01665e", "#5ab4ac", "#f6efd8", "#d8b365", "#8c510a")
_STYLE_SAMPLE = 250_000
FOREST_MAPS = {
    "ground_height": ("Ground height", "m", RED_TO_BLUE[::-1]),
    "canopy_top": ("Canopy top", "m", VIRIDIS),
    "ground_to_volume": ("Ground-to-volume ratio", "dB", _GREEN_TO_BROWN),
    "forest_height_std": ("Standard error of the forest height", "m", MAGMA),
    "forest_height": ("Forest height", "m", _GREENS),
}
"""Title, unit and colours, by the attribute of `ForestHeights`."""


def cube_layout(grid: CellGrid, heights_m: Floats, crs_wkt: str, provenance: str) -> RasterLayout:
    """Return the layout of a cube whose bands rise through `heights_m`."""
    record = json.dumps({"format_version": CUBE_VERSION, "heights_m": heights_m.tolist()})
    return RasterLayout(
        grid.rows,
        grid.columns,
        crs_wkt=crs_wkt,
        transform=grid.transform,
        nodata=NODATA,
        bands=tuple(f"{height_m:g} m" for height_m in heights_m),
        tags={PROVENANCE_TAG: provenance, CUBE_TAG: record},
    )


def cube_heights(cube: Raster) -> Floats:
    """Return the height of each band, or refuse a raster that is no cube of ours."""
    remedy = "Give the cube that a forest tool wrote, with all of its bands."
    try:
        record = json.loads(cube.layout.tags[CUBE_TAG])
        later = record["format_version"] > CUBE_VERSION
        heights_m = np.empty(0) if later else np.array(record["heights_m"], float)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"The raster {cube.path} is not a tomogram cube. {remedy}") from None
    if later:
        raise InputError(f"The cube {cube.path} has format {record['format_version']}. Upgrade TomoSAR.")
    if heights_m.shape != (len(cube.layout.bands),) or not (cube.layout.crs_wkt and cube.layout.transform):
        raise InputError(f"The cube {cube.path} has lost bands or its place on the map. {remedy}")
    return heights_m


def read_cells(raster: Raster, rows: Integers, columns: Integers) -> Floats:
    """Return every band at some cells, (cells, bands). NaN outside the raster and for no data."""
    layout = raster.layout
    values = np.full((len(rows), len(layout.bands)), np.nan)
    inside = np.flatnonzero((rows >= 0) & (rows < layout.rows) & (columns >= 0) & (columns < layout.columns))
    blocks = rows[inside] // _READ_SIDE * layout.columns + columns[inside] // _READ_SIDE
    for block in np.unique(blocks):
        cells = inside[blocks == block]
        down, across = rows[cells], columns[cells]
        window = Window(int(down.min()), int(across.min()), int(np.ptp(down)) + 1, int(np.ptp(across)) + 1)
        for band in range(len(layout.bands)):
            values[cells, band] = raster.read_values(window, band + 1)[
                down - window.row, across - window.column
            ]
    return values


def map_path(cube: Path, name: str) -> Path:
    """Return where one of a cube's maps goes."""
    return cube.with_name(f"{cube.stem}_{name}.tif")


class ForestRasters:
    """The cube and the maps being written.

    Args:
        cube: Where the cube goes.
        maps: Where each of `FOREST_MAPS` goes.
        layout: The cube's.
        shown_band: The band, from 1, that the cube's style shows.
        opened: Closes the files.
    """

    def __init__(
        self, cube: Path, maps: Mapping[str, Path], layout: RasterLayout, shown_band: int, opened: ExitStack
    ) -> None:
        self._cube, self._shown_band = opened.enter_context(RasterWriter(cube, layout)), shown_band
        self._maps = {}
        for name, (title, unit, _) in FOREST_MAPS.items():
            flat = replace(
                layout, bands=(title,), unit=unit, tags={PROVENANCE_TAG: layout.tags[PROVENANCE_TAG]}
            )
            self._maps[name] = opened.enter_context(RasterWriter(maps[name], flat))
        self._stride = 1 + layout.rows * layout.columns // _STYLE_SAMPLE
        self._samples: dict[str, list[Floats]] = {name: [np.empty(0)] for name in ("cube", *FOREST_MAPS)}

    def write(self, block: Window, power: Floats, heights: ForestHeights) -> None:
        """Store a block's power, (rows, columns, heights), and its cells' heights, row by row."""
        for band in range(power.shape[2]):
            self._cube.write(np.nan_to_num(power[..., band], nan=NODATA), block, band + 1)
        self._sample("cube", power[..., self._shown_band - 1])
        for name, writer in self._maps.items():
            cells = getattr(heights, name).reshape(block.shape)
            writer.write(np.nan_to_num(cells, nan=NODATA), block)
            self._sample(name, cells)

    def styles(self) -> dict[str, str]:
        """Return the text of each map's style by its name, and of the cube's as ``cube``."""
        brightest = float(f"{self._range('cube')[1]:.3g}") or 1
        styles = {"cube": ramp_style(MAGMA, 0, brightest, "", band=self._shown_band)}
        for name, (_, unit, colours) in FOREST_MAPS.items():
            low, high = self._range(name)
            reach = max(math.ceil(max(-low, high)), 1)
            centred = name in ("ground_height", "ground_to_volume")
            styles[name] = ramp_style(colours, -reach if centred else min(math.floor(low), 0), reach, unit)
        return styles

    def _sample(self, name: str, cells: Floats) -> None:
        self._samples[name].append(cells[~np.isnan(cells)][:: self._stride].copy())

    def _range(self, name: str) -> list[float]:
        sample = np.concatenate(self._samples[name])
        return list(np.percentile(sample, [2, 98])) if sample.size else [0.0, 1.0]
