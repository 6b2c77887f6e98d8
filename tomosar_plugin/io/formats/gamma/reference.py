"""Which date's grid a stack of RSLCs was resampled to. GAMMA's headers do not say."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.earth import length
from tomosar_plugin.geometry.orbit_view import OrbitView
from tomosar_plugin.io.formats.gamma.geometry import centre_offset_rows, shape
from tomosar_plugin.io.formats.gamma.header import Header
from tomosar_plugin.io.formats.gamma.listing import Entry, is_resampled
from tomosar_plugin.io.text.dates import dates_in_name
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_geometry import OrbitGeometry

_HARMLESS_SHIFT_M = 5.0
_FITTING_ROWS = 0.5


def stated_reference(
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


def likely_reference(headers: Sequence[Header], grids: Sequence[OrbitGeometry], feedback: Feedback) -> int:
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
