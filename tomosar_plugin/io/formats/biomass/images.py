"""The images of each polarisation, with the screens that the annotation's flags say they still need."""

import math
from collections.abc import Sequence

from tomosar_plugin.io.formats.biomass.annotation import AGAIN, Pass
from tomosar_plugin.io.rasters.hdf5 import Hdf5File
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import POLARISATIONS
from tomosar_plugin.records.stack_sources import Image, LutBand, PolarBand
from tomosar_plugin.records.window import Window

FLATTENING = "coregistration/flatteningPhaseScreen"
_SKP = "skpPhaseCalibration/skpCalibrationPhaseScreen"

Screens = tuple[LutBand, ...]


def choose_screens(passes: Sequence[Pass], feedback: Feedback) -> tuple[list[Screens], bool]:
    """Return each pass's screens, and whether the images then count heights from the ground."""
    estimated = [_has(one.layer(_SKP)) for one in passes]
    lacking = [one for one, has in zip(passes, estimated, strict=True) if not (has or one.is_primary)]
    add_skp = not lacking and not passes[0].calibrated
    screens = [
        (one.layer(FLATTENING),) * (not one.flattened) + (one.layer(_SKP, math.tau),) * (add_skp and has)
        for one, has in zip(passes, estimated, strict=True)
    ]
    feedback.info(
        "The flattening screens are already in the images."
        if all(one.flattened for one in passes)
        else "The flattening screens are applied as the images are read."
    )
    if lacking:
        feedback.warn(
            f"{len(lacking)} pass(es), such as {lacking[0].folder.name}, have no SKP calibration screen, so "
            "none is applied. Calibrate the stack before making a tomogram."
        )
    else:
        feedback.info(
            f"ESA's SKP screens are {'applied as they are read' if add_skp else 'already in the images'}. "
            "Height zero is the ground that ESA estimated, so the maps cannot show its offset from the DEM."
        )
    return screens, not lacking


def polarisation_images(passes: Sequence[Pass], screens: Sequence[Screens]) -> dict[str, tuple[Image, ...]]:
    """Return the images of each polarisation, in the usual order."""
    bands = [_bands(one) for one in passes]
    for one, own in zip(passes, bands, strict=True):
        if own.keys() != bands[0].keys():
            raise InputError(
                f"{one.folder} has the polarisations {', '.join(own)}, but {passes[0].folder.name} has "
                f"{', '.join(bands[0])}. Give passes from one run of ESA's stack processor."
            )
    return {
        name: tuple(
            Image(PolarBand(one.measurement("abs"), one.measurement("phase"), own[name], one.nodata, added))
            for one, own, added in zip(passes, bands, screens, strict=True)
        )
        for name in POLARISATIONS
        if name in bands[0]
    }


def _has(layer: LutBand) -> bool:
    with Hdf5File(layer.path) as file:
        return file.has(layer.dataset)


def _bands(one: Pass) -> dict[str, int]:
    """Return the band of each polarisation, having checked that GDAL decodes both rasters."""
    try:
        with Raster(one.measurement("phase")) as raster:
            raster.read(Window(0, 0, 1, 1))
        with Raster(one.measurement("abs")) as raster:
            raster.read(Window(0, 0, 1, 1))
            numbers = range(1, len(raster.layout.bands) + 1)
            names = [raster.band_tags(number).get("POLARIMETRIC_INTERP", "") for number in numbers]
    except InputError as error:
        if not any(words in str(error.__cause__) for words in ("missing codec", "is not configured")):
            raise
        raise InputError(
            f"This GDAL cannot decompress the images of {one.folder} ({error.__cause__}). BIOMASS uses "
            "LERC, often with ZSTD. Use a QGIS or GDAL that is built with both, such as conda-forge's."
        ) from error
    names = ["HV" if name == "XX" else name for name in names]
    if len(set(names) & set(POLARISATIONS)) < len(names):
        raise InputError(
            f"The bands of {raster.path} do not each name a polarisation in POLARIMETRIC_INTERP. {AGAIN}"
        )
    return dict(zip(names, numbers, strict=True))
