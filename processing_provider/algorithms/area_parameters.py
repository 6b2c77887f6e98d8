"""The area of interest, as a map extent or a polygon layer."""

import json

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterExtent,
)

import tomosar_plugin as ts

from ..parameters import Call, Features, Parameter, crs_text
from ..translation import tr


class _Area(Parameter):
    def _crs(self, crs: QgsCoordinateReferenceSystem) -> str:
        if not crs.isValid():
            raise self.refusal(
                tr("it has no CRS. Assign one, or end an extent with one such as [EPSG:4326].")
            )
        return crs_text(crs)


class _Extent(_Area):
    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterExtent(self.name, self.label, optional=True)

    def read(self, call: Call) -> ts.Area | None:
        """Return the rectangle, or None if it is left out."""
        if self._left_out(call):
            return None
        box = call.algorithm.parameterAsExtent(*self._where(call))
        if box.isEmpty():
            raise self.refusal(tr("it is empty. Give xmin,xmax,ymin,ymax [EPSG:code], or leave it out."))
        crs = self._crs(call.algorithm.parameterAsExtentCrs(*self._where(call)))
        return ts.Area.from_extent(box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum(), crs)


class _Polygons(_Area, Features):
    def read(self, call: Call) -> ts.Area | None:
        """Return the features, or the selected ones, with curves straightened. None if it is left out."""
        if self._left_out(call):
            return None
        shapes, crs = self._shapes(call)
        collection = {
            "type": "GeometryCollection",
            "geometries": [json.loads(each.asJson()) for each in shapes],
        }
        return ts.Area.from_geometry(collection, self._crs(crs))


EXTENT = _Extent(
    "EXTENT",
    tr("Area of interest: extent"),
    tr("Work only on what stands in this rectangle, for example to try one block before the whole city."),
)
POLYGONS = _Polygons(
    "AREA",
    tr("Area of interest: polygons"),
    tr("Work only on what stands in these polygons. Give either this or an extent."),
    kind=QgsProcessing.SourceType.TypeVectorPolygon,
    optional=True,
    advanced=True,
)
AREA_PARAMETERS = (EXTENT, POLYGONS)


def read_area(call: Call) -> ts.Area | None:
    """Return the area that the user gave, if any."""
    extent, polygons = EXTENT.read(call), POLYGONS.read(call)
    if extent and polygons:
        raise POLYGONS.refusal(tr("an extent is given too. Give only one of the two."))
    return extent or polygons
