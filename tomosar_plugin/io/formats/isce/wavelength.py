"""The wavelength of a stripmapStack, which ISCE2 records only in its shelve files.

Those are pickles, and loading one would run whatever code it names. They are never loaded: their bytes are
cut into tokens, and the one number that follows the name ``radarWavelength`` is taken.
"""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

# Lists opcodes, and never runs them.
from pickletools import genops  # nosec B403

from tomosar_plugin.io.formats.isce.keyed_text import keyed_numbers
from tomosar_plugin.records.errors import InputError

_NAME = "radarWavelength"
_LARGEST_SHELVE_BYTES = 64 * 2**20
_FRAME = re.compile(rb"\x80[\x02-\x05].{1,11}isceobj\.Scene\.Frame", re.DOTALL)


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
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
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
