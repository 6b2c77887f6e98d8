"""What to look for in a pixel, and how sure to be."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from tomosar_plugin.records.errors import InputError

Span = tuple[float, float]

AXES = ("height_m", "velocity_mm_yr", "seasonal_mm", "thermal_mm_per_c")
"""Every quantity that can be searched, by its name in `Search` and `Scatterers`."""

AXIS_WORDS = {
    "height_m": ("height", "m"),
    "velocity_mm_yr": ("velocity", "mm/yr"),
    "seasonal_mm": ("seasonal motion", "mm"),
    "thermal_mm_per_c": ("thermal motion", "mm per degree"),
}
"""The name and the unit of each in messages."""

MOST_SCATTERERS = 3
FALSE_ALARM_SPAN = (1e-6, 0.5)


@dataclass(frozen=True)
class Search:
    """The ranges in which scatterers are sought. A motion term left out is not estimated.

    Attributes:
        height_m: Height above the pixel's reference surface.
        velocity_mm_yr: Linear motion, positive towards the sensor.
        seasonal_mm: Amplitude of the yearly cosine, positive towards the sensor at its peak.
        seasonal_peak_day: Day of the year on which the cosine peaks. If None, 200 in the
            northern hemisphere and 17 in the southern.
        thermal_mm_per_c: Motion per degree of temperature, positive towards the sensor when warmer.
            It takes the place of the seasonal term, and needs each image's temperature.
    """

    height_m: Span
    velocity_mm_yr: Span | None = None
    seasonal_mm: Span | None = None
    seasonal_peak_day: float | None = None
    thermal_mm_per_c: Span | None = None

    def __post_init__(self) -> None:
        for axis in AXES:
            if axis == "height_m" or getattr(self, axis) is not None:
                object.__setattr__(self, axis, _checked_span(axis, getattr(self, axis)))
        if self.seasonal_mm and self.thermal_mm_per_c:
            raise InputError("Seasonal and thermal motion are too alike to estimate together. Give only one.")
        if self.seasonal_peak_day is not None and not _within(self.seasonal_peak_day, 0, 366):
            raise InputError(
                f"The seasonal peak day is {self.seasonal_peak_day!r}. Give a day of the year, 1 to 366."
            )

    @property
    def spans(self) -> dict[str, Span]:
        """The range of each searched axis, height first."""
        return {axis: getattr(self, axis) for axis in AXES if getattr(self, axis) is not None}


@dataclass(frozen=True)
class Detection:
    """How scatterers are told from noise.

    Attributes:
        false_alarm: The chance that a pixel is given more scatterers than it has.
        max_scatterers: The most scatterers reported in one pixel, 1 to 3.
        noise_power: Mean squared magnitude of the noise in one image. If None, it is estimated.
    """

    false_alarm: float = 0.001
    max_scatterers: int = MOST_SCATTERERS
    noise_power: float | None = None

    def __post_init__(self) -> None:
        if not _within(self.false_alarm, *FALSE_ALARM_SPAN):
            raise InputError(
                f"The false-alarm rate is {self.false_alarm!r}. Give a probability from "
                f"{FALSE_ALARM_SPAN[0]:g} to {FALSE_ALARM_SPAN[1]:g}, such as 0.001."
            )
        if not (_whole(self.max_scatterers) and 1 <= self.max_scatterers <= MOST_SCATTERERS):
            raise InputError(f"The most scatterers per pixel is {self.max_scatterers!r}. Give 1, 2 or 3.")
        if self.noise_power is not None and not (_within(self.noise_power, 0, 1e38) and self.noise_power):
            raise InputError(
                f"The noise power is {self.noise_power!r}. Give a positive number, "
                "or leave it out to have it estimated."
            )
        object.__setattr__(self, "false_alarm", float(self.false_alarm))
        object.__setattr__(self, "max_scatterers", int(self.max_scatterers))
        if self.noise_power is not None:
            object.__setattr__(self, "noise_power", float(self.noise_power))


def _whole(value: object) -> bool:
    return isinstance(value, Integral)


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


def _checked_span(axis: str, span: Span) -> Span:
    try:
        low, high = (float(end) for end in span)
    except (TypeError, ValueError):
        raise InputError(f"The search range {axis} is {span!r}. Give two numbers: lowest, highest.") from None
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise InputError(
            f"The search range {axis}, {low:g} to {high:g}, is empty or endless. "
            "Give a minimum below the maximum, both finite."
        )
    return low, high
