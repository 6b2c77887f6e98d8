"""All that is known of one pixel."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.search import Search


@dataclass(frozen=True, eq=False)
class Inspection:
    """A pixel's reflectivity profile, its scatterers and their motion. The highest scatterer comes first.

    Attributes:
        row: The pixel's row, from 0.
        column: Its column.
        search: The ranges that were searched.
        method: The solver that found the scatterers.
        heights_m: The profile's heights above the reference surface.
        profile: The beamformed power at each, over the pixel's mean power: 1 for a lone, clean scatterer.
        mean_profile: The same of the 5 by 5 pixels around it together. None if motion was searched.
        scatterers: Each one's values, by the names in `Scatterers`.
        dates: The images' dates, rising. Empty if the stack has none, or only one.
        measured_mm: Motion towards the sensor since the first date, from each date's own phase,
            (scatterers, dates). A point layer's ``DYYYYMMDD`` fields hold the same.
        fitted_mm: The fitted motion terms, counted from the same place, so that they run through those.
            Both are NaN outside a scatterer's span.
        doubtful: Whether each one's series may be off by half a wavelength from some date on.
    """

    row: int
    column: int
    search: Search
    method: str
    heights_m: Floats
    profile: Floats
    mean_profile: Floats | None
    scatterers: tuple[Mapping[str, float], ...]
    dates: tuple[date, ...]
    measured_mm: Floats
    fitted_mm: Floats
    doubtful: tuple[bool, ...] = ()
