"""What an inversion finds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers

_FEWEST_DATES = 16


@dataclass(frozen=True)
class Scatterers:
    """The scatterers of some pixels.

    Arrays are (pixels, max_scatterers), highest scatterer first and NaN where unused, unless they
    say otherwise. A motion term that was not estimated is None.

    Attributes:
        count: Scatterers in each pixel, (pixels,).
        height_m: Height above the pixel's reference surface.
        height_std_m: One standard deviation of the height.
        amplitude: Magnitude in one image, in the samples' unit.
        snr_db: Power in one image over the pixel's noise power.
        coherence: Agreement of the measured and the fitted phases, 0 to 1, (pixels,).
            NaN where there is no scatterer.
        velocity_mm_yr: Linear motion, positive towards the sensor.
        velocity_std_mm_yr: One standard deviation of the velocity.
        seasonal_mm: Amplitude of the yearly cosine, positive towards the sensor at its peak.
        seasonal_std_mm: One standard deviation of the seasonal amplitude.
        thermal_mm_per_c: Motion per degree, positive towards the sensor when warmer.
        thermal_std_mm_per_c: One standard deviation of it.
        looks: How many looks support the scatterer. None unless the method uses the neighbours.
        first_date: The first date on which it is there, as YYYYMMDD, and 0 where unused.
            None unless scatterers that appear or vanish were sought.
        last_date: The last, likewise.
    """

    count: Integers
    height_m: Floats
    height_std_m: Floats
    amplitude: Floats
    snr_db: Floats
    coherence: Floats
    velocity_mm_yr: Floats | None = None
    velocity_std_mm_yr: Floats | None = None
    seasonal_mm: Floats | None = None
    seasonal_std_mm: Floats | None = None
    thermal_mm_per_c: Floats | None = None
    thermal_std_mm_per_c: Floats | None = None
    looks: Floats | None = None
    first_date: Integers | None = None
    last_date: Integers | None = None

    @classmethod
    def none(cls, pixels: int, most: int, axes: Iterable[str]) -> "Scatterers":
        """Return pixels with no scatterers, and room for `most` with these of `Search`'s axes."""
        names = ["amplitude", "snr_db", *(name for axis in axes for name in (axis, std_name(axis)))]
        return cls(
            count=np.zeros(pixels, np.intp),
            coherence=np.full(pixels, np.nan, np.float32),
            first_date=None,
            last_date=None,
            **{name: np.full((pixels, most), np.nan, np.float32) for name in names},
        )


def rows_of(found: Scatterers, rows: slice) -> Scatterers:
    """Return a view of some pixels' scatterers. Changing it changes `found`."""
    return replace(
        found, **{name: values[rows] for name, values in vars(found).items() if values is not None}
    )


def joined(parts: Sequence[Scatterers]) -> Scatterers:
    """Return the scatterers of several sets of pixels, one set after the other."""
    names = [name for name, values in vars(parts[0]).items() if values is not None]
    return replace(
        parts[0], **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    )


def std_name(axis: str) -> str:
    """Return the name of the attribute that holds an axis's standard deviation."""
    return axis.replace("_", "_std_", 1)


def has_spans(dates: Sequence[date]) -> bool:
    """Return whether a stack has enough distinct dates to tell when a scatterer appears or vanishes."""
    return len(set(dates)) >= _FEWEST_DATES


def date_numbers(dates: Iterable[date]) -> Integers:
    """Return dates as YYYYMMDD, which single precision cannot hold."""
    return np.array([day.year * 10_000 + day.month * 100 + day.day for day in dates], np.intp)
