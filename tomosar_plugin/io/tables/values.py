"""A column's dates or numbers. All its cells are read by one rule, so that clear ones settle the others."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from unicodedata import normalize

from tomosar_plugin.io.tables.columns import DATE_ORDERS, METRES, TEMPERATURE_SCALES, Column
from tomosar_plugin.io.text.dates import dates_in_name, readings

_EARTHLY_C = (-90.0, 70.0)
_TO_CELSIUS = {"c": (0.0, 1.0), "k": (273.15, 1.0), "f": (32.0, 1.8)}
"""Each scale's freezing point, and its degrees per degree Celsius."""


def read_dates(column: Column, names: Sequence[str] = ()) -> list[date]:
    """Read dates in one order of day, month and year. Dates in the rows' file `names` may settle which."""
    meanings = [readings(text) for text in column.cells]
    orders = [DATE_ORDERS[column.unit]] if DATE_ORDERS[column.unit] else ["dmy", "mdy", "ymd"]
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


def read_metres(column: Column) -> list[float]:
    """Read lengths in the heading's unit."""
    if METRES[column.unit] == 1:
        column = replace(column, cells=[cell.removesuffix("m") for cell in column.cells])
    numbers = _numbers(column, "a number of metres, 0 for the reference")
    return [number * METRES[column.unit] for number in numbers]


def read_celsius(column: Column) -> list[float]:
    """Read temperatures, which are in Celsius unless the heading or the cells name another scale."""
    scale, texts = TEMPERATURE_SCALES[column.unit], []
    for index, cell in enumerate(column.cells):
        if unit := re.search(r"(?<=\d)\s*[°º]?\s*([CKF]?)$", cell):
            scale = scale or unit[1].lower()
            if unit[1].lower() not in ("", scale):
                raise column.refusal(index, ". Give all temperatures on one scale.")
        texts.append(cell[: unit.start()] if unit else cell)
    freezing, step = _TO_CELSIUS[scale or "c"]
    numbers = _numbers(replace(column, cells=texts), "every image's temperature, or remove the column")
    celsius = [round((number - freezing) / step, 6) for number in numbers]
    for index, value in enumerate(celsius):
        if not _EARTHLY_C[0] <= value <= _EARTHLY_C[1]:
            remedy = "Put the scale in the heading: temperature_c, temperature_k or temperature_f."
            raise column.refusal(index, f", or {value:g} degrees Celsius, which no air has. {remedy}")
    return celsius


def _numbers(column: Column, wanted: str) -> list[float]:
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
