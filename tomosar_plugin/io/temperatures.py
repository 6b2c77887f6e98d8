"""Read the air temperature of each image from a weather service's table, on whichever scale it has."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from statistics import fmean

from tomosar_plugin.io.table_columns import (
    TEMPERATURE_SCALES,
    Column,
    TableSource,
    read_columns,
    read_dates,
    read_numbers,
)
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_EARTHLY_C = (-90.0, 70.0)
_TO_CELSIUS = {"c": (0.0, 1.0), "k": (273.15, 1.0), "f": (32.0, 1.8)}
"""Each scale's freezing point, and its degrees per degree Celsius."""

_FEWEST_HOURS = 4
"""Fewer readings than one in six hours give no mean of a day."""

_NAME_THE_SCALE = "Put the scale in the heading: temperature_c, temperature_k or temperature_f."


def read_temperatures(
    path: TableSource, dates: Sequence[date], feedback: Feedback | None = None
) -> tuple[float, ...]:
    """Return the temperature on each of `dates`, in degrees Celsius. The table may have other days too.

    A day with readings at several hours gets their mean, with a warning.

    Raises:
        InputError: If a date has no temperature or conflicting ones, or the scale is in doubt.
    """
    feedback = feedback or Feedback()
    columns = read_columns(path, [{"date", "temperature"}, {"time", "temperature"}], "date and temperature_c")
    stamps = [columns[kind] for kind in ("date", "time") if kind in columns]
    days = read_dates(stamps[0], columns["file"].cells if "file" in columns else ())
    wanted, cells = set(dates), columns["temperature"].cells
    filled = {day for day, cell in zip(days, cells, strict=True) if cell}
    needed = [
        index for index, day in enumerate(days) if day in wanted and (cells[index] or day not in filled)
    ]
    column = columns["temperature"].only(needed)
    found: dict[date, dict[tuple[str, ...], float]] = {}
    conflicts: dict[date, int] = {}
    for position, (index, value) in enumerate(zip(needed, read_celsius(column, feedback), strict=True)):
        hours = found.setdefault(days[index], {})
        if hours.setdefault(tuple(stamp.cells[index] for stamp in stamps), value) != value:
            raise column.refusal(position, f", a second one for {days[index]}. Keep one station and hour.")
        if len(set(hours.values())) > 1:
            conflicts.setdefault(days[index], position)
    for day, position in conflicts.items():
        if len(found[day]) < _FEWEST_HOURS:
            raise column.refusal(position, f", a second one for {day}. Keep that of the image's hour.")
    if absent := sorted(wanted - found.keys()):
        raise InputError(
            f"The table {path} has no temperature for {absent[0]} ({len(absent)} missing). "
            "Give a row for each image's date."
        )
    means_c = {day: round(fmean(hours.values()), 6) for day, hours in found.items()}
    if conflicts:
        apart_c = max(abs(value - means_c[day]) for day in conflicts for value in found[day].values())
        feedback.warn(
            f"{path} has several hours a day, so each day's mean is taken. Single hours are up to "
            f"{apart_c:.1f} degrees Celsius from it. For better thermal motion, keep the hour of the pass."
        )
    return tuple(means_c[day] for day in dates)


def read_celsius(column: Column, feedback: Feedback) -> list[float]:
    """Read temperatures on the scale that the heading or the cells name, or that their size shows."""
    scale, texts = TEMPERATURE_SCALES[column.unit], []
    for index, cell in enumerate(column.cells):
        if unit := re.search(r"(?<=\d)\s*[°º]?\s*([CKF]?)$", cell):
            scale = scale or unit[1].lower()
            if unit[1].lower() not in ("", scale):
                raise column.refusal(index, ". Give all temperatures on one scale.")
        texts.append(cell[: unit.start()] if unit else cell)
    numbers = read_numbers(replace(column, cells=texts), "every image's temperature, or remove the column")
    if not numbers:
        return []
    freezing, step = _TO_CELSIUS[scale or _unnamed_scale(column, numbers, feedback)]
    celsius = [round((number - freezing) / step, 6) for number in numbers]
    for index, value in enumerate(celsius):
        if not _EARTHLY_C[0] <= value <= _EARTHLY_C[1]:
            raise column.refusal(
                index, f", or {value:g} degrees Celsius, which no air has. {_NAME_THE_SCALE}"
            )
    return celsius


def _unnamed_scale(column: Column, numbers: list[float], feedback: Feedback) -> str:
    """Only kelvins are that large. Numbers that in Fahrenheit would never thaw are taken for Celsius."""
    if min(numbers) > _TO_CELSIUS["k"][0] + _EARTHLY_C[0] and max(numbers) > _TO_CELSIUS["k"][0] - 20:
        feedback.info(f"The temperatures in {column.table} are in kelvins, by their size.")
        return "k"
    if max(numbers) > _TO_CELSIUS["f"][0]:
        raise column.refusal(numbers.index(max(numbers)), f", whose scale is ambiguous. {_NAME_THE_SCALE}")
    feedback.warn(
        f"{column.table} names no scale, so its temperatures of {min(numbers):g} to {max(numbers):g} are "
        f"taken as degrees Celsius. {_NAME_THE_SCALE}"
    )
    return "c"
