"""Read the annotation and the orbit of one pass."""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element  # nosec B405

from scipy.constants import speed_of_light

from tomosar_plugin.io.text import read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_geometry import Orbit
from tomosar_plugin.records.stack_sources import LutBand

AGAIN = "Download that pass again."

_ANNOTATION = "annotation_coregistered"
_ORBIT_MARGIN_S, _FEWEST_VECTORS = 60.0, 6


@dataclass(frozen=True)
class Pass:
    """One product, on the primary's grid.

    Attributes:
        folder: Its folder.
        start: When its first line was seen.
        mission_phase: ``TOM``, ``INT`` or ``COM``.
        repeat_cycle: Its number in the major cycle.
        primary: The name of the L1a product that it is co-registered to.
        is_primary: Whether it was made from that one.
        shape: Lines and samples.
        intervals_s: From line to line, and from sample to sample in two-way time.
        wavelength_m: The radar's.
        nodata: What marks a missing pixel.
        flattened: Whether the flattening screen is already in the images.
        calibrated: Whether the SKP screen is.
    """

    folder: Path
    start: datetime
    mission_phase: str
    repeat_cycle: int
    primary: str
    is_primary: bool
    shape: tuple[int, int]
    intervals_s: tuple[float, float]
    wavelength_m: float
    nodata: float | None
    flattened: bool
    calibrated: bool

    def measurement(self, part: str) -> Path:
        """Return the raster of ``abs`` or ``phase``."""
        return _file(self.folder, f"measurement/*_i_{part}.tiff")

    def layer(self, name: str, period: float | None = None) -> LutBand:
        """Return a layer of the look-up table."""
        path = _file(self.folder, f"{_ANNOTATION}/*_lut.nc")
        return LutBand(path, name, ("relativeAzimuthTime", "slantRangeTime"), self.intervals_s, period)


def read_pass(folder: Path) -> Pass:
    """Return what a product's co-registered annotation says."""
    path = _file(folder, f"{_ANNOTATION}/*_annot.xml")
    fields = _Fields(read_xml(path), path)
    corrected = fields.flag("staProcessingParameters/skpPhaseCorrectionFlag")
    primary = fields.text("staCoregistrationParameters/primaryImage")
    nodata = fields.number("sarImage/noDataValue")
    return Pass(
        folder=folder,
        start=fields.time("sarImage/firstLineAzimuthTime"),
        mission_phase=fields.text("acquisitionInformation/missionPhaseID"),
        repeat_cycle=int(fields.above("acquisitionInformation/repeatCycleID", -1)),
        primary=primary,
        is_primary=fields.text("staCoregistrationParameters/secondaryImage") == primary,
        shape=(int(fields.above("sarImage/numberOfLines")), int(fields.above("sarImage/numberOfSamples"))),
        intervals_s=(
            fields.above("sarImage/azimuthTimeInterval"),
            fields.above("sarImage/rangeTimeInterval"),
        ),
        wavelength_m=speed_of_light / fields.above("instrumentParameters/radarCarrierFrequency"),
        nodata=nodata if math.isfinite(nodata) else None,
        flattened=corrected,
        calibrated=corrected
        and not fields.flag("staProcessingParameters/skpPhaseCorrectionFlatteningOnlyFlag"),
    )


def read_orbit(one: Pass) -> Orbit:
    """Return a pass's own orbit around its images, timed from their first line."""
    path = _file(one.folder, f"{_ANNOTATION}/navigation/*_orb.xml")
    root = read_xml(path)
    for element in root.iter():
        element.tag = element.tag.rpartition(":")[2]
    if (frame := _Fields(root, path).text(".//Ref_Frame")) != "EARTH_FIXED":
        raise InputError(f"The orbit {path} is in the frame {frame[:40]}, not EARTH_FIXED. {AGAIN}")
    positions = {}
    for vector in (_Fields(element, path) for element in root.iter("OSV")):
        time_s = (vector.time("UTC") - one.start).total_seconds()
        if -_ORBIT_MARGIN_S <= time_s <= one.shape[0] * one.intervals_s[0] + _ORBIT_MARGIN_S:
            x, y, z = (vector.above(axis, -math.inf) for axis in "XYZ")
            positions[time_s] = x, y, z
    if len(positions) < _FEWEST_VECTORS:
        raise InputError(f"The orbit {path} has {len(positions)} state vector(s) near {one.start}. {AGAIN}")
    return Orbit(tuple(sorted(positions)), tuple(positions[time_s] for time_s in sorted(positions)))


def _file(folder: Path, pattern: str) -> Path:
    found = [path for path in folder.glob(pattern) if not path.name.startswith(".")]
    if len(found) != 1:
        fault = f"has {len(found)} files" if found else "is incomplete: it has no"
        raise InputError(f"The pass {folder} {fault} {pattern}. {AGAIN}")
    return found[0]


@dataclass(frozen=True)
class _Fields:
    root: Element
    path: Path

    def text(self, name: str) -> str:
        if not (text := (self.root.findtext(name) or "").strip()):
            raise InputError(f"{self.path} has no {name}. {AGAIN}")
        return text

    def number(self, name: str) -> float:
        try:
            return float(self.text(name))
        except ValueError:
            raise self._invalid(name) from None

    def above(self, name: str, limit: float = 0.0) -> float:
        if not limit < (value := self.number(name)) < math.inf:
            raise self._invalid(name)
        return value

    def flag(self, name: str) -> bool:
        if (text := self.text(name).lower()) not in ("true", "false"):
            raise self._invalid(name)
        return text == "true"

    def time(self, name: str) -> datetime:
        try:
            return datetime.fromisoformat(self.text(name).removeprefix("UTC=").removesuffix("Z"))
        except ValueError:
            raise self._invalid(name) from None

    def _invalid(self, name: str) -> InputError:
        return InputError(f"{self.path} gives {name} as {self.text(name)[:40]!r}, which cannot be. {AGAIN}")
