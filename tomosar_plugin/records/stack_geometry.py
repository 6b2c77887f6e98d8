"""How the radar saw a stack's pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import Transform
from tomosar_plugin.records.stack_sources import Band

LOOK_SIDES = ("right", "left")

_VIEWING_LIMITS = {
    "wavelength_m": ("wavelength", 0.001, 20.0, "metres, such as 0.0555 for Sentinel-1"),
    "slant_range_m": ("slant range", 10.0, 5e7, "metres, such as 850000 for Sentinel-1"),
    "incidence_deg": ("incidence angle", 2.0, 88.0, "degrees from the vertical, such as 35"),
    "heading_deg": ("heading", -360.0, 360.0, "degrees clockwise from true north, such as 350"),
}


@dataclass(frozen=True)
class Viewing:
    """How the radar saw the ground at the centre of a georeferenced scene.

    Attributes:
        wavelength_m: The radar's wavelength.
        slant_range_m: Distance from the antenna.
        incidence_deg: Angle between the line of sight and the vertical.
        heading_deg: Direction of flight, clockwise from true north, at right angles to the line of sight.
        look_side: ``right`` or ``left`` of the direction of flight.
    """

    wavelength_m: float
    slant_range_m: float
    incidence_deg: float
    heading_deg: float
    look_side: str = "right"

    def __post_init__(self) -> None:
        for name, (label, low, high, unit) in _VIEWING_LIMITS.items():
            value = getattr(self, name)
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise InputError(f"The {label} is {value!r}, not {low:g} to {high:g}. Give it in {unit}.")
            object.__setattr__(self, name, float(value))
        if self.look_side not in LOOK_SIDES:
            raise InputError(f"The look side is {self.look_side!r}. Give 'right' or 'left'.")


@dataclass(frozen=True)
class Orbit:
    """An antenna's Earth-fixed (ECEF) positions, at rising times since any moment of its own."""

    times_s: tuple[float, ...]
    positions_m: tuple[tuple[float, float, float], ...]


@dataclass(frozen=True)
class MapGeometry:
    """Images on a map grid, geocoded and flattened to the stack's terrain.

    Attributes:
        crs_wkt: The grid's coordinate system.
        transform: Where the pixels lie in it.
        viewing: The view of the grid's centre.
        height_m: Ellipsoidal height of the ground at that centre.
        baselines_m: Perpendicular baseline of each image from the reference, positive on the upper
            side of the line of sight. Empty if there is `kz`.
        kz: In place of baselines, each image's vertical wavenumber in rad/m. None stands for zero.
        kz_factor: What the values of `kz` are multiplied by, if anything.
        orbits: In place of baselines and kz, each image's orbit. `viewing` then only sums up the reference's.
    """

    crs_wkt: str
    transform: Transform
    viewing: Viewing
    height_m: float
    baselines_m: tuple[float, ...] = ()
    kz: tuple[Band | None, ...] = ()
    kz_factor: float | None = None
    orbits: tuple[Orbit, ...] | None = None


@dataclass(frozen=True)
class PixelGeometry:
    """Images in radar coordinates without orbits, flattened to the stack's terrain.

    Attributes:
        longitude: Degrees east of each pixel, on that terrain.
        latitude: Degrees north.
        viewing: The view of the middle pixel. It gives what the three optional bands do not.
        height_m: Ellipsoidal height of the ground there.
        baselines_m: As in `MapGeometry`.
        kz: As in `MapGeometry`.
        incidence: Degrees between each pixel's line of sight and the ellipsoid's normal.
        slant_range: Metres from each pixel to the antenna.
        azimuth: Direction from each pixel to the antenna, in degrees anticlockwise from north, as in ISCE2.
        kz_factor: As in `MapGeometry`.
    """

    longitude: Band
    latitude: Band
    viewing: Viewing
    height_m: float
    baselines_m: tuple[float, ...] = ()
    kz: tuple[Band | None, ...] = ()
    incidence: Band | None = None
    slant_range: Band | None = None
    azimuth: Band | None = None
    kz_factor: float | None = None


@dataclass(frozen=True)
class OrbitGeometry:
    """Images in the zero-Doppler, slant-range grid of the reference image.

    Attributes:
        orbits: One per image.
        first_row_time_s: Time of the first row, on the clock of the reference's orbit.
        row_interval_s: Time from one row to the next. Negative if the last row was seen first.
        near_range_m: Slant range of the first column.
        range_spacing_m: Slant range from one column to the next. Negative if the last is the nearest.
        look_side: ``right`` or ``left`` of the direction of flight.
        height_m: A typical ellipsoidal height of the scene.
    """

    orbits: tuple[Orbit, ...]
    first_row_time_s: float
    row_interval_s: float
    near_range_m: float
    range_spacing_m: float
    look_side: str
    height_m: float


Geometry = MapGeometry | OrbitGeometry | PixelGeometry


def has_orbits(geometry: Geometry) -> bool:
    """Return whether the baselines come from orbits, so that their sign cannot be wrong."""
    return not isinstance(geometry, PixelGeometry) and bool(geometry.orbits)


def track_count(geometry: Geometry) -> int:
    """Return how many images a geometry describes."""
    if isinstance(geometry, OrbitGeometry):
        return len(geometry.orbits)
    if isinstance(geometry, MapGeometry) and geometry.orbits:
        return len(geometry.orbits)
    return len(geometry.baselines_m) + len(geometry.kz)


def keep_tracks(geometry: Geometry, indices: Sequence[int]) -> Geometry:
    """Return the geometry of some of the images."""
    if isinstance(geometry, OrbitGeometry):
        return replace(geometry, orbits=tuple(geometry.orbits[index] for index in indices))
    if isinstance(geometry, MapGeometry) and geometry.orbits:
        return replace(geometry, orbits=tuple(geometry.orbits[index] for index in indices))
    if geometry.kz:
        return replace(geometry, kz=tuple(geometry.kz[index] for index in indices))
    return replace(geometry, baselines_m=tuple(geometry.baselines_m[index] for index in indices))
