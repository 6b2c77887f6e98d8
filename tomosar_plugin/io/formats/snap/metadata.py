"""What a BEAM-DIMAP header records: its tree of metadata, the orbits, the radar grid and the processing."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

import numpy as np

from tomosar_plugin.geometry.orbit_view import FEWEST_STATE_VECTORS
from tomosar_plugin.io.dates import MONTHS
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import LOOK_SIDES, Orbit, OrbitGeometry

# The type alone: read_xml parses.


_NO_NUMBER = 99999.0
"""What SNAP writes for a number that it does not know."""

_TIME = re.compile(r"(\d\d?)-([a-z]{3})-(\d{4}) (\d\d):(\d\d):(\d\d(?:\.\d*)?)")

_SECONDARIES = ("Secondary_Metadata", "Slave_Metadata")
_LIGHT_M_PER_US = 299.792458
_DURATION_TOLERANCE = 0.01
_ORBIT_OVERHANG_S = 10.0
_WHOLE_ROW_TOLERANCE = 0.05
_LARGEST_DRIFT_ROWS = 3

_RIGHT_LOOKING = ("ENVISAT", "ERS")
"""Missions that could look only to the right, for which SNAP may name no side."""

_EITHER_ORDER = ("RS2", "RCM", "RADARSAT")
"""Missions whose images are delivered with west on the left, whichever side is nearer."""

_AVERAGING = ("Multilook", "GoldsteinPhaseFiltering")


@dataclass(frozen=True)
class Metadata:
    """One ``MDElem`` of the header at `path`. Names match in any letter case."""

    element: Element
    path: Path

    @property
    def name(self) -> str:
        """The element's name."""
        return self.element.get("name", "")

    @property
    def children(self) -> list["Metadata"]:
        """The elements within it."""
        return [Metadata(child, self.path) for child in self.element.findall("MDElem")]

    def find(self, *names: str) -> "Metadata | None":
        """Return the first child that has one of the names, if there is one."""
        wanted = {name.lower() for name in names}
        return next((child for child in self.children if child.name.lower() in wanted), None)

    def child(self, *names: str) -> "Metadata":
        """Return the first child that has one of the names."""
        if found := self.find(*names):
            return found
        raise InputError(
            f"{self.path} has no {' or '.join(names)} in its {self.name or 'header'}. "
            "Give a co-registered stack as SNAP writes it."
        )

    def text(self, name: str) -> str:
        """Return an attribute, which is empty if absent."""
        found = (
            item for item in self.element.findall("MDATTR") if item.get("name", "").lower() == name.lower()
        )
        return next(((item.text or "").strip() for item in found), "")

    def flag(self, name: str) -> bool:
        """Return whether an attribute is present and switched on."""
        return self.text(name).lower() in ("1", "true")

    def number(self, name: str, low: float = -math.inf, high: float = math.inf) -> float:
        """Return an attribute that must lie between two limits."""
        value = self.optional_number(name)
        if value is None or not low < value < high:
            raise self.fault(name, "a number" + (f" between {low:g} and {high:g}" if high < math.inf else ""))
        return value

    def optional_number(self, name: str) -> float | None:
        """Return an attribute, or None if SNAP did not know it."""
        try:
            value = float(self.text(name))
        except ValueError:
            return None
        return value if math.isfinite(value) and value != _NO_NUMBER else None

    def time(self, name: str) -> datetime:
        """Return an attribute that is a UTC time, whatever the computer's language."""
        match = _TIME.fullmatch(self.text(name).lower())
        try:
            day, month, year, hours, minutes, seconds = match.groups() if match else [""] * 6
            minute = datetime(int(year), MONTHS[month], int(day), int(hours), int(minutes))
            return minute + timedelta(seconds=float(seconds))
        except (ValueError, KeyError, OverflowError):
            raise self.fault(name, "a time such as 14-JUN-2016 04:34:10.806773") from None

    def fault(self, name: str, expected: str) -> InputError:
        """Return the error for an attribute that is not what it must be."""
        found = repr(self.text(name)) if self.text(name) else "missing"
        return InputError(
            f"In {self.path}, {name} of {self.name} is {found}, where {expected} is needed. "
            "Write the product again with SNAP."
        )


def root_metadata(document: Element, path: Path) -> Metadata:
    """Return the top of a header's metadata."""
    element = document.find("Dataset_Sources/MDElem")
    if document.tag != "Dimap_Document" or element is None:
        raise InputError(f"{path} is not a BEAM-DIMAP header with metadata. Give the .dim that SNAP wrote.")
    return Metadata(element, path)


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
    timed_rows = _duration_s(reference) / _row_interval_s(reference) + 1
    if abs(timed_rows - rows) > 2 + _DURATION_TOLERANCE * rows:
        bursts = reference.text("ACQUISITION_MODE") in ("IW", "EW")
        raise InputError(
            f"{reference.path} has {rows} rows, but its first and last line times span {timed_rows:.0f}. "
            + ("Join its bursts with TOPSAR-Deburst." if bursts else "Write the product again with SNAP.")
        )


def read_geometry(root: Metadata, passes: list[Metadata], shape: tuple[int, int]) -> OrbitGeometry:
    """Return the reference's grid with the orbit of each pass."""
    reference = root.child("Abstracted_Metadata")
    look_side = reference.text("antenna_pointing").lower()
    if look_side in ("", "-") and reference.text("MISSION").upper().startswith(_RIGHT_LOOKING):
        look_side = "right"
    if look_side not in LOOK_SIDES:
        raise reference.fault("antenna_pointing", "right or left")
    first_m = reference.number("slant_range_to_first_pixel", 10, 5e7)
    spacing_m = reference.number("range_spacing", 0, 1e4)
    if _near_range_is_last(reference):
        first_m, spacing_m = first_m + (shape[1] - 1) * spacing_m, -spacing_m
    return OrbitGeometry(
        orbits=tuple(map(_orbit, passes)),
        first_row_time_s=_subset_drift_s(root, reference, shape[0]),
        row_interval_s=_row_interval_s(reference),
        near_range_m=first_m,
        range_spacing_m=spacing_m,
        look_side=look_side,
        height_m=reference.optional_number("avg_scene_height") or 0.0,
    )


def _row_interval_s(reference: Metadata) -> float:
    """It is negative where the last row was seen first."""
    if interval_s := reference.number("line_time_interval", -10, 10):
        return interval_s
    raise reference.fault("line_time_interval", "a time other than 0")


def _near_range_is_last(reference: Metadata) -> bool:
    """Whether the incidence angle falls along the rows, which is how SNAP itself tells.

    ``slant_range_to_first_pixel`` is then the range of the last column.
    """
    grid = reference.path.with_suffix(".data") / "tie_point_grids" / "incident_angle.img"
    try:
        stated = dict(
            re.findall(r"(samples|byte order)\s*=\s*(\d+)", grid.with_suffix(".hdr").read_text("latin-1"))
        )
        angles = np.fromfile(grid, "<f4" if stated["byte order"] == "0" else ">f4", int(stated["samples"]))
        return bool(angles[0] > angles[int(stated["samples"]) - 1])
    except (OSError, KeyError, IndexError, ValueError, MemoryError, OverflowError):
        if not reference.text("MISSION").upper().startswith(_EITHER_ORDER):
            return False
    raise InputError(
        f"{reference.path} may have its near range in the last column, and {grid}, which tells, cannot be "
        "read. Keep that file and its .hdr as SNAP wrote them."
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


def _steps(root: Metadata) -> list[tuple[str, Metadata]]:
    """Return each operator's name and parameters, in the order in which they ran."""
    graph = root.find("Processing_Graph")
    nodes = graph.children if graph else []
    return [(node.text("operator"), node.find("parameters") or node) for node in nodes]


def recorded_flattening(root: Metadata) -> str:
    """Return the surface whose phase the interferograms have lost: ``none``, ``ellipsoid`` or ``terrain``."""
    steps = _steps(root)
    formed = [parameters for operator, parameters in steps if operator == "Interferogram"]
    if not formed:
        raise InputError(
            f"{root.path} does not record how its interferograms were formed. Say which phase they have lost "
            "with the flattening option, or give the stack from before the Interferogram step."
        )
    kept = formed[-1].text("subtractFlatEarthPhase").lower() == "false"  # Its default is true.
    removals = formed[-1].flag("subtractTopographicPhase") + sum(
        name == "TopoPhaseRemoval" for name, _ in steps
    )
    if removals > 1 or (removals and kept):
        fault = "twice" if removals > 1 else "but not the flat-earth phase"
        raise InputError(
            f"The interferograms of {root.path} have lost the topographic phase {fault}. Form them again, "
            "give the stack from before that step, or overrule this with the flattening option."
        )
    return "terrain" if removals else "none" if kept else "ellipsoid"


def warn_of_averaging(root: Metadata, feedback: Feedback) -> None:
    """Warn if neighbouring pixels have been mixed."""
    for operator in sorted({name for name, _ in _steps(root)}.intersection(_AVERAGING)):
        feedback.warn(
            f"{root.path.name} has been through {operator}, which mixes the scatterers of neighbouring "
            "pixels. For buildings, give the stack from before that step."
        )
