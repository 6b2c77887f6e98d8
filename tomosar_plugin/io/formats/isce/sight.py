"""How the radar saw a scene, from the place and the line of sight that ISCE2 gives each pixel."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.geometry.earth import dot, length, to_ecef, upward
from tomosar_plugin.geometry.flight_arc import local_axes
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_sources import Band
from tomosar_plugin.records.window import Window

_ROWS, _COLUMNS = 9, 65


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


def sample_lattice(bands: Iterable[Band], shape: tuple[int, int]) -> Floats:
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


class Sight:
    """A lattice of the pixels that have a geometry. Each array has one value or vector per pixel.

    Attributes:
        bands: Where the values come from.
        known: Which pixels of `sample_lattice` are among them.
        rows: Their rows.
        columns: Their columns.
        height_m: Their ellipsoidal heights.
        incidence_deg: Their incidence angles.
        ground_ecef: Their Earth-fixed places.
        centre: The index of the one nearest to the middle of the images.
    """

    def __init__(self, bands: PixelBands) -> None:
        self.bands = bands
        values = sample_lattice((bands.longitude, bands.latitude, bands.height, bands.incidence), bands.shape)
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
        return np.asarray(sample_lattice([band], self.bands.shape)[2, self.known])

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
        sights, ground = self.to_sensor[:, row], self.ground_ecef[:, row]
        across = np.eye(3) - sights.T[:, :, None] * sights.T[:, None, :]
        offsets = (ground - ground[:, :1]).T[:, :, None]
        meeting = np.linalg.lstsq(across.reshape(-1, 3), (across @ offsets).ravel(), rcond=None)[0]
        rays = meeting[:, None] + ground[:, :1] - ground
        if not (dot(rays, sights) > 0.999 * length(rays)).all():
            raise InputError(
                f"The lines of sight in {self.bands.source} do not meet at a sensor. Check that los, lat, "
                "lon and hgt are from one run of ISCE2, and the order of bands in the header of los."
            )
        return length(rays)

    @property
    def centre_range_m(self) -> float:
        """The slant range of the centre."""
        return float(self.range_m[self.centre])
