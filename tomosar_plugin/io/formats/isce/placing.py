"""The geometry and the surfaces of images that ISCE2 resampled, wherever they are stored now."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.isce.sight import Sight
from tomosar_plugin.io.formats.isce.swaths import Swaths, secondary_orbit
from tomosar_plugin.io.formats.options import ImportOptions, choose_surfaces
from tomosar_plugin.io.stack.assembly import Product
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import OrbitGeometry, PixelGeometry, Viewing
from tomosar_plugin.records.stack_sources import Image, PixelTerrain

_LARGEST_MISFIT_PIXELS = 1.0
_FITTING_SHARE = 0.8


@dataclass(frozen=True)
class Resampled:
    """Images on the reference's grid, with the file or folder that names them, and their pixels' geometry."""

    header: Path
    shape: tuple[int, int]
    images: dict[date, Image]
    sight: Sight | None

    def own_terrain(self) -> PixelTerrain | None:
        """Return the heights to which ISCE2 flattened. Zero is a void only if pixels have no place."""
        if self.sight is None:
            return None
        return PixelTerrain(self.sight.bands.height, None if self.sight.known.all() else 0.0)


def check_polarisation(header: Path, found: str, options: ImportOptions) -> None:
    """Refuse a choice of polarisation that the stack's only one does not meet."""
    if options.polarisation and options.polarisation.upper() != found.upper():
        raise InputError(
            f"{header} holds one polarisation, {found or 'which it does not name'}, so "
            f"{options.polarisation!r} cannot be chosen. Leave the polarisation empty."
        )


def with_orbits(
    stack: Resampled, work: Path, swaths: Swaths, options: ImportOptions, feedback: Feedback
) -> Product:
    """Return a topsStack whose reference is `swaths`, and whose other orbits are in the folder `work`."""
    dates, swaths = list(stack.images), swaths.merged_as(stack.shape)
    reference = next(
        (day for day in (swaths.start.date(), *dates) if day in dates and swaths.is_of(day)), None
    )
    if reference is None:
        raise InputError(
            f"{stack.header} has no image of {swaths.start.date()}, the reference in {swaths.first.path}. "
            "Run ISCE2's merge step for that date."
        )
    orbits = [swaths.orbit() if day == reference else secondary_orbit(work, day) for day in dates]
    geometry = swaths.geometry(orbits, stack.sight.look_side if stack.sight else "right")
    geometry = _cropped(geometry, dates.index(reference), stack, swaths, feedback)
    feedback.info(f"Baselines and places come from the orbits in {work}, looking {geometry.look_side}.")
    _report_flattening(options, feedback)
    flattening = options.flattening or "terrain"
    surfaces = choose_surfaces(flattening, options, stack.own_terrain, geometry.height_m, feedback)
    images, index = tuple(stack.images.values()), dates.index(reference)
    return Product(
        stack.header, stack.shape, images, tuple(dates), swaths.wavelength_m, index, geometry, *surfaces
    )


def with_baselines(
    stack: Resampled,
    sight: Sight,
    wavelength_m: float,
    baselines_m: Sequence[float],
    options: ImportOptions,
    feedback: Feedback,
) -> Product:
    """Return a stack that has no orbits. Its reference is the user's, or else the image with no baseline."""
    if options.terrain_height_m is not None or options.flattening not in (None, "terrain"):
        raise InputError(
            f"{stack.header} has no orbits that can be read, so its images cannot be flattened anew. Leave "
            f"the level and the flattening empty: heights count from {sight.bands.height.path.name}."
        )
    if options.dem:
        feedback.warn(
            f"The DEM {options.dem.name} is not used: {stack.header} has no orbits with which to flatten its "
            f"images anew. Heights count from {sight.bands.height.path.name}, to which they were flattened."
        )
        options = replace(options, dem=None, dem_datum=None)
    bands, images, dates = sight.bands, tuple(stack.images.values()), tuple(stack.images)
    chosen = options.reference_date
    index = dates.index(chosen) if chosen in dates else int(np.argmin(np.abs(baselines_m)))
    incidence_deg, height_m = float(sight.incidence_deg[sight.centre]), float(sight.height_m[sight.centre])
    viewing = Viewing(wavelength_m, sight.centre_range_m, incidence_deg, sight.heading_deg, sight.look_side)
    feedback.info(
        f"Places come from {bands.source}. At the centre: range {viewing.slant_range_m / 1000:.1f} km, "
        f"incidence {incidence_deg:.1f}°, heading {viewing.heading_deg:.1f}°, looking {viewing.look_side}."
    )
    geometry = PixelGeometry(
        bands.longitude,
        bands.latitude,
        viewing,
        height_m,
        tuple(float(baseline_m - baselines_m[index]) for baseline_m in baselines_m),
        incidence=bands.incidence,
        slant_range=bands.slant_range,
        azimuth=bands.azimuth,
    )
    _report_flattening(options, feedback)
    surfaces = choose_surfaces("terrain", options, stack.own_terrain, height_m, feedback)
    return Product(stack.header, stack.shape, images, dates, wavelength_m, index, geometry, *surfaces)


def _report_flattening(options: ImportOptions, feedback: Feedback) -> None:
    if not options.flattening:
        feedback.info("ISCE2 is taken to have flattened while resampling, as it does by default.")


def _cropped(
    geometry: OrbitGeometry, reference_index: int, stack: Resampled, swaths: Swaths, feedback: Feedback
) -> OrbitGeometry:
    """Check the grid against the pixels' places, and start it where the images do."""
    whole, sight = stack.shape == swaths.shape, stack.sight
    if sight is None and whole:
        return geometry
    if sight:
        view = OrbitView(geometry, swaths.shape[0], swaths.wavelength_m, reference_index)
        offsets = view.pixels(sight.ground_ecef) - [sight.rows, sight.columns]
        corner = np.zeros(2) if whole else np.rint(np.median(offsets, axis=1))
        if np.mean(abs(offsets - corner[:, None]).max(axis=0) < _LARGEST_MISFIT_PIXELS) >= _FITTING_SHARE:
            row, column = corner.tolist()
            if not whole:
                feedback.info(
                    f"The images are a crop from row {row:.0f} and column {column:.0f} of the swaths."
                )
            near_range_m = geometry.near_range_m + column * geometry.range_spacing_m
            return replace(
                geometry, first_row_time_s=row * geometry.row_interval_s, near_range_m=near_range_m
            )
    raise InputError(
        f"The {stack.shape[0]} by {stack.shape[1]} pixels of {stack.header} do not lie on the grid of "
        f"{swaths.shape[0]} by {swaths.shape[1]} in {swaths.first.path}. They are multilooked, or from "
        "another run, or cropped without their geometry. Give the full-resolution files of one run."
    )
