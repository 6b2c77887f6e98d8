"""Numbers, choices and text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

from ..translation import tr
from .base import Call, Parameter

Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class Number(Parameter):
    """A number, which may be left out if it has a default or is `optional`."""

    default: float | None = None
    optional: bool = False
    minimum: float | None = None
    maximum: float | None = None
    decimals: int = 2
    """Shown in the dialog. With 0, the number is an integer."""

    def _create(self) -> QgsProcessingParameterDefinition:
        kinds = QgsProcessingParameterNumber.Type
        kind = kinds.Double if self.decimals else kinds.Integer
        definition = QgsProcessingParameterNumber(self.name, self.label, kind, self.default, self.optional)
        definition.setMetadata({"widget_wrapper": {"decimals": self.decimals}})
        if self.minimum is not None:
            definition.setMinimum(self.minimum)
        if self.maximum is not None:
            definition.setMaximum(self.maximum)
        return definition

    def read(self, call: Call) -> Any:
        """Return an int or a float, or None if an optional number is left out."""
        # QGIS would take any text that is no number for the default, without a word.
        text = call.algorithm.parameterAsString(*self._where(call))
        if not text and (self.optional or self.default is not None):
            return self.default
        try:
            number = float(text)
        except ValueError:
            fault = tr("found {text!r}. Give a number, with a point before any decimals.")
            raise self.refusal(fault.format(text=text)) from None
        if not (self.decimals or number.is_integer()):
            raise self.refusal(tr("found {text!r}. Give a whole number.").format(text=text))
        return number if self.decimals else int(number)


@dataclass(frozen=True, kw_only=True)
class Choice(Parameter, Generic[Value]):
    """One of several values, by label. The first is the default; scripts give the index, so only append."""

    options: Mapping[str, Value]

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterEnum(self.name, self.label, list(self.options), defaultValue=0)

    def read(self, call: Call) -> Value:
        """Return the chosen option's value."""
        index: int = call.algorithm.parameterAsEnum(*self._where(call))
        return list(self.options.values())[index]


@dataclass(frozen=True, kw_only=True)
class Choices(Parameter):
    """Some of several names. Scripts give the indices, so only append."""

    options: Sequence[str]
    default: Sequence[str]

    def _create(self) -> QgsProcessingParameterDefinition:
        chosen = [self.options.index(name) for name in self.default]
        return QgsProcessingParameterEnum(self.name, self.label, list(self.options), True, chosen)

    def read(self, call: Call) -> list[str]:
        """Return the chosen names, in the order given."""
        return [self.options[index] for index in call.algorithm.parameterAsEnums(*self._where(call))]


@dataclass(frozen=True, kw_only=True)
class Switch(Parameter):
    """A check box."""

    default: bool

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterBoolean(self.name, self.label, self.default)

    def read(self, call: Call) -> bool:
        """Return whether it is on."""
        return bool(call.algorithm.parameterAsBoolean(*self._where(call)))


def crs_text(crs: QgsCoordinateReferenceSystem) -> str:
    """Return a CRS as pyproj takes it: its EPSG code, or else its WKT."""
    return str(crs.authid() if crs.authid().startswith("EPSG:") else crs.toWkt(crs.WktVariant.WKT_PREFERRED))


class Crs(Parameter):
    """An optional coordinate reference system."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterCrs(self.name, self.label, optional=True)

    def read(self, call: Call) -> str | None:
        """Return its EPSG code or its WKT, or None if it is left out."""
        crs = call.algorithm.parameterAsCrs(*self._where(call))
        if crs.isValid():
            return crs_text(crs)
        if text := call.algorithm.parameterAsString(*self._where(call)):
            raise self.refusal(tr("{text!r} is unknown. Give a code such as EPSG:32633.").format(text=text))
        return None


@dataclass(frozen=True, kw_only=True)
class OptionalText(Parameter):
    """A line of text, which may be left out."""

    hints: Sequence[str] = ()
    """What the dialog offers in a list. A script may give any text."""

    def _create(self) -> QgsProcessingParameterDefinition:
        definition = QgsProcessingParameterString(self.name, self.label, optional=True)
        if self.hints:
            definition.setMetadata({"widget_wrapper": {"value_hints": list(self.hints)}})
        return definition

    def read(self, call: Call) -> str | None:
        """Return it without the space around it, or None if it is empty."""
        return str(call.algorithm.parameterAsString(*self._where(call))).strip() or None
