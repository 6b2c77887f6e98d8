"""The ``calibrate`` tool."""

import math
import re
from collections.abc import Sequence
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterPoint,
)

import tomosar_plugin as ts

from ..parameters import Call, Number, OptionalText, Parameter, RasterOutput, crs_text
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .search_parameters import SEARCH_PARAMETERS, SearchRequest
from .shared_parameters import LEVEL_GAINS, MEMORY, STACK_INPUT, THREADS
from .tool import Results, Tool


class MapPoint(Parameter):
    """A place on the map, which may be left out."""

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


REFERENCE_POINT = MapPoint(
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
SMOOTHING = Number(
    "SMOOTHING",
    tr("Smoothing distance (m)"),
    tr(
        "The ground distance over which the phase screen is smoothed. Shorter follows the atmosphere more "
        "closely, but takes more real motion with it. Drawn from the stack if not set."
    ),
    optional=True,
    minimum=0,
    decimals=0,
    advanced=True,
)
OUTPUT = RasterOutput(
    "OUTPUT",
    tr("Calibrated stack layer"),
    tr("A stack layer that also holds each date's phase screen. Your images are not changed or copied."),
)


class Calibrate(Tool):
    """Removes each date's phase offset and atmospheric phase screen."""

    tool_id = "calibrate"
    title = tr("Calibrate phase")
    group_id = "stacks"
    keywords = tr("atmosphere,aps,phase screen,ps,persistent scatterer")
    about = (
        tr(
            "Estimates each date's phase offset and atmospheric phase screen (APS) from persistent "
            "scatterers (PS): the pixels whose echo stays steady over time."
        ),
        tr(
            "Run it between importing and inverting, unless the stack is calibrated already. Give the "
            "search ranges that you will invert with: they keep height and motion out of the screen."
        ),
    )
    further_outputs: ClassVar[Results] = {
        "COHERENCE_BEFORE": (QgsProcessingOutputNumber, tr("Median temporal coherence of the PS, before")),
        "COHERENCE_AFTER": (QgsProcessingOutputNumber, tr("Median temporal coherence of the PS, after")),
    }

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [
            STACK_INPUT,
            *SEARCH_PARAMETERS,
            REFERENCE_POINT,
            REFERENCE_HEIGHT,
            EXCLUDE_DATES,
            *AREA_PARAMETERS,
            SMOOTHING,
            LEVEL_GAINS,
            THREADS,
            MEMORY,
            OUTPUT,
        ]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the calibrated stack layer."""
        source, request, output = STACK_INPUT.read(call), SearchRequest.read(call), OUTPUT.read(call)
        settings = call.read(
            {"smoothing_m": SMOOTHING, "level_gains": LEVEL_GAINS, "threads": THREADS, "memory_mb": MEMORY}
        )
        settings["exclude_dates"] = _excluded_dates(call)
        settings |= {"reference_point": _reference_point(call), "area": read_area(call)}

        def work(feedback: ts.Feedback) -> ts.Stack:
            stack = ts.open_stack(source, feedback=feedback)
            search = request.search(stack, feedback)
            return ts.calibrate(stack, search, output, feedback=feedback, **settings)

        screen = run_on_thread(work, call.feedback).screen
        return {
            OUTPUT.name: str(output),
            "COHERENCE_BEFORE": screen and screen.coherence_before,
            "COHERENCE_AFTER": screen and screen.coherence_after,
        }


def _excluded_dates(call: Call) -> list[str]:
    """Return each date's text."""
    return re.findall(r"[^,;\s]+", EXCLUDE_DATES.read(call) or "")


def _reference_point(call: Call) -> ts.ReferencePoint | None:
    """Return the reference point that the user gave, if any."""
    place, height_m = REFERENCE_POINT.read(call), REFERENCE_HEIGHT.read(call)
    if place is None and height_m is not None:
        raise REFERENCE_HEIGHT.refusal(
            tr("it is set, but there is no reference point. Pick one, or clear it.")
        )
    return place and ts.ReferencePoint(*place, height_m=height_m or 0.0)
