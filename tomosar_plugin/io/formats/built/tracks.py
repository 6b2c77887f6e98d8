"""Join images, table rows and kz rasters into the tracks of a stack, and choose the reference."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from tomosar_plugin.io.formats.built.grids import check_real
from tomosar_plugin.io.formats.built.images import Layer
from tomosar_plugin.io.formats.built.matching import dates_of, match_images, name_score
from tomosar_plugin.io.rasters.raster import Raster
from tomosar_plugin.io.tables.acquisitions import Acquisition
from tomosar_plugin.io.tables.columns import TableSource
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
    if all(len(set(dates_of(image))) == 2 for image in images) and _shared_dates(images):
        feedback.warn(
            "Each image's name holds two dates, but the images are taken as single-look images. If they are "
            "interferograms, say so, or the heights will be upside down."
        )
    return list(map(Track, match_images(images, rows, table, feedback), images))


def interferogram_tracks(
    images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource, feedback: Feedback
) -> list[Track]:
    """Return the reference's track, then one for each interferogram but the reference's with itself."""
    reference = _reference_row(images, rows, table)
    others = rows if len(rows) == len(images) else [row for row in rows if row != reference]
    tracks = list(map(Track, match_images(images, others, table, feedback), images))
    tracks = [track for track in tracks if track.row != reference]
    named = [dates_of(track.image) for track in tracks if track.image]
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
    return set.intersection(*(set(dates_of(image)) for image in images))


def _reference_row(images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource) -> Acquisition:
    """Return the table's row for the reference, or a new one if the table has only the interferograms'."""
    days = {row.reference_date for row in rows if row.reference_date} or _shared_dates(images)
    if len(days) > 1 or (not days and all(len(dates_of(image)) == 2 for image in images)):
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
        scores = [name_score(layer, track.row.kz) for track in tracks]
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
