"""Join images, table rows and kz rasters into the tracks of a stack, and choose the reference."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache
from pathlib import Path, PurePosixPath
from unicodedata import normalize

import numpy as np

from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.built.images import Layer, check_real, imaginary_files, without_part
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.tables import Acquisition, TableSource
from tomosar_plugin.io.text import spellings
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import UNDATED
from tomosar_plugin.records.window import Window


@dataclass(frozen=True)
class Track:
    """One acquisition. The reference of interferograms has no image, and a reference may have no kz."""

    row: Acquisition
    image: Layer | None
    kz: Layer | None = None


def single_look_tracks(
    images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource, feedback: Feedback
) -> list[Track]:
    """Return a track for each image, in their order."""
    if all(len(set(_dates_of(image))) == 2 for image in images) and _shared_dates(images):
        feedback.warn(
            "Each image's name holds two dates, but the images are taken as single-look images. If they are "
            "interferograms, say so, or the heights will be upside down."
        )
    return list(map(Track, _match_images(images, rows, table, feedback), images))


def interferogram_tracks(
    images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource, feedback: Feedback
) -> list[Track]:
    """Return the reference's track, then one for each interferogram but the reference's with itself."""
    reference = _reference_row(images, rows, table)
    others = rows if len(rows) == len(images) else [row for row in rows if row != reference]
    tracks = list(map(Track, _match_images(images, others, table, feedback), images))
    tracks = [track for track in tracks if track.row != reference]
    named = [_dates_of(track.image) for track in tracks if track.image]
    if len({dates[0] == reference.date for dates in named if len(dates) == 2}) > 1:
        feedback.warn(
            f"Only some interferograms' names start with the reference, {reference.date}. All are taken as "
            "the reference times the conjugate of the other image. Conjugate those that are not."
        )
    return [Track(reference, None), *tracks]


def with_kz(tracks: Sequence[Track], kz: Sequence[Layer], feedback: Feedback) -> list[Track]:
    """Give each track its kz: by the table, else by the numbers and words in their names, else in order."""
    for path in {layer.band.path for layer in kz}:
        check_real(path, alone=False)
    if len(tracks) - len(kz) not in (0, 1):
        raise InputError(
            f"There are {len(kz)} kz bands for {len(tracks)} tracks. Give one for each track. "
            "Only that of the reference may be left out."
        )
    owners = (
        _listed_owners(tracks, kz) if any(track.row.kz for track in tracks) else _named_owners(tracks, kz)
    )
    if owners is None:
        owners = list(range(len(tracks) - len(kz), len(tracks)))
        feedback.warn("The kz rasters are paired with the images in order. Check the pairs below.")
    found = dict(zip(owners, kz, strict=True))
    for index, track in enumerate(tracks):
        feedback.info(f"kz of {track.image or 'the reference'}: {found.get(index, 'zero')}")
    return [replace(track, kz=found.get(index)) for index, track in enumerate(tracks)]


def reference_of(tracks: Sequence[Track]) -> Track:
    """Return the track that has no image or else the one whose baseline or kz is nearest zero."""
    return min(tracks, key=lambda track: (track.image is not None, _distance(track)))


def _distance(track: Track) -> float:
    if track.kz is None:
        return abs(track.row.baseline_m or 0.0)
    with Raster(track.kz.band.path) as raster:
        middle_row = Window(raster.layout.rows // 2, 0, 1, raster.layout.columns)
        return float(np.nanmax(abs(raster.read_values(middle_row, track.kz.band.band)), initial=0))


def _shared_dates(images: Sequence[Layer]) -> set[date]:
    return set.intersection(*(set(_dates_of(image)) for image in images))


def _reference_row(images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource) -> Acquisition:
    """Return the table's row for the reference, or a new one if the table has only the interferograms'."""
    days = {row.reference_date for row in rows if row.reference_date} or _shared_dates(images)
    if len(days) > 1 or (not days and all(len(_dates_of(image)) == 2 for image in images)):
        raise InputError(
            f"The interferograms of {table} do not share one reference date. Form them all with one image."
        )
    unnamed = [row for row in rows if not (row.file or row.band)]
    dated, level = [row for row in rows if row.date in days], [row for row in rows if row.baseline_m == 0]
    for found in (unnamed, dated, [] if days else level):
        if len(found) == 1:
            return found[0]
    if len(rows) > len(images) and rows[0].baseline_m is None:
        return rows[0]
    day = next(iter(days), UNDATED)
    if len(rows) > len(images) or rows[0].temperature_c is not None or (rows[0].date != UNDATED and not days):
        raise InputError(
            f"The table {table} does not tell the interferograms' reference. Give it one row of its own, "
            "with its date, a baseline of 0 and no file."
        )
    return Acquisition(
        0, day if rows[0].date != UNDATED else UNDATED, None if rows[0].baseline_m is None else 0.0
    )


def _listed_owners(tracks: Sequence[Track], kz: Sequence[Layer]) -> list[int]:
    owners = []
    for layer in kz:
        scores = [_name_score(layer, track.row.kz) for track in tracks]
        best = [index for index, score in enumerate(scores) if score == max(scores) > 0]
        if len(best) != 1 or best[0] in owners:
            raise InputError(
                f"The table's kz column does not give {layer} to exactly one image. "
                "Name each kz file or band in one row."
            )
        owners.append(best[0])
    return owners


def _named_owners(tracks: Sequence[Track], kz: Sequence[Layer]) -> list[int] | None:
    """Return the track of each kz band, if a word in their names that no other has ties them all."""
    images = _own_words([track.image for track in tracks])
    found = [[index for index, words in enumerate(images) if words & own] for own in _own_words(kz)]
    owners = [indices[0] for indices in found if len(indices) == 1]
    return owners if len(set(owners)) == len(kz) else None


def _own_words(layers: Sequence[Layer | None]) -> list[set[str]]:
    names = [
        " ".join([layer.band.path.parent.name, layer.band.path.stem, layer.description]) if layer else ""
        for layer in layers
    ]
    words = [set(re.findall(r"[1-9]\d*|0(?!\d)|[^\W\d_]+", name.casefold())) for name in names]
    counts = Counter(word for found in words for word in found)
    return [{word for word in found if counts[word] == 1} for found in words]


def listed_files(names: Sequence[str], table: TableSource) -> list[Path]:
    """Return the files that a table names, relative to its own folder, each once, with any Q files."""
    path = table if isinstance(table, Path) else table.path
    files = []
    for name in filter(None, names):
        if path is None and not Path(name).is_absolute():
            raise InputError(f"The table {table} has no folder in which to find {name}. Choose the layers.")
        options = [(path.parent if path else Path()) / text.replace("\\", "/") for text in spellings(name)]
        file = next((option for option in options if option.exists()), options[0])
        files += [file, *imaginary_files(file)] if file.exists() else [file]
    return list(dict.fromkeys(files))


def _match_images(
    images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource, feedback: Feedback
) -> list[Acquisition]:
    """Return each image's row: by the table's files and bands, else by dates in the names, else in order."""
    one_file = len({row.file for row in rows}) == 1 and not images[0].alone
    if any(row.band or (row.file and not one_file) for row in rows):
        matched = [_best(image, rows, table, _naming) for image in images]
    elif len({row.date for row in rows}) == len(rows) and len({tuple(_dates_of(i)) for i in images}) > 1:
        feedback.info(f"The rows of {table} are matched to the dates in the images' names.")
        matched = [_best(image, rows, table, _date_nearness) for image in images]
    elif len(images) == len(rows):
        matched = list(rows)
        feedback.warn(
            f"Neither names nor dates tie the rows of {table} to the images, so they are paired in order, "
            f"from {images[0]} with line {rows[0].line}. Add a file or band column to be sure."
        )
    else:
        raise InputError(
            f"The table {table} has {len(rows)} rows for {len(images)} images. Give one row each."
        )
    for row in rows:
        if matched.count(row) != 1:
            names = [str(image) for image, found in zip(images, matched, strict=True) if found == row]
            raise InputError(
                f"Line {row.line} of the table {table} ({row.band or row.file or row.date}) matches "
                f"{' and '.join(names) or f'none of the {len(images)} images'}. Give one image for each row."
            )
    return matched


def _dates_of(layer: Layer) -> list[date]:
    """Return the dates in a band's name, or failing any in its file's, or in its folder's."""
    path = layer.band.path
    return dates_in_name(layer.description) or dates_in_name(path.name) or dates_in_name(path.parent.name)


def _name_score(layer: Layer, name: str) -> int:
    """Return how well a table's text names a layer's file or band. Zero if it does not."""
    parts = [layer, *filter(None, [layer.imaginary])]
    ours = [text for part in parts for text in (str(part.band.path), part.description) if text]
    if layer.imaginary:
        path = layer.band.path
        ours += [str(path.parent / (without_part(path.stem) + path.suffix)), without_part(layer.description)]
    return max(_shared_ending(mine, theirs) for mine in ours for theirs in spellings(name)) if name else 0


def _best(
    image: Layer, rows: Sequence[Acquisition], table: TableSource, score: Callable[[Layer, Acquisition], int]
) -> Acquisition:
    scores = [score(image, row) for row in rows]
    highest = max(scores)
    best = [row for row, value in zip(rows, scores, strict=True) if value == highest > 0]
    if len(best) != 1:
        found = f"lines {best[0].line} and {best[1].line}" if best else "no row"
        raise InputError(
            f"The table {table} has {found} for the image {image}. Give it one, with its "
            f"{'file name' if image.alone else 'number in a column headed band'}."
        )
    return best[0]


def _naming(image: Layer, row: Acquisition) -> int:
    if not row.band:
        return _name_score(image, row.file)
    named = row.band == str(image.band.band) or (not row.band.isdigit() and _name_score(image, row.band))
    return (_name_score(image, row.file) if row.file else 1) if named else 0


def _shared_ending(ours: str, theirs: str) -> int:
    """Count the names, from the file's own upwards, that agree. `theirs` may leave out the extension."""
    (stem, mine), (_, other) = _names(ours), _names(theirs)
    if other[0] not in (mine[0], stem):
        return 0
    agree = [first == second for first, second in zip(mine[1:], other[1:], strict=False)]
    return 1 + [*agree, False].index(False)


@lru_cache(8192)
def _names(text: str) -> tuple[str, tuple[str, ...]]:
    """Return a path's stem, and its names from the last to the first, in one spelling."""
    path = PurePosixPath(normalize("NFC", text).replace("\\", "/").casefold())
    return path.stem, path.parts[::-1] or ("",)


def _date_nearness(image: Layer, row: Acquisition) -> int:
    """Score the last date in a name above an earlier one."""
    dates = _dates_of(image)
    return (row.date in dates) + (row.date in dates[-1:])
