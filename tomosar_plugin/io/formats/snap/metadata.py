"""The tree of named elements and attributes in a BEAM-DIMAP header."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

from tomosar_plugin.io.text.dates import MONTHS
from tomosar_plugin.records.errors import InputError

_NO_NUMBER = 99999.0
"""What SNAP writes for a number that it does not know."""

_TIME = re.compile(r"(\d\d?)-([a-z]{3})-(\d{4}) (\d\d):(\d\d):(\d\d(?:\.\d*)?)")


@dataclass(frozen=True)
class Metadata:
    """One ``MDElem`` of the header at `path`. Names match in any letter case."""

    element: Element
    path: Path

    @property
    def name(self) -> str:
        """The element's name."""
        return self.element.get("name", "")

    @property
    def children(self) -> list["Metadata"]:
        """The elements within it."""
        return [Metadata(child, self.path) for child in self.element.findall("MDElem")]

    def find(self, *names: str) -> "Metadata | None":
        """Return the first child that has one of the names, if there is one."""
        wanted = {name.lower() for name in names}
        return next((child for child in self.children if child.name.lower() in wanted), None)

    def child(self, *names: str) -> "Metadata":
        """Return the first child that has one of the names."""
        if found := self.find(*names):
            return found
        raise InputError(
            f"{self.path} has no {' or '.join(names)} in its {self.name or 'header'}. "
            "Give a co-registered stack as SNAP writes it."
        )

    def text(self, name: str) -> str:
        """Return an attribute, which is empty if absent."""
        found = (
            item for item in self.element.findall("MDATTR") if item.get("name", "").lower() == name.lower()
        )
        return next(((item.text or "").strip() for item in found), "")

    def flag(self, name: str) -> bool:
        """Return whether an attribute is present and switched on."""
        return self.text(name).lower() in ("1", "true")

    def number(self, name: str, low: float = -math.inf, high: float = math.inf) -> float:
        """Return an attribute that must lie between two limits."""
        value = self.optional_number(name)
        if value is None or not low < value < high:
            raise self.fault(name, "a number" + (f" between {low:g} and {high:g}" if high < math.inf else ""))
        return value

    def optional_number(self, name: str) -> float | None:
        """Return an attribute, or None if SNAP did not know it."""
        try:
            value = float(self.text(name))
        except ValueError:
            return None
        return value if math.isfinite(value) and value != _NO_NUMBER else None

    def time(self, name: str) -> datetime:
        """Return an attribute that is a UTC time, whatever the computer's language."""
        match = _TIME.fullmatch(self.text(name).lower())
        try:
            day, month, year, hours, minutes, seconds = match.groups() if match else [""] * 6
            minute = datetime(int(year), MONTHS[month], int(day), int(hours), int(minutes))
            return minute + timedelta(seconds=float(seconds))
        except (ValueError, KeyError, OverflowError):
            raise self.fault(name, "a time such as 14-JUN-2016 04:34:10.806773") from None

    def fault(self, name: str, expected: str) -> InputError:
        """Return the error for an attribute that is not what it must be."""
        found = repr(self.text(name)) if self.text(name) else "missing"
        return InputError(
            f"In {self.path}, {name} of {self.name} is {found}, where {expected} is needed. "
            "Write the product again with SNAP."
        )


def root_metadata(document: Element, path: Path) -> Metadata:
    """Return the top of a header's metadata."""
    element = document.find("Dataset_Sources/MDElem")
    if document.tag != "Dimap_Document" or element is None:
        raise InputError(f"{path} is not a BEAM-DIMAP header with metadata. Give the .dim that SNAP wrote.")
    return Metadata(element, path)
