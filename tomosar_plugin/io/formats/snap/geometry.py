"""The orbits and the radar grid of a SNAP product."""

from datetime import date, datetime

from tomosar_plugin.geometry.orbits import FEWEST_STATE_VECTORS
from tomosar_plugin.io.formats.snap.metadata import Metadata
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_geometry import LOOK_SIDES, Orbit, OrbitGeometry

_SECONDARIES = ("Secondary_Metadata", "Slave_Metadata")
_LIGHT_M_PER_US = 299.792458
_DURATION_TOLERANCE = 0.01
_ORBIT_OVERHANG_S = 10.0
_WHOLE_ROW_TOLERANCE = 0.05
_LARGEST_DRIFT_ROWS = 3


def wavelength_m(acquisition: Metadata) -> float:
    """Return the radar's wavelength."""
    return _LIGHT_M_PER_US / acquisition.number("radar_frequency", 10, 3e5)


def acquisitions(root: Metadata) -> dict[date, Metadata]:
    """Return the metadata of each date, the reference's first. SNAP may repeat a date; the first counts."""
    reference = root.child("Abstracted_Metadata")
    found = {reference.time("first_line_time").date(): reference}
    for secondary in root.child(*_SECONDARIES).children:
        if secondary.text("first_line_time"):
            found.setdefault(secondary.time("first_line_time").date(), secondary)
    return found


def check_radar_grid(reference: Metadata, rows: int) -> None:
    """Refuse a product whose pixels are not one even grid of time and slant range."""
    if reference.flag("is_terrain_corrected") or reference.flag("srgr_flag"):
        raise InputError(
            f"{reference.path} is terrain-corrected or in ground range. "
            "Give the stack from before that step, in slant range."
        )
    timed_rows = _duration_s(reference) / reference.number("line_time_interval", 0, 10) + 1
    if abs(timed_rows - rows) > 2 + _DURATION_TOLERANCE * rows:
        bursts = reference.text("ACQUISITION_MODE") in ("IW", "EW")
        raise InputError(
            f"{reference.path} has {rows} rows, but its first and last line times span {timed_rows:.0f}. "
            + ("Join its bursts with TOPSAR-Deburst." if bursts else "Write the product again with SNAP.")
        )


def read_geometry(root: Metadata, passes: list[Metadata], rows: int) -> OrbitGeometry:
    """Return the reference's grid with the orbit of each pass."""
    reference = root.child("Abstracted_Metadata")
    look_side = reference.text("antenna_pointing").lower()
    if look_side not in LOOK_SIDES:
        raise reference.fault("antenna_pointing", "right or left")
    return OrbitGeometry(
        orbits=tuple(map(_orbit, passes)),
        first_row_time_s=_subset_drift_s(root, reference, rows),
        row_interval_s=reference.number("line_time_interval", 0, 10),
        near_range_m=reference.number("slant_range_to_first_pixel", 10, 5e7),
        range_spacing_m=reference.number("range_spacing", 0, 1e4),
        look_side=look_side,
        height_m=reference.optional_number("avg_scene_height") or 0.0,
    )


def _duration_s(acquisition: Metadata) -> float:
    return (acquisition.time("last_line_time") - acquisition.time("first_line_time")).total_seconds()


def _subset_drift_s(root: Metadata, reference: Metadata, rows: int) -> float:
    """Return the true time of the first row less the stated one, for a subset of joined Sentinel-1 bursts.

    SNAP times a subset by spreading the parent's duration over its rows. After joining bursts that is
    a little more than the line interval, so the subset is late by up to a row or two. Where the stated
    time is a whole number of those longer rows after the swath's start, that number is the true offset.
    """
    starts = root.element.findall(
        ".//MDElem[@name='imageInformation']/MDATTR[@name='productFirstLineUtcTime']"
    )
    if not starts or rows < 2 or _duration_s(reference) <= 0 or reference.flag("multilook_flag"):
        return 0.0
    try:
        offset = reference.time("first_line_time") - min(
            datetime.fromisoformat(at.text or "") for at in starts
        )
    except (ValueError, TypeError):
        return 0.0
    interval_s = reference.number("line_time_interval")
    skipped = offset.total_seconds() * (rows - 1) / _duration_s(reference)
    drift_s = round(skipped) * interval_s - offset.total_seconds()
    explained = abs(skipped - round(skipped)) < _WHOLE_ROW_TOLERANCE
    return drift_s if explained and abs(drift_s) < _LARGEST_DRIFT_ROWS * interval_s else 0.0


def _orbit(acquisition: Metadata) -> Orbit:
    """Return the state vectors, timed from the first line."""
    start = acquisition.time("first_line_time")
    vectors = dict(
        _state_vector(vector, start) for vector in acquisition.child("Orbit_State_Vectors").children
    )
    times_s = sorted(vectors)
    if len(times_s) < FEWEST_STATE_VECTORS or not times_s[0] - _ORBIT_OVERHANG_S < 0 < times_s[-1]:
        raise InputError(
            f"{acquisition.path} has {len(times_s)} state vectors for {start.date()}, where at least "
            f"{FEWEST_STATE_VECTORS} around {start:%H:%M:%S} are needed. Run Apply-Orbit-File on that date."
        )
    return Orbit(tuple(times_s), tuple(vectors[time_s] for time_s in times_s))


def _state_vector(vector: Metadata, start: datetime) -> tuple[float, tuple[float, float, float]]:
    x, y, z = (vector.number(f"{axis}_pos", -1e8, 1e8) for axis in "xyz")
    return (vector.time("time") - start).total_seconds(), (x, y, z)
