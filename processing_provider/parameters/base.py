"""What every kind of parameter shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterDefinition,
)
from qgis.PyQt.QtCore import QVariant


@dataclass(frozen=True)
class Call:
    """One run of a tool. It belongs to the thread of QGIS: hand the work only what is read from it."""

    algorithm: QgsProcessingAlgorithm
    values: dict[str, Any]
    context: QgsProcessingContext
    feedback: QgsProcessingFeedback

    def read(self, parameters: Mapping[str, "Parameter"]) -> dict[str, Any]:
        """Return keyword arguments for the library: the value of each parameter that is set, by its key."""
        values = {key: parameter.read(self) for key, parameter in parameters.items()}
        return {key: value for key, value in values.items() if value is not None}


@dataclass(frozen=True)
class Parameter(ABC):
    """A parameter's frozen name, its label in the dialog and its help."""

    name: str
    label: str
    help: str
    _: KW_ONLY
    advanced: bool = False

    def definition(self) -> QgsProcessingParameterDefinition:
        """Return a new description of this parameter for QGIS."""
        definition = self._create()
        definition.setHelp(self.help)
        if self.advanced:
            definition.setFlags(definition.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        return definition

    def refusal(self, fault: str) -> QgsProcessingException:
        """Return the error that names this parameter and its `fault`."""
        return QgsProcessingException(f"{self.label} ({self.name}): {fault}")

    @abstractmethod
    def read(self, call: Call) -> Any:
        """Return the value as plain Python."""

    @abstractmethod
    def _create(self) -> QgsProcessingParameterDefinition: ...

    def _where(self, call: Call) -> tuple[dict[str, Any], str, QgsProcessingContext]:
        return call.values, self.name, call.context

    def _left_out(self, call: Call) -> bool:
        """A model gives an empty value as a null QVariant."""
        given = call.values.get(self.name)
        return given is None or given == "" or isinstance(given, QVariant)
