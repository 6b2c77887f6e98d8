"""The ``buildstack`` tool."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomosar_plugin as ts

from ..parameters import Call, Choice, Number, OptionalRaster, Parameter, Rasters, TableInput
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .shared_parameters import (
    CONJUGATE,
    DEM,
    DEM_DATUM,
    DEM_UNIT,
    MEMORY,
    REVERSE_BASELINES,
    STACK_OUTPUT,
    TERRAIN_HEIGHT,
    THREADS,
)
from .tool import Tool

IMAGES = Rasters(
    "INPUT",
    tr("Complex images"),
    tr(
        "One multi-band raster or many layers, co-registered and flattened to the DEM. Each complex band, or "
        "pair of I and Q bands, is an image. If none is chosen, the files that the table names."
    ),
)
POLARISED = {
    name: Rasters(
        name,
        tr("{name} images, for a polarimetric stack").format(name=name),
        tr("In place of Complex images. Every polarisation needs the same tracks in the same order."),
    )
    for name in ("HH", "HV", "VH", "VV")
}
TABLE = TableInput(
    "TABLE",
    tr("Table of dates and baselines"),
    tr(
        "A text file, a spreadsheet or any other table, with a row per image: file or band, date, bperp_m "
        "(the perpendicular baseline in metres, positive on the upper side of the line of sight) and, for "
        "thermal motion, temperature. Not needed with kz rasters."
    ),
)
FORM = {
    "interferograms": Choice(
        "IMAGE_KIND",
        tr("The images are"),
        tr("Interferograms must all be one reference times the conjugate of another image."),
        options={tr("Single-look images (SLCs)"): False, tr("Interferograms with one reference"): True},
    ),
    "kz": Rasters(
        "KZ",
        tr("kz rasters, in place of baselines"),
        tr(
            "Each image's vertical wavenumber in rad/m, on the images' grid. The reference's may be left out."
        ),
    ),
    "longitude": OptionalRaster(
        "LONGITUDE",
        tr("Longitude raster, for radar geometry"),
        tr("Each pixel's degrees east on WGS 84. Leave it out if the images are on a map."),
    ),
    "latitude": OptionalRaster(
        "LATITUDE", tr("Latitude raster, for radar geometry"), tr("Each pixel's degrees north on WGS 84.")
    ),
}
OPTIONS = {
    "dem": DEM,
    "dem_datum": DEM_DATUM,
    "dem_unit": DEM_UNIT,
    "terrain_height_m": TERRAIN_HEIGHT,
    "conjugate": CONJUGATE,
    "reverse_baselines": REVERSE_BASELINES,
}
SENSOR: Choice[float | None] = Choice(
    "SENSOR",
    tr("Sensor"),
    tr("Sets the wavelength. Range, incidence and heading differ from scene to scene: see its metadata."),
    options={
        tr("Other: give the wavelength"): None,
        "Sentinel-1": 5.405e9,
        "TerraSAR-X, TanDEM-X, PAZ": 9.65e9,
        "COSMO-SkyMed": 9.6e9,
        "RADARSAT-2, RCM": 5.405e9,
        "Envisat ASAR": 5.331e9,
        "ERS-1, ERS-2": 5.3e9,
        "ALOS-1 PALSAR": 1.27e9,
        "SAOCOM": 1.275e9,
    },
)
"""Its values are carrier frequencies in Hz."""
WAVELENGTH = Number(
    "WAVELENGTH",
    tr("Wavelength (m)"),
    tr("The radar's wavelength, if the sensor is not in the list."),
    optional=True,
    decimals=7,
)
_LIGHT_M_S = 299_792_458
VIEWING = {
    "slant_range_m": Number(
        "SLANT_RANGE",
        tr("Slant range (m)"),
        tr("The distance from the antenna to the scene's centre."),
        decimals=1,
    ),
    "incidence_deg": Number(
        "INCIDENCE",
        tr("Incidence angle (degrees)"),
        tr("The angle between the line of sight and the vertical, at the scene's centre."),
        decimals=3,
    ),
    "heading_deg": Number(
        "HEADING",
        tr("Heading (degrees)"),
        tr("The direction of flight, clockwise from true north: near 350 ascending and 190 descending."),
        decimals=3,
    ),
    "look_side": Choice(
        "LOOK_SIDE",
        tr("Look side"),
        tr("The side of its track to which the radar looks. Most satellites look right."),
        options={tr("Right"): "right", tr("Left"): "left"},
    ),
}


class BuildStack(Tool):
    """Makes a stack layer from rasters."""

    tool_id = "buildstack"
    title = tr("Build stack from layers")
    group_id = "stacks"
    keywords = tr("geotiff,complex,slc,baselines,table,kz,airborne,interferogram")
    about = (
        tr("Makes a stack layer, which the other tools take, from complex rasters in map or radar geometry."),
        tr(
            "Give the viewing geometry at the scene's centre; range and incidence then follow each pixel. "
            "Your images are not changed or copied."
        ),
        tr("Next, run Calibrate phase or Calibrate forest, unless the images are calibrated already."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [
            IMAGES,
            TABLE,
            SENSOR,
            WAVELENGTH,
            *(VIEWING | FORM | OPTIONS).values(),
            *POLARISED.values(),
            *AREA_PARAMETERS,
            THREADS,
            MEMORY,
            STACK_OUTPUT,
        ]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the stack layer."""
        images, table, area = _images(call), TABLE.read(call), read_area(call)
        viewing = ts.Viewing(_wavelength_m(call), **call.read(VIEWING))
        options = call.read(FORM | OPTIONS | {"threads": THREADS, "memory_mb": MEMORY})
        output = STACK_OUTPUT.read(call)

        def work(feedback: ts.Feedback) -> None:
            ts.build_stack(images, table, viewing, output, area=area, feedback=feedback, **options)

        run_on_thread(work, call.feedback)
        return {STACK_OUTPUT.name: str(output)}


def _images(call: Call) -> list[Path] | dict[str, list[Path]]:
    """Return the images, by polarisation if they are given so."""
    plain = IMAGES.read(call)
    polarised = {name: files for name, files in call.read(POLARISED).items() if files}
    if plain and polarised:
        raise IMAGES.refusal(tr("images are given by polarisation too. Move these to their polarisation."))
    return polarised or plain


def _wavelength_m(call: Call) -> float:
    """Return the wavelength that is given, or else the sensor's."""
    frequency_hz, given_m = SENSOR.read(call), WAVELENGTH.read(call)
    if frequency_hz is None:
        if given_m is None:
            raise WAVELENGTH.refusal(tr("give it, or choose a sensor."))
        return float(given_m)
    sensors_m = _LIGHT_M_S / frequency_hz
    if given_m is not None and abs(given_m / sensors_m - 1) > 0.01:
        fault = tr("it is {given:g} m, but the sensor's is {known:.4f} m. Clear one of the two.")
        raise WAVELENGTH.refusal(fault.format(given=given_m, known=sensors_m))
    return float(given_m or sensors_m)
