"""Read the table of acquisitions: each image's date, perpendicular baseline and temperature."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

from tomosar_plugin.io.table_columns import (
    METRES,
    Column,
    TableSource,
    read_columns,
    read_dates,
    read_numbers,
)
from tomosar_plugin.io.temperatures import read_celsius
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import MOST_IMAGES, UNDATED

__all__ = ["Acquisition", "TableSource", "read_acquisitions"]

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


def read_acquisitions(
    source: TableSource, *, has_kz: bool = False, feedback: Feedback | None = None
) -> list[Acquisition]:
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
        fields["baseline_m"] = _read_metres(columns["baseline"])
        fields.pop("kz", None)
    for kind in {"date", "reference date"} & given.keys():
        fields[kind.replace(" ", "_")] = read_dates(given[kind], fields.get("file", ()))
    if "temperature" in given:
        fields["temperature_c"] = read_celsius(given["temperature"], feedback or Feedback())
    return [
        Acquisition(line, **{name: values[index] for name, values in fields.items()})
        for index, line in enumerate(lines)
    ]


def _are_names(cells: list[str]) -> bool:
    """Whether most cells are no numbers. Among numbers, the reference's may hold a dash or a word."""
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
    return 2 * sum(numbers) < len(numbers)


def _read_metres(column: Column) -> list[float]:
    """Read lengths in the heading's unit."""
    if METRES[column.unit] == 1:
        column = replace(column, cells=[cell.removesuffix("m") for cell in column.cells])
    numbers = read_numbers(column, "a number of metres, 0 for the reference")
    return [number * METRES[column.unit] for number in numbers]
