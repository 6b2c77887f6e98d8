"""Read the table that gives each image's date, perpendicular baseline and temperature."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tomosar_plugin.io.tables.columns import TableSource, read_columns
from tomosar_plugin.io.tables.values import read_celsius, read_dates, read_metres
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack import MOST_IMAGES, UNDATED

_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[\d.,]+(e[-+]?\d+)?\s*(rad.*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Acquisition:
    """One row of the table. What the table does not give keeps its default.

    Attributes:
        line: The row's number in the table, from 1.
        date: When the image was taken.
        baseline_m: Its perpendicular baseline.
        file: Its file.
        band: Its band's number or name.
        kz: The file or band name of its vertical wavenumbers.
        temperature_c: The air temperature.
        reference_date: The date that an interferogram was formed with.
    """

    line: int
    date: datetime.date = UNDATED
    baseline_m: float | None = None
    file: str = ""
    band: str = ""
    kz: str = ""
    temperature_c: float | None = None
    reference_date: datetime.date | None = None


def read_acquisitions(source: TableSource, *, has_kz: bool = False) -> list[Acquisition]:
    """Return a table's rows, in its own order.

    It needs dates and baselines, unless it names kz rasters or the caller `has_kz`. Beside baselines,
    a kz column of numbers is left out.
    """
    needs = [{"date", "baseline"}, {"file", "kz"}] + ([{"date"}, {"file"}, {"band"}] if has_kz else [])
    columns = read_columns(source, needs, "file, date and bperp_m")
    lines = next(iter(columns.values())).lines
    if len(lines) > MOST_IMAGES:
        raise InputError(f"The table {source} has {len(lines)} rows. Give at most {MOST_IMAGES} images.")
    given = {kind: column for kind, column in columns.items() if any(column.cells)}
    fields: dict[str, list[Any]] = {kind: given[kind].cells for kind in {"file", "band", "kz"} & given.keys()}
    if "date" in columns and "baseline" in columns and not (has_kz or _are_names(fields.get("kz", []))):
        given["date"] = columns["date"]
        fields["baseline_m"] = read_metres(columns["baseline"])
        fields.pop("kz", None)
    for kind in {"date", "reference date"} & given.keys():
        fields[kind.replace(" ", "_")] = read_dates(given[kind], fields.get("file", ()))
    if "temperature" in given:
        fields["temperature_c"] = read_celsius(given["temperature"])
    return [
        Acquisition(line, **{name: values[index] for name, values in fields.items()})
        for index, line in enumerate(lines)
    ]


def _are_names(cells: list[str]) -> bool:
    """Whether most cells are no numbers. Among numbers, the reference's may hold a dash or a word."""
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
    return 2 * sum(numbers) < len(numbers)


def read_temperatures(path: TableSource, dates: Sequence[datetime.date]) -> tuple[float, ...]:
    """Return the temperature on each of `dates`, in degrees Celsius. The table may have other days too.

    Raises:
        InputError: If a date has no temperature, or several.
    """
    columns = read_columns(path, [{"date", "temperature"}], "date and temperature_c")
    days = read_dates(columns["date"], columns["file"].cells if "file" in columns else ())
    wanted = set(dates)
    needed = [index for index, day in enumerate(days) if day in wanted]
    found: dict[datetime.date, float] = {}
    column = columns["temperature"].only(needed)
    for position, (index, value) in enumerate(zip(needed, read_celsius(column), strict=True)):
        if found.setdefault(days[index], value) != value:
            raise column.refusal(
                position, f", a second one for {days[index]}. Keep that of the image's hour."
            )
    if absent := sorted(wanted - found.keys()):
        raise InputError(
            f"The table {path} has no temperature for {absent[0]} ({len(absent)} missing). "
            "Give a row for each image's date."
        )
    return tuple(found[day] for day in dates)
