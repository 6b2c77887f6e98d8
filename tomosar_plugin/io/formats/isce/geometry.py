"""The geometry of images that ISCE2 resampled, from its orbits or from each pixel's line of sight."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.geometry.earth import dot, length, local_axes, to_ecef, upward
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.interface import ImportOptions, choose_surfaces
from tomosar_plugin.io.formats.isce.metadata import Swaths, secondary_orbit
from tomosar_plugin.io.stack.assembly import Product
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import OrbitGeometry, PixelGeometry, Viewing
from tomosar_plugin.records.stack_sources import Band, Image, PixelTerrain
from tomosar_plugin.records.window import Window

_ROWS, _COLUMNS = 9, 65

_LARGEST_MISFIT_PIXELS = 1.0
_FITTING_SHARE = 0.8


@dataclass(frozen=True)
class PixelBands:
    """ISCE2's geometry of each pixel, as its own files or MintPy's hold it.

    Attributes:
        source: The folder or file, for messages.
        shape: Rows and columns.
        longitude: Degrees. Zero, like the latitude, where there is none.
        latitude: Degrees.
        height: Metres above the ellipsoid.
        incidence: Degrees from the vertical at the ground.
        azimuth: Direction from the ground to the sensor, in degrees anticlockwise from north.
        slant_range: Metres.
        scene_azimuth_deg: One azimuth for all pixels, where there is no band of them.
    """

    source: Path
    shape: tuple[int, int]
    longitude: Band
    latitude: Band
    height: Band
    incidence: Band
    azimuth: Band | None
    slant_range: Band | None = None
    scene_azimuth_deg: float = np.nan


def _sample_lattice(bands: Iterable[Band], shape: tuple[int, int]) -> Floats:
    """Return a lattice's rows and columns, then each band's values there, (2 + bands, points)."""
    rows = np.unique(np.linspace(0, shape[0] - 1, _ROWS).astype(int))
    columns = np.unique(np.linspace(0, shape[1] - 1, _COLUMNS).astype(int))
    values = list(np.meshgrid(rows, columns, indexing="ij"))
    with OpenFiles() as opened:
        for band in bands:
            reader = open_band(band, shape, opened)
            values.append(
                np.array([reader.read(Window(int(row), 0, 1, shape[1]))[0, columns] for row in rows])
            )
    return np.array(values, float).reshape(len(values), -1)


class LineOfSight:
    """A lattice of the pixels that have a geometry. Each array has one value or vector per pixel.

    Attributes:
        bands: Where the values come from.
        known: Which pixels of `_sample_lattice` are among them.
        rows: Their rows.
        columns: Their columns.
        height_m: Their ellipsoidal heights.
        incidence_deg: Their incidence angles.
        ground_ecef: Their Earth-fixed places.
        centre: The index of the one nearest to the middle of the images.
    """

    def __init__(self, bands: PixelBands) -> None:
        self.bands = bands
        values = _sample_lattice(
            (bands.longitude, bands.latitude, bands.height, bands.incidence), bands.shape
        )
        self.known = np.isfinite(values).all(axis=0) & values[2:4].any(axis=0) & (values[5] != 0)
        self.rows, self.columns, longitude, latitude, self.height_m, self.incidence_deg = values[
            :, self.known
        ]
        if min(len(set(self.rows)), len(set(self.columns))) < 2:
            raise InputError(f"{bands.source} gives almost no pixel a place. Run ISCE2's topo step again.")
        if abs(latitude).max() > 90 or not 0 < self.incidence_deg.min() <= self.incidence_deg.max() < 90:
            raise InputError(
                f"{bands.source} gives latitudes up to {abs(latitude).max():.4g} and incidence angles from "
                f"{self.incidence_deg.min():.4g} to {self.incidence_deg.max():.4g}, which are not degrees. "
                "Check the data type and the order of bands in its headers."
            )
        self._degrees = np.array([longitude, latitude])
        self.ground_ecef = to_ecef(longitude, latitude, self.height_m)
        self.centre = int(
            np.argmin(np.hypot(self.rows / bands.shape[0] - 0.5, self.columns / bands.shape[1] - 0.5))
        )

    def values(self, band: Band) -> Floats:
        """Return another band's values."""
        return np.asarray(_sample_lattice([band], self.bands.shape)[2, self.known])

    @cached_property
    def azimuth_deg(self) -> Floats:
        """The direction to the sensor, anticlockwise from north."""
        band = self.bands.azimuth
        azimuth_deg = self.values(band) if band else np.full(len(self.rows), self.bands.scene_azimuth_deg)
        if not np.isfinite(azimuth_deg).all():
            raise InputError(
                f"{self.bands.source} has no azimuth angle, so the direction of view is unknown. "
                "Load the geometry again with los.rdr as the azimuth angle file."
            )
        return azimuth_deg

    @cached_property
    def to_sensor(self) -> Floats:
        """Earth-fixed unit vectors from the ground to the sensor."""
        east, north, up = local_axes(self._degrees)
        incidence, azimuth = np.radians(self.incidence_deg), np.radians(self.azimuth_deg)
        level = np.cos(azimuth) * north - np.sin(azimuth) * east
        return np.asarray(np.cos(incidence) * up + np.sin(incidence) * level)

    @property
    def column_bearing_deg(self) -> float:
        """The direction in which a row runs over the ground, clockwise from north. No slope turns it."""
        east, north, _ = (axis[:, self.centre] for axis in local_axes(self._degrees))
        across = self.ground_ecef[:, self.middle_row[-1]] - self.ground_ecef[:, self.middle_row[0]]
        return float(np.degrees(np.arctan2(across @ east, across @ north)))

    @cached_property
    def look_side(self) -> str:
        """``right`` or ``left`` of the direction in which rows follow each other, which is that of flight."""
        terms = np.c_[self.rows, self.columns, np.ones(len(self.rows))]
        forward = np.linalg.lstsq(terms, self.ground_ecef.T, rcond=None)[0][0]
        rightward = np.cross(forward, upward(self.ground_ecef)[:, self.centre])
        return "right" if rightward @ self.to_sensor[:, self.centre] < 0 else "left"

    @property
    def heading_deg(self) -> float:
        """The direction square to the line of sight at the centre, clockwise from north."""
        return float(((90 if self.look_side == "right" else -90) - self.azimuth_deg[self.centre]) % 360)

    @property
    def middle_row(self) -> NDArray[np.intp]:
        """The indices of the pixels in the centre's row."""
        return np.flatnonzero(self.rows == self.rows[self.centre])

    @cached_property
    def range_m(self) -> Floats:
        """The slant ranges. Unless stated, they reach to where the lines of sight of each row meet."""
        if self.bands.slant_range:
            return self.values(self.bands.slant_range)
        rows = [np.flatnonzero(self.rows == row) for row in np.unique(self.rows)]
        wide = [row for row in rows if 2 * len(row) > max(map(len, rows))]
        ranges_m = np.concatenate([self._meeting_ranges_m(row) for row in wide])
        line = np.polyfit(self.columns[np.concatenate(wide)], ranges_m, 1)
        return np.asarray(np.polyval(line, self.columns))

    def _meeting_ranges_m(self, row: NDArray[np.intp]) -> Floats:
        lines_of_sight, ground = self.to_sensor[:, row], self.ground_ecef[:, row]
        across = np.eye(3) - lines_of_sight.T[:, :, None] * lines_of_sight.T[:, None, :]
        offsets = (ground - ground[:, :1]).T[:, :, None]
        meeting = np.linalg.lstsq(across.reshape(-1, 3), (across @ offsets).ravel(), rcond=None)[0]
        rays = meeting[:, None] + ground[:, :1] - ground
        if not (dot(rays, lines_of_sight) > 0.999 * length(rays)).all():
            raise InputError(
                f"The lines of sight in {self.bands.source} do not meet at a sensor. Check that los, lat, "
                "lon and hgt are from one run of ISCE2, and the order of bands in the header of los."
            )
        return length(rays)

    @property
    def centre_range_m(self) -> float:
        """The slant range of the centre."""
        return float(self.range_m[self.centre])


@dataclass(frozen=True)
class Resampled:
    """Images on the reference's grid, with the file or folder that names them, and their pixels' geometry."""

    header: Path
    shape: tuple[int, int]
    images: dict[date, Image]
    line_of_sight: LineOfSight | None

    def own_terrain(self) -> PixelTerrain | None:
        """Return the heights to which ISCE2 flattened. Zero is a void only if pixels have no place."""
        if self.line_of_sight is None:
            return None
        return PixelTerrain(self.line_of_sight.bands.height, None if self.line_of_sight.known.all() else 0.0)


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
    geometry = swaths.geometry(orbits, stack.line_of_sight.look_side if stack.line_of_sight else "right")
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
    line_of_sight: LineOfSight,
    wavelength_m: float,
    baselines_m: Sequence[float],
    options: ImportOptions,
    feedback: Feedback,
) -> Product:
    """Return a stack that has no orbits. Its reference is the user's, or else the image with no baseline."""
    bands, centre = line_of_sight.bands, line_of_sight.centre
    if options.terrain_height_m is not None or options.flattening not in (None, "terrain"):
        raise InputError(
            f"{stack.header} has no orbits that can be read, so its images cannot be flattened anew. Leave "
            f"the level and the flattening empty: heights count from {bands.height.path.name}."
        )
    if options.dem:
        feedback.warn(
            f"The DEM {options.dem.name} is not used: {stack.header} has no orbits with which to flatten its "
            f"images anew. Heights count from {bands.height.path.name}, to which they were flattened."
        )
        options = replace(options, dem=None, dem_datum=None)
    images, dates = tuple(stack.images.values()), tuple(stack.images)
    chosen = options.reference_date
    index = dates.index(chosen) if chosen in dates else int(np.argmin(np.abs(baselines_m)))
    incidence_deg, height_m = (
        float(line_of_sight.incidence_deg[centre]),
        float(line_of_sight.height_m[centre]),
    )
    viewing = Viewing(
        wavelength_m,
        line_of_sight.centre_range_m,
        incidence_deg,
        line_of_sight.heading_deg,
        line_of_sight.look_side,
    )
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
    whole, line_of_sight = stack.shape == swaths.shape, stack.line_of_sight
    if line_of_sight is None and whole:
        return geometry
    if line_of_sight:
        view = OrbitView(geometry, swaths.shape[0], swaths.wavelength_m, reference_index)
        offsets = view.pixels(line_of_sight.ground_ecef) - [line_of_sight.rows, line_of_sight.columns]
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
