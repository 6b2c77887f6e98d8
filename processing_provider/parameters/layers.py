"""Raster and vector layers, to read and to write."""

from dataclasses import dataclass
from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsFileUtils,
    QgsGeometry,
    QgsProcessing,
    QgsProcessingFeatureSource,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorDestination,
    QgsProcessingUtils,
    QgsRasterLayer,
    QgsVectorFileWriter,
)

from ..loading import style_on_completion
from ..translation import tr
from .base import Call, Parameter

_LONGEST_NAME = 60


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

    def read(self, call: Call) -> Path:
        """Return a copy of them, with the CRS, the edits and the selection that they have in QGIS."""
        source, transforms = self._source(call), call.context.transformContext()
        if not source.sourceCrs().isValid():
            raise self.refusal(tr("{name} has no CRS. Assign it its own.").format(name=source.sourceName()))
        name = QgsFileUtils.stringToSafeFilename(source.sourceName())[:_LONGEST_NAME]
        path = QgsProcessingUtils.generateTempFilename(f"{name or self.name}.gpkg")
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.layerName, options.layerOptions = "GPKG", "features", _own_columns(source)
        writer = QgsVectorFileWriter.create(
            path, source.fields(), source.wkbType(), source.sourceCrs(), transforms, options
        )
        features = source.getFeatures(QgsFeatureRequest(), source.Flag.FlagSkipGeometryValidityChecks)
        if not all(map(writer.addFeature, features)) or writer.errorMessage():
            raise self.refusal(tr("it cannot be copied: {why}").format(why=writer.errorMessage()))
        return Path(path)


def _own_columns(source: QgsProcessingFeatureSource) -> list[str]:
    """Rename the GeoPackage's own columns where fields have their names. A merged layer repeats its fid."""
    fields = source.fields()
    key = fields.lookupField("fid")
    values = source.uniqueValues(key) if key >= 0 else set()
    is_key = len(values) == source.featureCount() and all(
        isinstance(each, int) and each > 0 for each in values
    )
    options = ["FID=sar_fid"] if key >= 0 and not is_key else []
    return options + ["GEOMETRY_NAME=sar_geom"] * (fields.lookupField("geom") >= 0)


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
