"""Point clouds, to read and to write. The library opens them, so QGIS need not be able to."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsMapLayer,
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterPointCloudLayer,
    QgsProcessingUtils,
    QgsProperty,
    QgsProviderRegistry,
)

import tomosar_plugin as ts

from ..loading import cloud_file
from ..translation import tr
from .base import Call, Parameter
from .files import FileOutput

_INPUT_FILTER = f"{tr('Point clouds')} (*.las *.laz *.LAS *.LAZ)"
# QGIS 3.22 reads ``*.copc.laz`` as ``*.copc``. With ``*.laz`` it leaves a name that is typed in full alone.
_COPC = f"{tr('COPC files')} (*.copc.laz *.laz)"
_PLAIN = f"{tr('LAS files')} (*.las);;{tr('Compressed LAZ files')} (*.laz)"
_FORMATS_HELP = tr(
    "COPC (.copc.laz) is the default from QGIS 3.26 on, and opens when dragged in. A plain .las or .laz "
    "file may not: QGIS fails on its extra fields, or lacks PDAL. The tool shows those through a copy."
)


class _Cloud(QgsProcessingParameterPointCloudLayer):
    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        """Accept any path. Without the context, QGIS does not try to open it."""
        return bool(super().checkValueIsAcceptable(value, None))

    def createFileFilter(self) -> str:
        """Offer the files that the library reads."""
        return _INPUT_FILTER

    def clone(self) -> "_Cloud":
        """Keep the filter in the copy that a dialog makes."""
        return _Cloud(self)


class _Clouds(QgsProcessingParameterMultipleLayers):
    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        """Accept any paths."""
        return bool(super().checkValueIsAcceptable(value, None))

    def createFileFilter(self) -> str:
        """Offer the files that the library reads."""
        return _INPUT_FILTER


def _files(given: object, context: QgsProcessingContext) -> list[os.PathLike[str]]:
    """Return the clouds' files of paths, layers, or layers' ids, names or sources."""
    if isinstance(given, list):
        return [path for each in given for path in _files(each, context)]
    if isinstance(given, QgsProperty):
        return _files(given.value(context.expressionContext())[0], context)
    if isinstance(given, str):
        given = QgsProcessingUtils.mapLayerFromString(given, context, False) or given
    path = cloud_file(given.source() if isinstance(given, QgsMapLayer) else str(given))
    where = given.subsetString() if hasattr(given, "subsetString") else ""  # Clouds have it from QGIS 3.26.
    return [ts.CloudSubset(path, where) if where else path]


class CloudInput(Parameter):
    """A cloud on the map, or its file."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return _Cloud(self.name, self.label)

    def read(self, call: Call) -> os.PathLike[str]:
        """Return its file, with the layer's filter if it has one."""
        files = [] if self._left_out(call) else _files(call.values[self.name], call.context)
        if len(files) != 1:
            raise self.refusal(tr("give one cloud, as a layer or a file."))
        return files[0]


class OptionalCloudInput(Parameter):
    """A cloud that may be left out."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return _Cloud(self.name, self.label, optional=True)

    def read(self, call: Call) -> os.PathLike[str] | None:
        """Return what `CloudInput` does, or None."""
        return None if self._left_out(call) else CloudInput(self.name, self.label, self.help).read(call)


class CloudInputs(Parameter):
    """Several clouds on the map, or their files."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return _Clouds(self.name, self.label, QgsProcessing.SourceType.TypePointCloud)

    def read(self, call: Call) -> list[os.PathLike[str]]:
        """Return their files, in the order given."""
        return [] if self._left_out(call) else _files(call.values[self.name], call.context)


@dataclass(frozen=True, kw_only=True)
class CloudOutput(FileOutput):
    """A LAS, LAZ or COPC file to write. Once it is written, `load_cloud_on_completion` shows it."""

    file_filter: str = f"{_PLAIN};;{_COPC}"

    def _create(self) -> QgsProcessingParameterDefinition:
        """The first format is the default."""
        reads_copc = "copc" in QgsProviderRegistry.instance().providerList()
        formats = f"{_COPC};;{_PLAIN}" if reads_copc else self.file_filter
        return QgsProcessingParameterFileDestination(self.name, self.label, formats)

    def definition(self) -> QgsProcessingParameterDefinition:
        """Return the parameter for QGIS, with help on the formats."""
        definition = super().definition()
        definition.setHelp(f"{definition.help()} {_FORMATS_HELP}")
        return definition

    def read(self, call: Call) -> Path:
        """Return its path. QGIS 3.22 ends a COPC file's name in ``.copc``, which is completed."""
        path = super().read(call)
        return path.with_name(f"{path.name}.laz") if path.suffix.lower() == ".copc" else path
