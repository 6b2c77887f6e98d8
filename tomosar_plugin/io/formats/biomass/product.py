"""Make a stack of BIOMASS L1c passes. The primary's look-up table places its pixels on the DEM."""

from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.map_orbit_view import viewing_from
from tomosar_plugin.io.formats.biomass.annotation import AGAIN, Pass, read_orbit
from tomosar_plugin.io.formats.biomass.images import choose_screens, polarisation_images
from tomosar_plugin.io.formats.biomass.kz_sign import HEIGHT, WAVENUMBERS, kz_sign
from tomosar_plugin.io.formats.biomass.passes import read_passes, stack_folders
from tomosar_plugin.io.formats.interface import ImportOptions, StackFormat, choose_polarisation
from tomosar_plugin.io.stack.assembly import Product, check_size
from tomosar_plugin.io.stack.bands import OpenFiles
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import PixelGeometry, Viewing
from tomosar_plugin.records.stack_sources import LutBand, PixelTerrain
from tomosar_plugin.records.window import Window

_MIDDLE_LINES = 256
"""How many are searched for the placed pixel nearest the middle."""


def _read(folder: Path, options: ImportOptions, feedback: Feedback) -> Product:
    if options.dem or options.terrain_height_m is not None or options.flattening:
        raise InputError(
            f"The BIOMASS passes in {folder} hold their own DEM, and record their flattening. "
            "Leave out the DEM, the constant height and the flattening."
        )
    passes = read_passes(folder, feedback)
    index, primary = next((index, one) for index, one in enumerate(passes) if one.is_primary)
    check_size(primary.shape, folder)
    screens, grounded = choose_screens(passes, feedback)
    images = polarisation_images(passes, screens)
    names = (
        (choose_polarisation(options.polarisation, images, folder),) if options.polarisation else (*images,)
    )
    feedback.info(f"{folder} is a BIOMASS L1c stack, in {', '.join(names)}. Its LUTs give kz and the DEM.")
    longitude, latitude = primary.layer("geometry/longitude", 360.0), primary.layer("geometry/latitude")
    viewing = _viewing(primary, longitude, latitude)
    cross_polar = images.get("HV", images.get("VH", ())) if grounded else ()
    geometry = PixelGeometry(
        longitude,
        latitude,
        viewing,
        0.0,
        kz=tuple(None if one.is_primary else one.layer(WAVENUMBERS) for one in passes),
        kz_factor=kz_sign(passes, viewing.incidence_deg, cross_polar, feedback),
    )
    terrain = PixelTerrain(primary.layer(HEIGHT))
    return Product(
        header=folder,
        shape=primary.shape,
        images=images[names[0]],
        dates=tuple(one.start.date() for one in passes),
        wavelength_m=primary.wavelength_m,
        reference_index=index,
        geometry=geometry,
        terrain=terrain,
        flattened_to=terrain,
        polarisations=names,
        other_images=tuple(images[name] for name in names[1:]),
    )


def _viewing(primary: Pass, longitude: LutBand, latitude: LutBand) -> Viewing:
    """Return the view of the middle pixel by the orbit, as the LUT's incidence may be against the terrain."""
    rows, columns = primary.shape
    lines = min(rows, _MIDDLE_LINES)
    middle = Window((rows - lines) // 2, 0, lines, columns)
    with OpenFiles() as opened:
        degrees = np.array([opened.lut(band, primary.shape).read(middle) for band in (longitude, latitude)])
    placed = np.argwhere(np.isfinite(degrees).all(axis=0))
    if not len(placed):
        raise InputError(f"{longitude.path} has no longitudes and latitudes in the scene's middle. {AGAIN}")
    row, column = placed[np.hypot(*(placed - (np.array(middle.shape) - 1) / 2).T).argmin()]
    return viewing_from(read_orbit(primary), degrees[:, row, column, None], primary.wavelength_m)


BIOMASS = StackFormat("a folder of unpacked BIOMASS L1c (STA) passes", stack_folders, _read)
