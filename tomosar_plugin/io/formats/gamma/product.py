"""Read a stack of co-registered single-look images with GAMMA headers.

The headers do not say to which date's grid the images were resampled, so that reference is inferred.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.earth import length
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.gamma import stamps
from tomosar_plugin.io.formats.gamma.header import (
    Header,
    centre_offset_rows,
    complex_band,
    read_geometry,
    shape,
    wavelength_m,
)
from tomosar_plugin.io.formats.gamma.listing import Entry, find_stacks, is_resampled, list_entries
from tomosar_plugin.io.formats.interface import ImportOptions, StackFormat, choose_surfaces
from tomosar_plugin.io.stack.assembly import Product, check_dates
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import MOST_IMAGES
from tomosar_plugin.records.stack_geometry import OrbitGeometry
from tomosar_plugin.records.stack_sources import Image, RawBand

_WAVELENGTH_TOLERANCE = 1e-5
_STORAGE = {"c8": "FCOMPLEX", "c4": "SCOMPLEX", ">": "big-endian", "<": "little-endian"}

_HARMLESS_SHIFT_M = 5.0
_FITTING_ROWS = 0.5


def _read(source: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return what a folder of RSLCs or an SLC table describes. Baselines come from the headers' orbits."""
    dates, entries, headers = _by_date(source, list_entries(source, options.polarisation, feedback))
    _check_alike(headers, "size in rows and columns", shape)
    _check_wavelengths(headers)
    bands = [complex_band(entry.image, header) for entry, header in zip(entries, headers, strict=True)]
    feedback.info(f"{source.name} is a stack of single-look images in GAMMA's format, {_storage(bands)}.")
    if stamps.repeats_one_header(headers):
        geometry, day = stamps.borrowed_geometry(headers[0], dates, feedback)
        reference_index = _index_of(day, dates, source)
    else:
        stated = _stated_reference(source, entries, dates, options.reference_date)
        geometry, reference_index = _own_geometry(headers, stated, feedback)
    own_terrain = partial(stamps.exported_elevation, entries[0].image.parent)
    terrain, flattened_to = choose_surfaces(
        options.flattening or "none", options, own_terrain, geometry.height_m, feedback
    )
    return Product(
        header=source,
        shape=shape(headers[0]),
        images=tuple(map(Image, bands)),
        dates=tuple(dates),
        wavelength_m=wavelength_m(headers[reference_index]),
        reference_index=reference_index,
        geometry=geometry,
        terrain=terrain,
        flattened_to=flattened_to,
    )


def _by_date(source: Path, entries: list[Entry]) -> tuple[list[date], list[Entry], list[Header]]:
    if len(entries) > MOST_IMAGES:
        raise InputError(f"{source} has {len(entries)} images. Give at most {MOST_IMAGES}.")
    headers = [Header(entry.header) for entry in entries]
    if stamps.repeats_one_header(headers):
        dates = [stamps.named_date(entry) for entry in entries]
    else:
        dates = [_own_date(entry, header) for entry, header in zip(entries, headers, strict=True)]
    for index, day in enumerate(dates):
        if (first := dates.index(day)) != index:
            raise InputError(
                f"{entries[first].image} and {entries[index].image} are both of {day}. "
                "Keep one image per date, or list those to use in an SLC table."
            )
    check_dates(dates, source)
    order = sorted(range(len(dates)), key=dates.__getitem__)
    return sorted(dates), [entries[index] for index in order], [headers[index] for index in order]


def _own_date(entry: Entry, header: Header) -> date:
    day, named = header.day(), dates_in_name(entry.image.name)
    if named and all(abs((other - day).days) > 1 for other in named):  # A scene may cross midnight.
        raise InputError(
            f"{header.path} has the date {day}, but its image is named {entry.image.name}. "
            "Give each image its own header."
        )
    return day


def _index_of(day: date, dates: list[date], source: Path) -> int:
    if day not in dates:
        raise InputError(f"{source} has no image of its reference date, {day}. Put that image back.")
    return dates.index(day)


def _check_alike(headers: Sequence[Header], name: str, read: Callable[[Header], object]) -> None:
    values = [read(header) for header in headers]
    usual = max(values, key=values.count)
    for header, value in zip(headers, values, strict=True):
        if value != usual:
            raise InputError(
                f"{header.path} gives the {name} as {value}, but {headers[values.index(usual)].path.name} "
                f"as {usual}. Resample all images to one reference, or leave that date out."
            )


def _check_wavelengths(headers: Sequence[Header]) -> None:
    ordered = sorted(headers, key=wavelength_m)
    shortest, longest = ordered[0], ordered[-1]
    if wavelength_m(longest) > (1 + _WAVELENGTH_TOLERANCE) * wavelength_m(shortest):
        raise InputError(
            f"{shortest.path} has the radar_frequency {shortest.text('radar_frequency')}, but {longest.path} "
            f"has {longest.text('radar_frequency')}. Give images of one frequency."
        )


def _storage(bands: Sequence[RawBand]) -> str:
    return " and ".join(sorted({f"{_STORAGE[band.dtype[0]]} {_STORAGE[band.dtype[1:]]}" for band in bands}))


def _own_geometry(
    headers: Sequence[Header], stated: tuple[int, str] | None, feedback: Feedback
) -> tuple[OrbitGeometry, int]:
    """Return the reference's grid with each header's orbit, and the reference's index."""
    grids = {header: read_geometry(header) for header in headers}
    _check_alike(headers, "look side", lambda header: grids[header].look_side)
    seen: dict[object, Header] = {}
    for header, grid in grids.items():
        if (first := seen.setdefault(grid.orbits[0].positions_m, header)) is not header:
            raise InputError(f"{header.path} repeats the orbit of {first.path.name}. Give it its own orbit.")
    if stated:
        feedback.info(f"The reference is {headers[stated[0]].day()}, {stated[1]}.")
    index = stated[0] if stated else _likely_reference(headers, list(grids.values()), feedback)
    return replace(grids[headers[index]], orbits=tuple(grid.orbits[0] for grid in grids.values())), index


def _stated_reference(
    source: Path, entries: Sequence[Entry], dates: Sequence[date], chosen: date | None
) -> tuple[int, str] | None:
    """Return the index of the reference and how it is known, if the user or the files' names tell."""
    if chosen and chosen not in dates:
        raise InputError(
            f"{source} has no image of the reference date {chosen}. "
            f"Give one of its dates, {dates[0]} to {dates[-1]}."
        )
    if chosen:
        return dates.index(chosen), "by your choice"
    originals = [index for index, entry in enumerate(entries) if not is_resampled(entry)]
    if len(originals) == 1:
        return originals[0], "the one image that is not named as resampled"
    folder = entries[0].image.parent.parent / "diff0"
    pairs = {tuple(dates_in_name(path.name)) for path in folder.glob("*.diff")}
    counts = Counter(day for pair in pairs if len(pair) == 2 for day in pair)
    common = [day for day, count in counts.items() if count == len(pairs) and day in dates]
    return (dates.index(common[0]), "common to the interferograms in diff0") if len(common) == 1 else None


def _likely_reference(headers: Sequence[Header], grids: Sequence[OrbitGeometry], feedback: Feedback) -> int:
    """Return the middle one of the dates whose orbit fits their header, and say how much the choice matters.

    Resampling shifts each header's time and range to the common grid, so that any date would do. Where
    the reference's values were copied instead, only its own orbit sees the scene's centre at the right time.
    """
    offsets = np.abs([centre_offset_rows(*pair) for pair in zip(headers, grids, strict=True)])
    fitting = np.flatnonzero(offsets <= offsets.min() + _FITTING_ROWS)
    index = int(fitting[len(fitting) // 2])
    rows, columns = shape(headers[index])
    corners = np.array([[0.0, 0, rows - 1, rows - 1], [0, columns - 1, 0, columns - 1], [0, 0, 0, 0]])
    places = [OrbitView(grid, rows, 1.0, 0).circles(*corners).point_at(corners[2]) for grid in grids]
    shift_m = max(float(np.nan_to_num(length(place - places[index])).max()) for place in places)
    message = (
        f"The headers do not say to which date the images were resampled, so {headers[index].day()} is "
        f"taken. Another date's header would move the scene by up to {shift_m:.1f} m."
    )
    if shift_m > _HARMLESS_SHIFT_M:
        feedback.warn(f"{message} Give the reference date, and check that the images are co-registered.")
    else:
        feedback.info(message)
    return index


GAMMA = StackFormat("GAMMA RSLCs with .par headers (a folder or an SLC table)", find_stacks, _read)
