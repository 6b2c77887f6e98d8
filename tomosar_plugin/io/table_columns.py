"""Find the columns of a table as people and services write it, and read their dates and numbers."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from unicodedata import normalize

from tomosar_plugin.io.dates import dates_in_name, readings
from tomosar_plugin.io.text import read_text
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_sources import Table

TableSource = Path | Table

METRES = {"": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}
METRES |= dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0)
_DATE_ORDERS = {"": "", "utc": "", "yyyymmdd": "ymd", "ddmmyyyy": "dmy", "mmddyyyy": "mdy"}
_DATE_ORDERS |= {"yymmdd": "ymd", "ddmmyy": "dmy", "mmddyy": "mdy"}
TEMPERATURE_SCALES = {"": "", "deg": "", "degrees": ""} | {
    prefix + spelling: scale[0]
    for scale in ("celsius", "kelvin", "fahrenheit")
    for spelling in (scale, scale[0])
    for prefix in ("", "o", "deg", "degree", "degrees")
}

_KINDS: dict[str, tuple[str, Mapping[str, object]]] = {
    "date": (
        "date acquisitiondate acqdate dateofacquisition imagedate scenedate datetime acquisitiontime "
        "yyyymmdd secondarydate slavedate date2 secondary slave timestamp datum fecha",
        _DATE_ORDERS,
    ),
    "reference date": ("referencedate refdate masterdate date1", _DATE_ORDERS),
    "time": ("validtime time hour", _DATE_ORDERS),
    "baseline": (
        "bperp perpendicularbaseline perpbaseline baselineperp baselineperpendicular normalbaseline "
        "pbase bn bp spatialbaseline baseline",
        METRES,
    ),
    "file": (
        "file filename filepath path image imagefile imagename layer layername raster slc name",
        {"": ""},
    ),
    "band": ("band bandnumber bandno bandname", {"": ""}),
    "kz": ("kzfile kzraster kzpath kz", {"": ""}),
    "temperature": (
        "temperature airtemperature temp airtemp tair t2m temperatur temperatura temperature2mmean "
        "temperature2m 2mtemperature meantemperature meantemp tavg tmean",
        TEMPERATURE_SCALES,
    ),
}
"""For each column its headings, best first, as letters and digits alone, and the units that may follow."""

_GSOD = {"station", "temp", "dewp"}
"""The headings of NOAA's Global Summary of the Day, which is in Fahrenheit and does not say so."""

_LINES_ABOVE_HEADINGS = 100
_Found = dict[str, tuple[int, str]]

_Rows = list[tuple[int, list[str]]]
"""Rows that are not empty: the number of each one's line, and its trimmed cells."""


@dataclass(frozen=True)
class Column:
    """The cells under a heading, with the number of each one's line, and the unit or date order it states."""

    table: str
    kind: str
    unit: str
    lines: list[int]
    cells: list[str]

    def only(self, indices: list[int]) -> "Column":
        """Return the column of some rows."""
        return replace(self, lines=[self.lines[i] for i in indices], cells=[self.cells[i] for i in indices])

    def refusal(self, index: int, remedy: str) -> InputError:
        """Return the error for a cell. `remedy` follows the cell's text directly."""
        return InputError(
            f"Line {self.lines[index]} of {self.table} has the {self.kind} {self.cells[index][:60]!r}{remedy}"
        )


def read_columns(source: TableSource, needs: Iterable[set[str]], example: str) -> dict[str, Column]:
    """Return a table's columns by kind.

    Args:
        source: The table.
        needs: Sets of kinds, best first. The headings are the first row that has all of one set.
        example: Good headings, for the message if there is no such row.
    """
    if isinstance(source, Table):
        cuts = [_filled([(line, list(map(_text, row))) for line, row in enumerate(source.rows, 1)])]
    else:
        cuts = list(_splittings(read_text(source)))
    for needed in needs:
        options = [option for rows in cuts if (option := _headed(source, rows, needed))]
        if options:
            found, rows = max(options, key=lambda option: len(option[0]))
            return _columns(source, found, rows)
    start = " ".join(cell for _, cells in cuts[-1][:2] for cell in cells)
    raise InputError(
        f"The table {source} has no columns that are headed like {example}. It starts with {start[:60]!r}. "
        "Give it those headings."
    )


def _text(cell: object) -> str:
    """Spreadsheets and data frames hold whole numbers as floats, and empty cells as NaN."""
    text = "" if cell is None else str(cell)
    return text.removesuffix(".0").replace("nan", "") if isinstance(cell, float) else text


def _headed(source: TableSource, rows: _Rows, needed: set[str]) -> tuple[_Found, _Rows] | None:
    """Return the columns' indices and units, and the rows from the headings on."""
    for position, (_, headings) in enumerate(rows[:_LINES_ABOVE_HEADINGS]):
        candidates = _candidates(headings)
        if needed <= candidates.keys():
            for kind, found in candidates.items():
                if len(found) > 1:
                    raise InputError(f"The table {source} has {len(found)} columns for the {kind}. Keep one.")
            return {kind: found[0] for kind, found in candidates.items()}, rows[position:]
    return None


def _candidates(headings: list[str]) -> dict[str, list[tuple[int, str]]]:
    plain = [_plain(heading) for heading in headings]
    candidates = {}
    for kind, (names, units) in _KINDS.items():
        for name in names.split():
            rests = [(index, text[len(name) :]) for index, text in enumerate(plain) if text.startswith(name)]
            if found := [(index, rest) for index, rest in rests if rest in units]:
                candidates[kind] = found
                break
    return candidates


def _plain(heading: str) -> str:
    """Return a heading's letters and digits. A lone T is a temperature only if a degree or K follows."""
    text = normalize("NFKD", heading).lower().replace("⊥", "perp")
    text = re.sub(r"^t(?=[\W_]+(deg|o)?[ckf]\W*$)", "temperature", text)
    return re.sub(r"[\W_]", "", re.sub(r"(?<=[\W_])in(?=[\W_])", "", text))


def _columns(source: TableSource, found: _Found, rows: _Rows) -> dict[str, Column]:
    headings = rows[0][1]
    body = [
        (line, cells + [""] * len(headings))
        for line, cells in rows[1:]
        if cells != headings and not _is_remark(cells)
    ]
    if body and (units := _units_in(body[0][1], found)):
        found, body = units, body[1:]
    for line, cells in body:
        if any(cells[len(headings) :]):
            raise InputError(
                f"Line {line} of {source} has {len(cells) - len(headings)} cells under {len(headings)} "
                "headings. Put quotes around values that hold the separator, such as decimal commas."
            )
    if set(map(_plain, headings)) >= _GSOD and not found["temperature"][1]:
        found = found | {"temperature": (found["temperature"][0], "f")}
    lines = [line for line, _ in body]
    return {
        kind: Column(str(source), kind, unit, lines, [cells[index] for _, cells in body])
        for kind, (index, unit) in found.items()
    }


def _is_remark(cells: list[str]) -> bool:
    """Whether a row is a comment, a ruled line, a code fence or a spreadsheet's summary."""
    summary = cells[0].lower().rstrip(":") in ("total", "sum", "mean", "average")
    return summary or cells[0].startswith(("#", "```")) or bool(re.fullmatch(r"[-=:+]+", "".join(cells)))


def _units_in(cells: list[str], found: _Found) -> _Found | None:
    """Return the columns with the units in a row under the headings, or None if it holds anything else."""
    units = {kind: (index, _plain(cells[index]) or unit) for kind, (index, unit) in found.items()}
    known = all(
        unit in _KINDS[kind][1] and _agree(kind, found[kind][1], unit) for kind, (_, unit) in units.items()
    )
    return units if known else None


def _agree(kind: str, first: str, second: str) -> bool:
    meanings = _KINDS[kind][1]
    return not first or meanings[first] == meanings[second]


def read_dates(column: Column, names: Sequence[str] = ()) -> list[date]:
    """Read dates in one order of day, month and year. Dates in the rows' file `names` may settle which."""
    meanings = [readings(text) for text in column.cells]
    orders = [_DATE_ORDERS[column.unit]] if _DATE_ORDERS[column.unit] else ["dmy", "mdy", "ymd"]
    for index, meaning in enumerate(meanings):
        orders = [order for order in orders if order in meaning]
        if not orders:
            raise column.refusal(index, ". Write dates as 2020-06-25.")
    choices = {tuple(meaning[order] for meaning in meanings) for order in orders}
    named = {days for days in choices if all(map(lambda day, name: day in dates_in_name(name), days, names))}
    if len(named or choices) > 1:
        index = next(index for index, days in enumerate(zip(*choices, strict=True)) if len(set(days)) > 1)
        days = " or ".join(sorted({str(days[index]) for days in choices}))
        raise column.refusal(index, f", which is ambiguous: it may be {days}. Write dates as 2020-06-25.")
    return list((named or choices).pop())


def read_numbers(column: Column, wanted: str) -> list[float]:
    """Read all numbers with one decimal mark."""
    plain = [
        re.sub(r"[\s'\u2019]", "", re.sub(r"[\u2212\u2013]", "-", normalize("NFKC", text)))
        for text in column.cells
    ]
    plain = [re.sub(r"^\((.+)\)$|^([^-]+)-$", r"-\1\2", text) for text in plain]
    choices = [[_number(text, *marks) for text in plain] for marks in (".,", ",.")]
    readable = [values for values in choices if None not in values]
    if not readable:
        index = max(values.index(None) for values in choices)
        raise column.refusal(index, f". Give {wanted}, with the same decimal mark in every row.")
    marked = [index for index, text in enumerate(plain) if "," in text or "." in text]
    wholes = [value for index, value in enumerate(readable[0]) if value and index not in marked]
    if len(readable) == 2 and marked and wholes and "," in plain[marked[0]]:
        remedy = "Use a decimal point, and no separator of thousands."
        raise column.refusal(marked[0], f", whose comma is ambiguous. {remedy}")
    # What still reads both ways has three decimals: 47.700 is 47.7.
    return min(
        ([value or 0.0 for value in values] for values in readable), key=lambda row: sum(map(abs, row))
    )


def _number(text: str, decimal: str, thousands: str) -> float | None:
    whole = rf"[1-9]\d{{0,2}}(\{thousands}\d{{3}})+|\d*"
    if not re.fullmatch(rf"[+-]?(?=\{decimal}?\d)({whole})(\{decimal}\d*)?([eE][+-]?\d+)?", text):
        return None
    value = float(text.replace(thousands, "").replace(decimal, "."))
    return value if math.isfinite(value) else None


def _splittings(text: str) -> Iterator[_Rows]:
    """Yield the rows as each possible separator would cut them."""
    for separator in "\t;,|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            yield _filled([(reader.line_num, cells) for cells in reader])
        except csv.Error:
            continue
    spaced = re.compile(r'"[^"]*"|\S+(?:\s+[(\[]\w+[)\]])?')
    lines = (re.sub(r"^(\s*#)\s+", r"\1", line) for line in text.splitlines())
    yield _filled(list(enumerate(map(spaced.findall, lines), 1)))


def _filled(rows: _Rows) -> _Rows:
    """Return the rows that are not empty, with their cells trimmed."""
    trimmed = ((number, [cell.strip().strip("\"'").strip() for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in trimmed if any(cells)]
