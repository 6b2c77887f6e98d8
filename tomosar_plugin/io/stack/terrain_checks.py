"""Check that a new stack's terrain covers it."""

from contextlib import ExitStack

import numpy as np

from tomosar_plugin.io.stack.dem import Dem
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_sources import DemTerrain, LevelTerrain, PixelTerrain
from tomosar_plugin.records.window import Window


def check_terrain(reader: StackReader, feedback: Feedback) -> None:
    """Refuse a terrain that has no height in the window, and warn of voids."""
    terrain = reader.stack.terrain
    if isinstance(terrain, LevelTerrain):
        return
    heights_m = reader.surface_m(*reader.lattice(window=reader.stack.window))
    name = f"The DEM {terrain.band.path if isinstance(terrain, PixelTerrain) else terrain.path}"
    if np.isnan(heights_m).all():
        raise InputError(f"{name} does not cover the scene, {_whereabouts(reader)}. Give a DEM that does.")
    if isinstance(terrain, DemTerrain):
        _check_dem(terrain, reader, float(np.nanmedian(heights_m)), feedback)
    if (voids := np.isnan(heights_m).mean()) > 0:
        feedback.warn(f"{name} has no height for about {voids:.0%} of the pixels. They will give no points.")


def _check_dem(terrain: DemTerrain, reader: StackReader, typical_m: float, feedback: Feedback) -> None:
    """Refuse a DEM that ends well short of pixels with data, and say which datum it is taken to have."""
    rows, columns = (axis.reshape(17, 17)[1::2, 1::2].ravel() for axis in reader.lattice(17))
    heights_m = np.nan_to_num(reader.surface_m(rows, columns), nan=typical_m)
    path = terrain.path
    with ExitStack() as opened:
        dem = Dem(terrain, opened)
        degrees = reader.view.ground(rows, columns, heights_m)
        outside = ~dem.spans(degrees) & np.isfinite(degrees[0])
    pixels = (Window(int(row), int(column), 1, 1) for row, column in np.c_[rows, columns][outside])
    whole = reader.stack.window.shape == (reader.stack.rows, reader.stack.columns)
    if whole and any(reader.stored.read(pixel).any() for pixel in pixels):
        raise InputError(
            f"The DEM {path} does not cover about {outside.mean():.0%} of the scene, "
            f"{_whereabouts(reader)}. Give a larger DEM, or an area of interest."
        )
    if dem.datum:
        feedback.info(f"The DEM's datum, by {'your choice' if terrain.datum else 'its CRS'}: {dem.datum}.")
    else:
        feedback.warn(
            f"The DEM {path.name} states no vertical datum, so its heights are taken as ellipsoidal. If they "
            "are above sea level, set the DEM's datum: EGM96 for SRTM, EGM2008 for Copernicus."
        )


def _whereabouts(reader: StackReader) -> str:
    rows, columns = reader.lattice()
    longitude, latitude = reader.view.ground(
        rows, columns, np.full(len(rows), reader.stack.geometry.height_m)
    )
    return (
        f"which spans longitudes {np.nanmin(longitude):.4f} to {np.nanmax(longitude):.4f} "
        f"and latitudes {np.nanmin(latitude):.4f} to {np.nanmax(latitude):.4f}"
    )
