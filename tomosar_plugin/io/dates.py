"""Dates as people and processors spell them, whatever the computer's language."""

import re
from contextlib import suppress
from datetime import date, timedelta
from unicodedata import normalize

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}

_SERIALS = range(32874, 47892)
"""Spreadsheets' day numbers from 1990 on. Higher ones may be modified Julian dates."""

_SERIAL_ZERO = date(1899, 12, 30)
_YEARS = range(1970, 2200)
_IN_NAME = re.compile(r"(?<!\d)(\d{4}([-_.]?)\d\d\2\d\d(?=\d{6}(?!\d)|(?!\d))|\d\d[a-z]{3}\d{4}(?!\d))")
_CLOCK = re.compile(r"(?<=\d)(t|,?\s+)(\d\d?:\d\d(:\d\d([.,]\d+)?)?|\d{6})\s*([ap]m)?\s*(z|utc|[+-][\d:]+)?$")


def readings(text: str) -> dict[str, date]:
    """Return each date that a text can mean, by the order of its parts: ``dmy``, ``mdy`` or ``ymd``.

    A spelling that leaves no doubt stands under all three. A time of day is ignored.
    """
    text = _CLOCK.sub("", normalize("NFKC", text).strip().lower())
    if re.fullmatch(r"\d{5}([.,]\d+)?", text) and int(text[:5]) in _SERIALS:
        text = str(_SERIAL_ZERO + timedelta(int(text[:5])))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d{6}|[.,]0+)?", text):
        text = "-".join(compact.groups()[:3])
    parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return {}
    orders = ("dmy", "mdy", "ymd")
    found = {order: day for order in orders if (day := _date(dict(zip(order, parts, strict=True))))}
    named = any(part in MONTHS for part in parts)
    if len(parts[0]) == 4 and parts[0].isdigit():
        return dict.fromkeys(orders, found["ymd"]) if "ymd" in found else {}
    if found and named:
        return dict.fromkeys(orders, next(iter(found.values())))
    if re.fullmatch(r"\d+\.\s?\d+\.\s?\d{4}", text) and "dmy" in found:  # No country puts months first so.
        return dict.fromkeys(orders, found["dmy"])
    return found


def only_date(text: str) -> date | None:
    """Return the date that a text means, or None if it means none or several."""
    meanings = set(readings(text).values())
    return meanings.pop() if len(meanings) == 1 else None


def _date(parts: dict[str, str]) -> date | None:
    with suppress(ValueError, OverflowError):
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 1900 if year >= 70 else 2000
        if year in _YEARS:
            return date(year, MONTHS.get(parts["m"]) or int(parts["m"]), int(parts["d"]))
    return None


def dates_in_name(name: str) -> list[date]:
    """Return the dates in a file's or a band's name, such as 20160614, 2016-06-14 or 14Jun2016."""
    found = (readings(match.group(1)) for match in _IN_NAME.finditer(name.lower()))
    return [meanings["ymd"] for meanings in found if meanings]
