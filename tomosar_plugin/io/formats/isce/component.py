"""ISCE2's XML: components that hold properties and other components."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

# The type alone: read_xml parses.
from xml.etree.ElementTree import Element  # nosec B405

from tomosar_plugin.io.text.xml_header import read_xml
from tomosar_plugin.records.errors import InputError


@dataclass(frozen=True)
class Component:
    """An element of the file `path`. Names match in any letter case, as they do in ISCE2."""

    element: Element
    path: Path

    @classmethod
    def read(cls, path: Path) -> "Component":
        """Return the root of a file."""
        return cls(read_xml(path), path)

    @property
    def children(self) -> list["Component"]:
        """The components directly within."""
        return [Component(child, self.path) for child in self.element.findall("component")]

    def child(self, name: str) -> "Component":
        """Return a component, which must exist."""
        found = self._named("component", name)
        if not found:
            raise InputError(f"{self.path} has no component {name!r}. Give the file as ISCE2 wrote it.")
        return Component(found[0], self.path)

    def text(self, name: str) -> str:
        """Return a property, or an empty string."""
        found = {
            (item.findtext("value") or item.text or "").strip() for item in self._named("property", name)
        }
        if len(found) > 1:
            raise InputError(f"{self.path} gives {name} as {' and '.join(sorted(found))}. Keep the true one.")
        return found.pop() if found else ""

    def number(self, name: str, low: float, high: float) -> float:
        """Return a property that must lie within limits."""
        value = to_number(self.text(name))
        if not low <= value <= high:
            raise self.fault(name, f"a number from {low:g} to {high:g}")
        return value

    def count(self, name: str, most: int) -> int:
        """Return a property that must be a whole number from 1."""
        value = self.number(name, 1, most)
        if not value.is_integer():
            raise self.fault(name, "a whole number")
        return int(value)

    def time(self, name: str) -> datetime:
        """Return a property that is a time."""
        text = self.text(name).replace("T", " ")
        try:
            return datetime.strptime(text, "%Y-%m-%d %H:%M:%S" + ".%f" * ("." in text))
        except ValueError:
            raise self.fault(name, "a time such as 2020-01-12 04:35:56.706172") from None

    def vector(self, name: str) -> tuple[float, float, float]:
        """Return a property that is a list of three numbers."""
        parts = re.sub(r"np\.float64|[][()]", "", self.text(name)).split(",")
        values = [to_number(part) for part in parts]
        if len(values) != 3 or not all(abs(value) < 1e8 for value in values):
            raise self.fault(name, "three numbers")
        return values[0], values[1], values[2]

    def fault(self, name: str, expected: str) -> InputError:
        """Return the error for a property that is not what it should be."""
        found = repr(self.text(name)[:60]) if self.text(name) else "missing"
        return InputError(f"In {self.path}, {name} is {found}, not {expected}. Run that ISCE2 step again.")

    def _named(self, tag: str, name: str) -> list[Element]:
        return [item for item in self.element.findall(tag) if item.get("name", "").lower() == name]


def to_number(text: str) -> float:
    """Return the number in a text, or NaN."""
    try:
        return float(text)
    except ValueError:
        return math.nan
