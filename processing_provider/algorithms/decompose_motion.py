"""The ``decomposemotion`` tool."""

from collections.abc import Sequence
from typing import Any

import tomosar_plugin as ts

from ..loading import load_on_completion
from ..parameters import Call, CloudInputs, Number, Parameter, RasterOutput
from ..translation import tr
from ..worker import run_on_thread
from .calibrate import MapPoint
from .tool import MOTION_WORDS, Tool

CLOUDS = CloudInputs(
    "INPUT", tr("Point clouds"), tr("An ascending and a descending cloud with velocities, or more, unmerged.")
)
REFERENCE = MapPoint(
    "REFERENCE",
    tr("Place that is still"),
    tr("It is called zero in every cloud. If left out, each cloud keeps its own zero."),
)
SETTINGS: dict[str, Parameter] = {
    "reference_radius_m": Number(
        "REFERENCE_RADIUS",
        tr("Radius of that place (m)"),
        tr("The points within it are averaged."),
        default=50,
        minimum=1,
        maximum=500,
        advanced=True,
    ),
    "cell_size_m": Number(
        "CELL_SIZE",
        tr("Cell size (m)"),
        tr("If left out, a round size that holds a dozen points of each cloud."),
        optional=True,
        minimum=0,
    ),
}
OUTPUT = RasterOutput(
    "OUTPUT",
    tr("Upward velocity"),
    tr("The bands up, east, up_std and east_std in mm/yr. The last three also get styled files beside it."),
)
_BESIDE = {
    "up_std": tr("Error of upward velocity"),
    "east_std": tr("Error of eastward velocity"),
    "east": tr("Eastward velocity"),
}


class DecomposeMotion(Tool):
    """Splits motion along lines of sight into up and east."""

    tool_id = "decomposemotion"
    title = tr("Up and east motion")
    group_id = "city"
    keywords = tr("city,ascending,descending,vertical,horizontal,decompose,ortho,egms") + f",{MOTION_WORDS}"
    about = (
        tr("Turns ascending and descending clouds into maps of up and east velocity, with errors."),
        tr("Northward motion, which these orbits hardly see, is taken to be zero."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUDS, REFERENCE, *SETTINGS.values(), OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the rasters."""
        clouds, output, settings = CLOUDS.read(call), OUTPUT.read(call), call.read(SETTINGS)
        place = REFERENCE.read(call)
        settings["reference"] = place and ts.ReferencePoint(*place)
        written = run_on_thread(
            lambda feedback: ts.decompose_motion(clouds, output, feedback=feedback, **settings), call.feedback
        )
        if call.context.willLoadLayerOnCompletion(str(output)):
            from tomosar_plugin.workflows.products.decompose_motion import band_path

            for band, title in _BESIDE.items():
                load_on_completion(call.context, str(band_path(written, band)), title, visible=False)
        return {OUTPUT.name: str(output)}
