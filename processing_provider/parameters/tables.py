"""A parameter that takes a table: a text file, or any layer that QGIS opens."""

from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterVectorLayer,
    QgsProviderRegistry,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QVariant

import tomosar_plugin as ts

from ..translation import tr
from .base import Call, Parameter

_MOST_ROWS = 100_000
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")


class _LayerOrFile(QgsProcessingParameterVectorLayer):
    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        """Accept text files too, many of which QGIS cannot open as layers."""
        return _file(value) is not None or bool(super().checkValueIsAcceptable(value, context))


class TableInput(Parameter):
    """An optional table."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return _LayerOrFile(self.name, self.label, [QgsProcessing.SourceType.TypeVector], optional=True)

    def read(self, call: Call) -> Path | ts.Table | None:
        """Return a text file's path, since the library reads more kinds than QGIS, or a layer's cells."""
        if self._left_out(call):
            return None
        given = call.values[self.name]
        file = _file(given)
        if file and file.suffix.lower() in _TEXT_SUFFIXES:
            return file
        layer = call.algorithm.parameterAsVectorLayer(*self._where(call))
        if layer is not None and layer.isValid():
            return self._table(layer)
        if file is None:
            fault = tr("{given} is not a table that QGIS can open. Check its path and format.")
            raise self.refusal(fault.format(given=given))
        return file

    def _table(self, layer: QgsVectorLayer) -> Path | ts.Table:
        file = _file(
            QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source()).get("path")
        )
        as_stored = layer.fields() == layer.dataProvider().fields() and not layer.subsetString()
        if file and layer.storageType() == "CSV" and as_stored and not layer.isModified():
            return file
        features = islice(layer.getFeatures(), _MOST_ROWS + 1)
        rows = [[_plain(cell) for cell in feature.attributes()] for feature in features]
        if len(rows) > _MOST_ROWS:
            raise self.refusal(
                tr("it has over {most} rows. Give one for each image.").format(most=_MOST_ROWS)
            )
        return ts.Table([layer.fields().names(), *rows], layer.name(), file)


def _file(value: object) -> Path | None:
    with suppress(OSError):  # A memory layer's source can be too long for a file name.
        return Path(value) if isinstance(value, str) and Path(value).is_file() else None
    return None


def _plain(cell: object) -> object:
    if isinstance(cell, QDate | QDateTime):
        return cell.toString("yyyy-MM-dd")
    return None if isinstance(cell, QVariant) else cell
