"""The orbits and the merged radar grid of a topsStack, from its ``IW*.xml`` files."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import combinations
from pathlib import Path

from tomosar_plugin.geometry.orbits import FEWEST_STATE_VECTORS
from tomosar_plugin.io.formats.isce.component import Component
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_geometry import Orbit, OrbitGeometry

_HEADERS = "IW[123].xml"
_SECONDARIES = ("secondarys", "secondaries", "slaves")
_COREGISTERED = ("coreg_secondarys", "coreg_secondaries", "coreg_slaves")
_MIDNIGHT_SLACK = timedelta(minutes=10)


@dataclass(frozen=True)
class Swaths:
    """The swaths of one pass, each as the list of its bursts."""

    bursts: tuple[list[Component], ...]

    @property
    def first(self) -> Component:
        """The first burst of the nearest swath."""
        return self.bursts[0][0]

    @property
    def start(self) -> datetime:
        """The time of the merged grid's first row."""
        return min(swath[0].time("sensingstart") for swath in self.bursts)

    @property
    def wavelength_m(self) -> float:
        """The radar's wavelength."""
        return self.first.number("radarwavelength", 0.001, 20)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the merged grid."""
        row_s, near_m, column_m = self._grid()
        stop = max(swath[-1].time("sensingstop") for swath in self.bursts)
        columns = max(
            round((_near_range_m(swath[0]) - near_m) / column_m) + swath[0].count("numberofsamples", 10**7)
            for swath in self.bursts
        )
        return round((stop - self.start).total_seconds() / row_s) + 1, columns

    def is_of(self, day: date) -> bool:
        """Return whether a folder of this date can hold the pass, which may run over midnight."""
        return day in {(self.start + sign * _MIDNIGHT_SLACK).date() for sign in (-1, 1)}

    def merged_as(self, shape: tuple[int, int]) -> "Swaths":
        """Return the swaths that give a grid of this size, or else all. ISCE2 may leave some out."""
        counts = range(len(self.bursts), 0, -1)
        choices = (Swaths(choice) for count in counts for choice in combinations(self.bursts, count))
        return next((choice for choice in choices if choice.shape == shape), self)

    def orbit(self) -> Orbit:
        """Return the state vectors of all bursts, timed from the first row."""
        start = self.start
        vectors = {
            (vector.time("time") - start).total_seconds(): vector.vector("position")
            for swath in self.bursts
            for burst in swath
            for vector in burst.child("orbit").child("state_vectors").children
        }
        times_s = sorted(vectors)
        if len(times_s) < FEWEST_STATE_VECTORS or not times_s[0] <= 0 < times_s[-1]:
            raise InputError(
                f"{self.first.path} has {len(times_s)} state vectors, where at least {FEWEST_STATE_VECTORS} "
                f"around {start:%Y-%m-%d %H:%M:%S} are needed. Unpack that date again with its orbit file."
            )
        return Orbit(tuple(times_s), tuple(vectors[time_s] for time_s in times_s))

    def geometry(self, orbits: Sequence[Orbit], look_side: str = "right") -> OrbitGeometry:
        """Return the merged grid, of which this pass is the reference."""
        height_m = self.first.number("terrainheight", -1e3, 1e4) if self.first.text("terrainheight") else 0.0
        return OrbitGeometry(tuple(orbits), 0.0, *self._grid(), look_side, height_m)

    def _grid(self) -> tuple[float, float, float]:
        return (
            self.first.number("azimuthtimeinterval", 1e-6, 10),
            min(_near_range_m(swath[0]) for swath in self.bursts),
            self.first.number("rangepixelsize", 1e-3, 1e4),
        )


def _near_range_m(burst: Component) -> float:
    return burst.number("startingrange", 10, 5e7)


def reference_folder(work: Path) -> Path | None:
    """Return the folder with the reference's headers, if there is one."""
    return next((work / name for name in ("reference", "master") if any((work / name).glob(_HEADERS))), None)


def read_swaths(folder: Path, *, coregistered: bool = False) -> Swaths:
    """Return the pass in a folder.

    The bursts of a co-registered pass are copies of the reference's, orbit and all. Its own are in `source`.
    """
    swaths = []
    for path in sorted(folder.glob(_HEADERS)):
        swath = Component.read(path).child("instance")
        bursts = (swath.child("source") if coregistered else swath).child("bursts").children
        if not bursts:
            raise InputError(f"{path} lists no bursts. Unpack that date again.")
        swaths.append(sorted(bursts, key=lambda burst: burst.time("sensingstart")))
    return Swaths(tuple(swaths))


def secondary_folder(work: Path, day: date) -> Path | None:
    """Return a folder with the headers of a date, if there is one."""
    folders = (work / name / f"{day:%Y%m%d}" for name in _SECONDARIES + _COREGISTERED)
    return next((folder for folder in folders if any(folder.glob(_HEADERS))), None)


def secondary_orbit(work: Path, day: date) -> Orbit:
    """Return the orbit of a date that is not the reference."""
    folder = secondary_folder(work, day)
    if folder is None:
        raise InputError(
            f"{work} has an image of {day}, but no orbit for it: there is no IW*.xml in secondarys/"
            f"{day:%Y%m%d} or coreg_secondarys/{day:%Y%m%d}. Copy those files too, or remove the date."
        )
    swaths = read_swaths(folder, coregistered=folder.parent.name in _COREGISTERED)
    if not swaths.is_of(day):
        raise InputError(
            f"{swaths.first.path} is in the folder of {day}, but was acquired on {swaths.start.date()}. "
            "Unpack that date again."
        )
    return swaths.orbit()
