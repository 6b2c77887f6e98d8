"""What ISCE2 records of an acquisition: a topsStack's orbits and grid, and a stripmapStack's wavelength.

The first two are in its ``IW*.xml`` files, and the wavelength is only in its shelve files. Those are
pickles, and loading one would run whatever code it names. They are never loaded: their bytes are cut into
tokens, and the one number that follows the name ``radarWavelength`` is taken.
"""

import math
import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import combinations
from pathlib import Path

# Lists opcodes, and never runs them.
from pickletools import genops  # nosec B403

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

from tomosar_plugin.geometry.orbit_view import FEWEST_STATE_VECTORS
from tomosar_plugin.io.sqlite_uri import read_only_uri
from tomosar_plugin.io.text import read_text, read_xml
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_geometry import Orbit, OrbitGeometry

_HEADERS = "IW[123].xml"
_SECONDARIES = ("secondarys", "secondaries", "slaves")
_COREGISTERED = ("coreg_secondarys", "coreg_secondaries", "coreg_slaves")
_MIDNIGHT_SLACK = timedelta(minutes=10)

# Lists opcodes, and never runs them.


_NAME = "radarWavelength"
_LARGEST_SHELVE_BYTES = 64 * 2**20
_FRAME = re.compile(rb"\x80[\x02-\x05].{1,11}isceobj\.Scene\.Frame", re.DOTALL)

# The type alone: read_xml parses.


@dataclass(frozen=True)
class Component:
    """An element of the file `path`. Names match in any letter case, as they do in ISCE2."""

    element: Element
    path: Path

    @classmethod
    def read(cls, path: Path) -> "Component":
        """Return the root of a file."""
        return cls(read_xml(path), path)

    @property
    def children(self) -> list["Component"]:
        """The components directly within."""
        return [Component(child, self.path) for child in self.element.findall("component")]

    def child(self, name: str) -> "Component":
        """Return a component, which must exist."""
        found = self._named("component", name)
        if not found:
            raise InputError(f"{self.path} has no component {name!r}. Give the file as ISCE2 wrote it.")
        return Component(found[0], self.path)

    def text(self, name: str) -> str:
        """Return a property, or an empty string."""
        found = {
            (item.findtext("value") or item.text or "").strip() for item in self._named("property", name)
        }
        if len(found) > 1:
            raise InputError(f"{self.path} gives {name} as {' and '.join(sorted(found))}. Keep the true one.")
        return found.pop() if found else ""

    def number(self, name: str, low: float, high: float) -> float:
        """Return a property that must lie within limits."""
        value = to_number(self.text(name))
        if not low <= value <= high:
            raise self.fault(name, f"a number from {low:g} to {high:g}")
        return value

    def count(self, name: str, most: int) -> int:
        """Return a property that must be a whole number from 1."""
        value = self.number(name, 1, most)
        if not value.is_integer():
            raise self.fault(name, "a whole number")
        return int(value)

    def time(self, name: str) -> datetime:
        """Return a property that is a time."""
        text = self.text(name).replace("T", " ")
        try:
            return datetime.strptime(text, "%Y-%m-%d %H:%M:%S" + ".%f" * ("." in text))
        except ValueError:
            raise self.fault(name, "a time such as 2020-01-12 04:35:56.706172") from None

    def vector(self, name: str) -> tuple[float, float, float]:
        """Return a property that is a list of three numbers."""
        parts = re.sub(r"np\.float64|[][()]", "", self.text(name)).split(",")
        values = [to_number(part) for part in parts]
        if len(values) != 3 or not all(abs(value) < 1e8 for value in values):
            raise self.fault(name, "three numbers")
        return values[0], values[1], values[2]

    def fault(self, name: str, expected: str) -> InputError:
        """Return the error for a property that is not what it should be."""
        found = repr(self.text(name)[:60]) if self.text(name) else "missing"
        return InputError(f"In {self.path}, {name} is {found}, not {expected}. Run that ISCE2 step again.")

    def _named(self, tag: str, name: str) -> list[Element]:
        return [item for item in self.element.findall(tag) if item.get("name", "").lower() == name]


def to_number(text: str) -> float:
    """Return the number in a text, or NaN."""
    try:
        return float(text)
    except ValueError:
        return math.nan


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


def keyed_numbers(path: Path, name: str) -> list[float]:
    """Return the number on each line that starts with `name`, in any letter case."""
    numbers = []
    for line in read_text(path).splitlines():
        if match := re.fullmatch(rf"{re.escape(name)}(?:[\s:=]+(.*))?", line.strip(), re.IGNORECASE):
            text = match.group(1) or ""
            numbers.append(to_number(text.partition("#")[0].replace("\N{MINUS SIGN}", "-")))
            if not math.isfinite(numbers[-1]):
                raise InputError(f"In {path}, {name} is {text[:40]!r}. Give a number, such as 0.0555.")
    return numbers


def find_wavelength(folders: list[Path]) -> tuple[float, Path] | None:
    """Return the wavelength in metres and its file: a ``data.rsc`` in any folder, or else a shelve."""
    for rsc in (folder / "data.rsc" for folder in folders):
        if rsc.is_file() and (found := set(keyed_numbers(rsc, "WAVELENGTH"))):
            return _checked(found, rsc), rsc
    for shelve in (
        folder / name for folder in folders for name in ("data.dat", "data.db", "data", "data.pag")
    ):
        if shelve.is_file() and (found := set(wavelengths_in(_stored_bytes(shelve)))):
            return _checked(found, shelve), shelve
    return None


def _checked(found: set[float], path: Path) -> float:
    if not 0.001 <= min(found) <= max(found) <= min(20, min(found) * 1.0001):
        raise InputError(
            f"{path} gives the wavelength as {' and '.join(map(str, sorted(found)))}. "
            "Put one line such as 'WAVELENGTH 0.236', in metres, in a file data.rsc beside it."
        )
    return min(found)


def _stored_bytes(path: Path) -> bytes:
    """Return the records of a shelve. From Python 3.13 it is an SQLite file, which splits them into pages."""
    with suppress(OSError, sqlite3.Error):
        with path.open("rb") as file:
            stored = file.read(_LARGEST_SHELVE_BYTES)
        if not stored.startswith(b"SQLite format"):
            return stored
        with closing(sqlite3.connect(read_only_uri(path.absolute()), uri=True)) as database:
            rows = database.execute("SELECT value FROM Dict LIMIT 10").fetchall()
        return b"".join(value for (value,) in rows if isinstance(value, bytes))
    return b""


def wavelengths_in(stored: bytes) -> Iterator[float]:
    """Yield each number that follows the wavelength's name in the last frame that a shelve holds."""
    starts = [match.start() for match in _FRAME.finditer(stored)]
    if not starts:
        return
    # A name that occurs again is written as the number under which it was first noted.
    after_name, notes, notes_of_name = False, 0, set[object]()
    with suppress(ValueError, MemoryError, OverflowError):
        for token, value, _ in genops(stored[starts[-1] :]):
            if token.name == "MEMOIZE" or token.name.endswith("PUT"):
                if after_name:
                    notes_of_name.add(notes if value is None else value)
                notes += 1
            elif token.name != "FRAME":
                if after_name and isinstance(value, float):
                    yield value
                after_name = value in notes_of_name if token.name.endswith("GET") else value == _NAME
