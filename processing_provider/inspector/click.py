"""What the map holds at a click, as plain values that another thread may have."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsGeometry,
    QgsMapLayer,
    QgsPointCloudLayer,
    QgsPointXY,
    QgsProject,
    QgsRasterLayer,
    QgsRectangle,
)

from ..loading import cloud_file

_REACH_PIXELS, _UNDER_PIXELS = 8, 3
"""How far on the screen a point may be from the click, and how far to count as right under it."""
_MOST_POINTS = 5000


@dataclass(frozen=True)
class Click:
    """A place, with the files on the map.

    Attributes:
        longitude: Degrees east on WGS 84.
        latitude: Degrees north.
        rasters: The layers' names by file, of those that may be stack layers, the preferred one first.
        clouds: The clouds' files.
        height_m: Above the reference surface, if a point of a cloud was hit. So too the next two.
        pixel: That point's row and column.
        cloud: Its file, if that is there.
    """

    longitude: float
    latitude: float
    rasters: Mapping[Path, str]
    clouds: tuple[Path, ...]
    height_m: float | None = None
    pixel: tuple[int, int] | None = None
    cloud: Path | None = None


def read_click(
    canvas: Any, point: QgsPointXY, active: QgsMapLayer | None, stack: QgsMapLayer | None
) -> Click:
    """Return what is at a point of the map. A `stack` that the user chose is the only one offered."""
    layers = [active, *QgsProject.instance().layerTreeRoot().layerOrder()]
    rasters = {
        Path(layer.source()): layer.name()
        for layer in ([stack] if stack else layers)
        if isinstance(layer, QgsRasterLayer) and layer.source().lower().endswith((".tif", ".tiff"))
    }
    clouds = tuple(filter(None, (_file(layer) for layer in layers if _is_ours(layer))))
    settings = canvas.mapSettings()
    for layer in filter(_is_ours, canvas.layers()):
        if hit := _point_at(layer, point, settings):
            place = _degrees(QgsPointXY(hit["X"], hit["Y"]), layer.crs())
            pixel = int(hit["row"]), int(hit["column"])
            return Click(*place, rasters, clouds, float(hit["height_above_ref"]), pixel, _file(layer))
    return Click(*_degrees(point, settings.destinationCrs()), rasters, clouds)


def _is_ours(layer: QgsMapLayer | None) -> bool:
    if not (isinstance(layer, QgsPointCloudLayer) and layer.isValid()):
        return False
    return {"row", "column", "height_above_ref"} <= {each.name() for each in layer.attributes().attributes()}


def _file(layer: QgsMapLayer) -> Path | None:
    cloud = cloud_file(layer.source())
    return cloud if cloud.suffix.lower() in (".las", ".laz") and cloud.is_file() else None


def _point_at(layer: QgsPointCloudLayer, point: QgsPointXY, settings: Any) -> dict[str, Any] | None:
    """Return the highest point right under the click, as that is the one seen, or else the nearest."""
    reach = QgsRectangle(point, point).buffered(_REACH_PIXELS * settings.mapUnitsPerPixel())
    box = settings.mapToLayerCoordinates(layer, reach)
    middle, step = box.center(), box.width() / (2 * _REACH_PIXELS)
    hits = layer.dataProvider().identify(step / 2, QgsGeometry.fromRect(box), pointsLimit=_MOST_POINTS)

    def rank(hit: dict[str, Any]) -> tuple[float, float]:
        return max(math.hypot(hit["X"] - middle.x(), hit["Y"] - middle.y()), _UNDER_PIXELS * step), -hit["Z"]

    return min(hits, key=rank, default=None)


def _degrees(point: QgsPointXY, crs: QgsCoordinateReferenceSystem) -> tuple[float, float]:
    wgs84 = QgsCoordinateReferenceSystem("EPSG:4326")
    place = QgsCoordinateTransform(crs, wgs84, QgsProject.instance()).transform(point)
    return place.x(), place.y()
