"""Which images and headers a folder or an SLC table holds."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.gamma.header import Header
from tomosar_plugin.io.formats.interface import choose_polarisation, polarisation_in, warn_of_dropped_dates
from tomosar_plugin.io.text import read_text
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_NAME = re.compile(r"([^.].*[._](r?slc))([._]par)?", re.IGNORECASE)
_TABLE_ENTRY = re.compile(r"\S[._]par\b", re.IGNORECASE)
_SNIFFED_BYTES = 4096
_BURSTS = re.compile(r"[._]?tops[._]par\W*$", re.IGNORECASE)
_GAP = re.compile(r"[\s,;|]+")
_LONGEST_LINE = 2048


@dataclass(frozen=True)
class Entry:
    """An image and its header."""

    image: Path
    header: Path


def find_stacks(source: Path) -> list[Path]:
    """Return the folder of images, or the SLC table, that a file or a folder stands for."""
    if source.is_dir():
        inner = [path for path in sorted(source.iterdir()) if path.name.lower() == "rslc" and path.is_dir()]
        return [folder for folder in (*inner, source) if any(map(_is_header, _members(folder)))][:1]
    if _NAME.fullmatch(source.name):
        folder = source.parent
        alone = len({day for path in _members(folder) for day in dates_in_name(path.name)}) == 1
        return find_stacks(folder.parent if alone and dates_in_name(folder.name) else folder)
    with source.open("rb") as file:
        start = file.read(_SNIFFED_BYTES).replace(b"\0", b"").decode("latin-1")
    return [source] if _TABLE_ENTRY.search(start) and "</" not in start else []


def list_entries(source: Path, polarisation: str | None, feedback: Feedback) -> list[Entry]:
    """Return the images of one polarisation, by default a co-polar one."""
    entries = _in_folder(source) if source.is_dir() else _in_table(source)
    chosen = choose_polarisation(
        polarisation, {polarisation_in(entry.image.name) for entry in entries}, source
    )
    kept = [entry for entry in entries if polarisation_in(entry.image.name) in (chosen, "")]
    if len(kept) < len(entries):
        warn_of_dropped_dates(_days(entries), _days(kept), chosen, source, feedback)
    return _resampled(_joined(kept)) if source.is_dir() else kept


def is_resampled(entry: Entry) -> bool:
    """Return whether an image is named as an RSLC."""
    return entry.image.name.lower().endswith("rslc")


def _members(folder: Path) -> list[Path]:
    """Return the images and headers in a folder, and in its subfolders that are named by a date."""
    paths = sorted(folder.iterdir())
    dated = [path for path in paths if re.fullmatch(r"\d{8}", path.name) and path.is_dir()]
    paths += [path for inner in dated for path in sorted(inner.iterdir())]
    return [path for path in paths if _NAME.fullmatch(path.name) and not path.is_dir()]


def _is_header(path: Path) -> bool:
    return path.name.lower().endswith("par")


def _in_folder(folder: Path) -> list[Entry]:
    """Pair ``a.rslc`` with ``a.rslc.par``, ``a.rslc_par`` or ``a_rslc.par``."""
    groups: dict[tuple[Path, str], dict[bool, Path]] = {}
    for path in _members(folder):
        key = re.sub(r"[._](r?slc)([._]par)?$", r".\1", path.name.lower())
        groups.setdefault((path.parent, key), {})[_is_header(path)] = path
    return [
        Entry(
            pair.get(False) or pair[True].with_name(pair[True].name[:-4]),
            pair.get(True) or Path(f"{pair[False]}.par"),
        )
        for pair in groups.values()
    ]


def _named_day(entry: Entry) -> tuple[date, ...]:
    return tuple(dates_in_name(entry.image.name)[-1:])


def _days(entries: list[Entry]) -> set[date]:
    """Return the dates that the images' names give, or else their headers."""
    days = {day for entry in entries for day in _named_day(entry)}
    for entry in entries:
        if not _named_day(entry):
            with suppress(InputError, OSError):  # The header of an image that is used is checked later.
                days.add(Header(entry.header).day())
    return days


def _joined(entries: list[Entry]) -> list[Entry]:
    """Leave out the files of bursts, which have a ``tops_par`` too. Their date must have a mosaic.

    That of resampled bursts must be resampled too.
    """
    marked = {
        path.with_name(path.name[: found.start()].lower())
        for folder in {entry.image.parent for entry in entries}
        for path in folder.iterdir()
        if (found := _BURSTS.search(path.name)) and found.start()
    }
    bursts = [entry for entry in entries if entry.image.with_name(entry.image.name.lower()) in marked]
    mosaics = [entry for entry in entries if entry not in bursts]
    joined = {(_named_day(entry), stage) for entry in mosaics for stage in (False, is_resampled(entry))}
    if alone := [entry.image for entry in bursts if (_named_day(entry), is_resampled(entry)) not in joined]:
        raise InputError(
            f"{alone[0]} holds bursts, and has no mosaic. Join them with SLC_mosaic_S1_TOPS, "
            "or list the dates to use in an SLC table."
        )
    return mosaics


def _resampled(entries: list[Entry]) -> list[Entry]:
    """Leave out the SLCs from which the folder's RSLCs were made. The reference may have no RSLC."""
    done = {_named_day(entry) for entry in entries if is_resampled(entry)}
    return [entry for entry in entries if is_resampled(entry) or _named_day(entry) not in done]


def _in_table(table: Path) -> list[Entry]:
    lines = [(number, line.strip()) for number, line in enumerate(read_text(table).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip(",;|\t \"'") and line[0] != "#"]
    return [
        _entry(table, number, line) for number, line in lines if re.search(r"[._](par|r?slc)\b", line.lower())
    ]


def _entry(table: Path, number: int, line: str) -> Entry:
    """Cut a line where both halves name files, so that paths may hold spaces."""
    if _BURSTS.search(line):
        raise InputError(
            f"Line {number} of {table} lists bursts. Join them with SLC_mosaic_S1_TOPS, "
            "and list one image and its header per date."
        )
    line = line[:_LONGEST_LINE].split(" #")[0].strip(",;| \t")
    for gap in _GAP.finditer(line):
        image, header = _located(table, line[: gap.start()]), _located(table, line[gap.end() :])
        if image and header:
            return Entry(header, image) if _is_header(image) else Entry(image, header)
    raise InputError(
        f"Line {number} of {table} is {line[:200]!r}, which is not an existing image followed by its header. "
        "Check that both files are there, or leave that date out."
    )


def _located(table: Path, text: str) -> Path | None:
    """Find a listed file. GAMMA counts from where it was run, and the folder may have moved since."""
    given = Path(text.strip("\"'").replace("\\", "/"))
    tails = [Path(*given.parts[first:]) for first in range(len(given.parts))]
    places = [table.parent / given, table.parent.parent / given, *(table.parent / tail for tail in tails)]
    found = next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113 Never raises.
    return found.resolve() if found and ".." in found.parts else found
