"""Raster and vector layers, to read and to write."""

from dataclasses import dataclass
from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsGeometry,
    QgsProcessing,
    QgsProcessingFeatureSource,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorDestination,
    QgsRasterLayer,
)

from ..loading import style_on_completion
from ..translation import tr
from .base import Call, Parameter


class _RasterInput(Parameter):
    def layer(self, call: Call) -> QgsRasterLayer | None:
        """Return the layer, which the work must not be given."""
        return call.algorithm.parameterAsRasterLayer(*self._where(call))

    def _path(self, layer: QgsRasterLayer | None, given: object) -> Path:
        if layer is None or layer.providerType() != "gdal":
            fault = tr("{given} is not a raster file that QGIS can open. Check its path and format.")
            raise self.refusal(fault.format(given=given if layer is None else layer.name()))
        return Path(layer.source())


class Raster(_RasterInput):
    """A raster layer that is a file."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterRasterLayer(self.name, self.label)

    def read(self, call: Call) -> Path:
        """Return its file."""
        return self._path(self.layer(call), call.values.get(self.name))


class OptionalRaster(_RasterInput):
    """A raster layer that may be left out."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterRasterLayer(self.name, self.label, optional=True)

    def read(self, call: Call) -> Path | None:
        """Return its file, or None."""
        given = call.values.get(self.name)
        return self._path(self.layer(call), given) if given else None


class Rasters(_RasterInput):
    """Any number of raster layers."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterMultipleLayers(
            self.name, self.label, QgsProcessing.SourceType.TypeRaster, optional=True
        )

    def read(self, call: Call) -> list[Path]:
        """Return their files. QGIS would skip one that does not open, so each is asked for alone."""
        given = call.values.get(self.name) or []
        paths = []
        for item in given if isinstance(given, list) else [given]:
            layers = call.algorithm.parameterAsLayerList({self.name: item}, self.name, call.context)
            paths += [self._path(layer, item) for layer in layers or [None]]
        return paths


@dataclass(frozen=True, kw_only=True)
class Features(Parameter):
    """A vector layer of any provider, or its selected features."""

    kind: QgsProcessing.SourceType
    optional: bool = False

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterFeatureSource(self.name, self.label, [self.kind], optional=self.optional)

    def _source(self, call: Call) -> QgsProcessingFeatureSource:
        source = call.algorithm.parameterAsSource(*self._where(call))
        if source is None:
            raise self.refusal(tr("it is not a layer that QGIS can open. Check its path and format."))
        return source

    def _shapes(self, call: Call) -> tuple[list[QgsGeometry], QgsCoordinateReferenceSystem]:
        """Curves are straightened."""
        source = self._source(call)
        shapes = [QgsGeometry(each.geometry()) for each in source.getFeatures() if each.hasGeometry()]
        for shape in shapes:
            shape.convertToStraightSegment()
        return shapes, source.sourceCrs()


class FeatureFile(Features):
    """Features that the library reads by itself."""

    def read(self, call: Call) -> tuple[Path, str | None]:
        """Return a file that holds them, and the layer's name in it if it needs one."""
        self._source(call)
        # With no format named as compatible, QGIS makes a copy with its own CRS, edits and selection.
        path, layer = call.algorithm.parameterAsCompatibleSourceLayerPathAndLayerName(
            *self._where(call), [], "gpkg", call.feedback
        )
        return Path(path), layer or None


class _LayerOutput(Parameter):
    """It has a ``.qml`` beside it, which is applied if the user has it opened."""

    def read(self, call: Call) -> Path:
        """Return its path. Read it once: a temporary output gets a new name each time."""
        path = call.algorithm.parameterAsOutputLayer(*self._where(call))
        style_on_completion(call.context, path)
        return Path(path)


class RasterOutput(_LayerOutput):
    """A GeoTIFF to write."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterRasterDestination(self.name, self.label)


@dataclass(frozen=True, kw_only=True)
class VectorOutput(_LayerOutput):
    """A GeoPackage to write."""

    kind: QgsProcessing.SourceType

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterVectorDestination(self.name, self.label, self.kind)
