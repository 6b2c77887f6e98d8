"""How motion shows in the phase of each image."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.search import Search

DAYS_PER_YEAR = 365.25
NORTHERN_PEAK_DAY = 200.0
SOUTHERN_PEAK_DAY = 17.0


@dataclass(frozen=True)
class Timing:
    """When the images were taken, and what turns motion into phase.

    Attributes:
        dates: One per image, in the images' order.
        wavelength_m: The radar's wavelength.
        southern: Whether the scene is south of the equator, where summer peaks in January.
        temperatures_c: The air temperature at each image, in degrees Celsius, if known.
    """

    dates: tuple[date, ...]
    wavelength_m: float
    southern: bool = False
    temperatures_c: tuple[float, ...] | None = None

    @property
    def days(self) -> Floats:
        """Days since the earliest image."""
        days = np.array([day.toordinal() for day in self.dates], float)
        return np.asarray(days - days.min())

    @property
    def years(self) -> Floats:
        """Years since the earliest image."""
        return self.days / DAYS_PER_YEAR

    def peak_day(self, search: Search) -> float:
        """Return the day of the year on which the seasonal term peaks."""
        if search.seasonal_peak_day is not None:
            return float(search.seasonal_peak_day)
        return SOUTHERN_PEAK_DAY if self.southern else NORTHERN_PEAK_DAY

    def motion_rates(self, search: Search) -> Floats:
        """Return radians per unit of each motion axis of `search`, as (motion axes, images)."""
        day_of_year = np.array([day.timetuple().tm_yday for day in self.dates])
        millimetres = {
            "velocity_mm_yr": self.years,
            "seasonal_mm": np.cos(2 * np.pi * (day_of_year - self.peak_day(search)) / DAYS_PER_YEAR),
        }
        if self.temperatures_c is not None:
            millimetres["thermal_mm_per_c"] = np.array(self.temperatures_c) - np.mean(self.temperatures_c)
        elif search.thermal_mm_per_c:
            raise InputError(
                "Thermal motion needs each image's temperature, and there is none. Make the stack from a "
                "table with a temperature column, or estimate seasonal motion instead."
            )
        rows = [millimetres[axis] for axis in search.spans if axis != "height_m"]
        return np.asarray(np.reshape(rows, (len(rows), len(self.dates))) * (4e-3 * np.pi / self.wavelength_m))
