"""The reference point and the excluded dates."""

import math
import re

from qgis.core import (
    QgsProcessingParameterDefinition,
    QgsProcessingParameterPoint,
)

import tomosar_plugin as ts

from ..parameters import Call, Number, OptionalText, Parameter, crs_text
from ..translation import tr


class _Point(Parameter):
    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterPoint(self.name, self.label, optional=True)

    def read(self, call: Call) -> tuple[float, float, str] | None:
        """Return x, y and their CRS, or None if it is left out."""
        if self._left_out(call):
            return None
        point = call.algorithm.parameterAsPoint(*self._where(call))
        crs = call.algorithm.parameterAsPointCrs(*self._where(call))
        if point.isEmpty() or not math.isfinite(point.x()) or not crs.isValid():
            raise self.refusal(tr("it is no point with a CRS. Pick it on the map, or give x,y [EPSG:code]."))
        return point.x(), point.y(), crs_text(crs)


REFERENCE_POINT = _Point(
    "REFERENCE_POINT",
    tr("Reference point"),
    tr(
        "A place that does not move, best on paved ground away from tall buildings. If not set, the ground "
        "is tied to the DEM, and its most common motion is called zero."
    ),
)
REFERENCE_HEIGHT = Number(
    "REFERENCE_HEIGHT",
    tr("Reference point's height above the terrain (m)"),
    tr("For a reference point on a roof. If not set, it lies on the terrain."),
    optional=True,
    advanced=True,
)
EXCLUDE_DATES = OptionalText(
    "EXCLUDE_DATES",
    tr("Dates to exclude"),
    tr("Images to leave out of the new stack layer, such as 2016-06-14, 2016-07-08."),
)


def read_excluded_dates(call: Call) -> list[str]:
    """Return each date's text."""
    return re.findall(r"[^,;\s]+", EXCLUDE_DATES.read(call) or "")


def read_reference_point(call: Call) -> ts.ReferencePoint | None:
    """Return the reference point that the user gave, if any."""
    place, height_m = REFERENCE_POINT.read(call), REFERENCE_HEIGHT.read(call)
    if place is None and height_m is not None:
        raise REFERENCE_HEIGHT.refusal(
            tr("it is set, but there is no reference point. Pick one, or clear it.")
        )
    return place and ts.ReferencePoint(*place, height_m=height_m or 0.0)
