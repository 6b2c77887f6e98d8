"""Files that are not layers."""

from dataclasses import dataclass
from pathlib import Path

from qgis.core import (
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
)

from .base import Call, Parameter


@dataclass(frozen=True, kw_only=True)
class OptionalFile(Parameter):
    """A file to read, which may be left out."""

    file_filter: str = ""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterFile(self.name, self.label, optional=True, fileFilter=self.file_filter)

    def read(self, call: Call) -> Path | None:
        """Return its path, or None."""
        path = call.algorithm.parameterAsFile(*self._where(call))
        return Path(path) if path else None


@dataclass(frozen=True, kw_only=True)
class FileOutput(Parameter):
    """A file to write."""

    file_filter: str

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterFileDestination(self.name, self.label, self.file_filter)

    def read(self, call: Call) -> Path:
        """Return its path. Read it once: a temporary output gets a new name each time."""
        return Path(call.algorithm.parameterAsFileOutput(*self._where(call)))


@dataclass(frozen=True, kw_only=True)
class OptionalFileOutput(Parameter):
    """A file that is written only if the user asks for it."""

    file_filter: str

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterFileDestination(
            self.name, self.label, self.file_filter, None, True, False
        )

    def read(self, call: Call) -> Path | None:
        """Return its path, or None. Read it once: a temporary output gets a new name each time."""
        return (
            None if self._left_out(call) else Path(call.algorithm.parameterAsFileOutput(*self._where(call)))
        )
