"""The ``calibrate`` tool."""

from collections.abc import Sequence
from typing import Any, ClassVar

from qgis.core import QgsProcessingOutputNumber

import tomosar_plugin as ts

from ..parameters import Call, Number, Parameter, RasterOutput
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .calibration_parameters import (
    EXCLUDE_DATES,
    REFERENCE_HEIGHT,
    REFERENCE_POINT,
    read_excluded_dates,
    read_reference_point,
)
from .search_parameters import SEARCH_PARAMETERS, SearchRequest
from .shared_parameters import MEMORY, STACK_INPUT, THREADS
from .tool import Results, Tool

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
    """Removes each date's phase offset and smooth screen."""

    tool_id = "calibrate"
    title = tr("Calibrate phase")
    group_id = "stacks"
    keywords = tr("atmosphere,aps,phase screen")
    about = (
        tr("Estimates each date's phase offset and smooth atmospheric screen from stable pixels."),
        tr(
            "Run it between importing and inverting, unless the stack is calibrated already. Give the "
            "search ranges that you will invert with: they keep height and motion out of the screen."
        ),
    )
    further_outputs: ClassVar[Results] = {
        "COHERENCE_BEFORE": (QgsProcessingOutputNumber, tr("Median coherence of the stable points, before")),
        "COHERENCE_AFTER": (QgsProcessingOutputNumber, tr("Median coherence of the stable points, after")),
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
            THREADS,
            MEMORY,
            OUTPUT,
        ]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the calibrated stack layer."""
        source, request, output = STACK_INPUT.read(call), SearchRequest.read(call), OUTPUT.read(call)
        settings = call.read({"smoothing_m": SMOOTHING, "threads": THREADS, "memory_mb": MEMORY})
        settings["exclude_dates"] = read_excluded_dates(call)
        settings |= {"reference_point": read_reference_point(call), "area": read_area(call)}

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
