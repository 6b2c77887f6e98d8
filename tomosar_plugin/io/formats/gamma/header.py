"""The keywords and values of a GAMMA parameter file."""

import math
import re
from datetime import date
from pathlib import Path

from tomosar_plugin.io.text.dates import only_date
from tomosar_plugin.io.text.reading import read_text
from tomosar_plugin.records.errors import InputError

LARGEST_HEADER_BYTES = 2**20

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


class Header:
    """The ``keyword: value`` lines of the file at `path`. Keywords match in any letter case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"The header {path} does not exist. Put it back, or leave that date out.")
        if path.stat().st_size > LARGEST_HEADER_BYTES:
            raise InputError(f"{path} is larger than {LARGEST_HEADER_BYTES >> 20} MB. Give a GAMMA header.")
        self._values: dict[str, set[str]] = {}
        for line in read_text(path).splitlines():
            keyword, _, value = line.partition(":")
            self._values.setdefault(keyword.strip().lower(), set()).add(" ".join(value.split()))

    def text(self, keyword: str) -> str:
        """Return a value, which is empty if absent."""
        first, *others = sorted(self._values.get(keyword, {""}))
        if others:
            raise InputError(f"{self.path} gives {keyword} as both {first!r} and {others[0]!r}. Keep one.")
        return first

    def numbers(self, keyword: str, count: int, low: float, high: float) -> list[float]:
        """Return the first `count` numbers of a value, which must lie between two limits."""
        words = self.text(keyword).replace("\u2212", "-").split()[:count]
        values = [float(word) if _NUMBER.fullmatch(word) else math.nan for word in words]
        if len(values) < count or not all(low <= value <= high for value in values):
            amount = "a number" if count == 1 else f"a row of {count} numbers"
            raise self.fault(keyword, f"{amount} from {low:.10g} to {high:.10g}")
        return values

    def number(self, keyword: str, low: float, high: float) -> float:
        """Return a value that is one number between two limits."""
        return self.numbers(keyword, 1, low, high)[0]

    def count(self, keyword: str, low: int, high: int) -> int:
        """Return a value that is one whole number between two limits."""
        value = self.number(keyword, low, high)
        if not value.is_integer():
            raise self.fault(keyword, "a whole number")
        return int(value)

    def day(self) -> date:
        """Return the date of the acquisition."""
        words = self.text("date").split()
        if not (day := only_date(" ".join(words[:3]))):
            raise self.fault("date", "a year, month and day such as 2020 06 25")
        return day

    def fault(self, keyword: str, expected: str) -> InputError:
        """Return the error for a value that is not what it must be."""
        found = repr(self.text(keyword)[:80]) if self.text(keyword) else "missing"
        return InputError(
            f"In {self.path}, {keyword} is {found}, where {expected} is needed. Write the header again."
        )
