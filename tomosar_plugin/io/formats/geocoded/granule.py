"""One delivered file of a geocoded stack, and the checked reading of what OPERA and NISAR share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from tomosar_plugin.geometry.orbit_view import FEWEST_STATE_VECTORS
from tomosar_plugin.io.rasters.hdf5 import Hdf5File, as_text, is_complex
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.raster_layout import Transform
from tomosar_plugin.records.stack_geometry import LOOK_SIDES, Orbit
from tomosar_plugin.records.stack_sources import Hdf5Band

AGAIN = "Download the file again, or move it out of the folder."

_POLARISATIONS = ("VV", "HH", "VH", "HV")
_LARGEST_SHIFT_PIXELS = 0.01


@dataclass(frozen=True)
class Grid:
    """The pixels of a map: their CRS, their place, and their rows and columns."""

    epsg: int
    transform: Transform
    shape: tuple[int, int]

    def __str__(self) -> str:
        left, width, _, top, _, height = self.transform
        return (
            f"{self.shape[0]} by {self.shape[1]} pixels of {abs(height):g} by {abs(width):g} "
            f"from {left:.10g}, {top:.10g} in EPSG:{self.epsg}"
        )


@dataclass(frozen=True)
class Granule:
    """What one file holds.

    Attributes:
        path: The file.
        scene: Its burst or frame. The files of one scene make a stack.
        track: Its relative orbit.
        day: When it was taken.
        produced: When it was processed, as text that sorts by time.
        images: By polarisation.
        grid: Their pixels.
        footprint: Rings of longitude and latitude, each (corners, 2), around the pixels with data, if stated.
        orbit: The antenna's positions.
        wavelength_m: The radar's.
        look_side: ``right`` or ``left``.
        flattened: Whether the phase of the ellipsoid and the terrain is removed. None if it does not say.
    """

    path: Path
    scene: str
    track: str
    day: date
    produced: str
    images: Mapping[str, Hdf5Band]
    grid: Grid
    footprint: tuple[Floats, ...]
    orbit: Orbit
    wavelength_m: float
    look_side: str
    flattened: bool | None


class GranuleFile(Hdf5File):
    """Reads datasets by their names, and refuses those that make no sense."""

    def fault(self, name: str, what: str) -> InputError:
        """Return the error of a dataset."""
        return InputError(f"In {self.path}, {name} {what}. {AGAIN}")

    def text(self, name: str, default: str | None = None) -> str:
        """Return a single value as text. With a default, it may be absent."""
        if default is not None and not self.has(name):
            return default
        if self._present(name).size != 1:
            raise self.fault(name, "is not a single value")
        return as_text(self.read(self.dataset(name)).item())

    def numbers(self, name: str, dimensions: int = 1) -> Floats:
        """Return finite numbers."""
        dataset = self._present(name)
        if dataset.dtype.kind not in "iuf" or dataset.ndim != dimensions:
            raise self.fault(name, f"is not numbers in {dimensions} dimension(s)")
        values = self.read(dataset).astype(float)
        if not np.isfinite(values).all():
            raise self.fault(name, "is not finite")
        return values

    def number(self, name: str, low: float, high: float) -> float:
        """Return one number within limits."""
        if not low <= (value := float(self.numbers(name, 0))) <= high:
            raise self.fault(name, f"is {value:g}, not {low:g} to {high:g}")
        return value

    def day(self, name: str) -> date:
        """Return the date of a time."""
        text = self.text(name)
        try:
            return date.fromisoformat(text[:10])
        except ValueError:
            raise self.fault(name, f"is {text[:40]!r}, not a time") from None

    def look_side(self, name: str) -> str:
        """Return ``right`` or ``left``."""
        if (side := self.text(name).lower()) not in LOOK_SIDES:
            raise self.fault(name, f"is {side[:40]!r}, not right or left")
        return side

    def all_true(self, *names: str) -> bool | None:
        """Return whether all flags are set, or None if that is not stated."""
        flags = {self.text(name, "").lower() for name in names}
        return False if flags & {"false", "0"} else flags <= {"true", "1"} or None

    def grid(self, x_name: str, y_name: str, projection: str) -> Grid:
        """Return the grid whose pixels have their centres at these coordinates."""
        (left, width, columns), (top, height, rows) = self._axis(x_name), self._axis(y_name)
        epsg = int(self.number(projection, 1024, 32767))
        try:
            crs = CRS.from_epsg(epsg)
        except CRSError:
            crs = None
        if crs is None or not (crs.is_projected or crs.is_geographic):
            raise self.fault(projection, f"is {epsg}, not the EPSG code of a map")
        return Grid(epsg, (left, width, 0.0, top, 0.0, height), (rows, columns))

    def images(self, group: str, grid: Grid, mask: str | None = None) -> dict[str, Hdf5Band]:
        """Return a group's complex images by their polarisation."""
        names = {each: f"{group}/{each}" for each in _POLARISATIONS if self.has(f"{group}/{each}")}
        if not names:
            raise self.fault(group, f"has no image in {', '.join(_POLARISATIONS)}")
        for name in names.values():
            if (image := self.dataset(name)).shape != grid.shape or not is_complex(image.dtype):
                raise self.fault(name, f"is not a complex image of {grid}")
        return {each: Hdf5Band(self.path, name, mask=mask) for each, name in names.items()}

    def orbit(self, time_name: str, axes_m: list[Floats]) -> Orbit:
        """Return the orbit of some times and the x, y and z at each. The clock's zero does not matter."""
        times_s = self.numbers(time_name)
        if len(times_s) < FEWEST_STATE_VECTORS or (np.diff(times_s) <= 0).any():
            raise self.fault(time_name, f"is not {FEWEST_STATE_VECTORS} or more rising times")
        if [len(axis) for axis in axes_m] != [len(times_s)] * 3:
            raise self.fault(time_name, "does not have one position for each time")
        return Orbit(tuple(times_s.tolist()), tuple(zip(*(axis.tolist() for axis in axes_m), strict=True)))

    def footprint(self, name: str) -> tuple[Floats, ...]:
        """Return the rings of a polygon in WKT, without any heights. Empty if there is none."""
        rings = re.findall(r"\(([^()]+)\)", self.text(name, ""))
        try:
            return tuple(
                np.array([corner.split() for corner in ring.split(",")], float)[:, [0, 1]] for ring in rings
            )
        except (ValueError, IndexError):
            raise self.fault(name, "is not a polygon") from None

    def _present(self, name: str) -> Floats:
        if not self.has(name):
            raise self.fault(name, "is missing")
        dataset: Floats = self.dataset(name)
        return dataset

    def _axis(self, name: str) -> tuple[float, float, int]:
        """Return the first pixel's outer edge, the step and the number of pixels."""
        centres = self.numbers(name)
        step = float(centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else 0.0
        even = centres[:1] + step * np.arange(len(centres))
        if not step or abs(centres - even).max() > _LARGEST_SHIFT_PIXELS * abs(step):
            raise self.fault(name, "is not evenly spaced")
        return float(centres[0]) - step / 2, step, len(centres)
