"""The files of the demo forest: tracks, their kz, the DEM and the truth."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosar_plugin.io.maps.cloud_rasters import NODATA
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation.demo_forest import TRUTHS, DemoForest

TRACKS, KZ, DEM = "tracks.tif", "kz.tif", "dem.tif"
FOREST_FILES = (TRACKS, KZ, DEM, *(f"true_{name}.tif" for name in TRUTHS))


def write_forest(
    folder: Path,
    forest: DemoForest,
    images: int,
    tiles: Iterable[tuple[Window, tuple[Complexes, Floats]]],
    provenance: str,
) -> None:
    """Make the folder and write `FOREST_FILES`, tile by tile, all on the images' grid."""
    folder.mkdir()
    bands = tuple(f"track {number + 1}" for number in range(images))
    tracks = replace(forest.layout, bands=bands, tags={PROVENANCE_TAG: provenance})
    layouts = [tracks, replace(tracks, dtype="float32", unit="rad/m")]
    layouts += [
        replace(tracks, dtype="float32", bands=(name,), unit=unit, nodata=NODATA)
        for name, unit in {"ellipsoidal_height": "m", **TRUTHS}.items()
    ]
    with ExitStack() as opened:
        writers = [
            opened.enter_context(RasterWriter(folder / name, layout, None))
            for name, layout in zip(FOREST_FILES, layouts, strict=True)
        ]
        for window, (samples, kz) in tiles:
            places = forest.places(window)
            maps = np.nan_to_num([forest.dem_m(*places), *forest.truth(*places).values()], nan=NODATA)
            for writer, values in zip(writers, [samples, kz, *maps[:, None]], strict=True):
                for band, image in enumerate(values, 1):
                    writer.write(image, window, band)
