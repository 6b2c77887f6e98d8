"""What the urban inversions share. A method's own file holds only its name, help and options."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from qgis.core import QgsProcessingOutputHtml, QgsProcessingOutputNumber, QgsProcessingOutputRasterLayer

import tomosar_plugin as ts
from tomosar_plugin.records.search import FALSE_ALARM_SPAN

from ..loading import load_cloud_on_completion, load_on_completion
from ..parameters import Call, CloudOutput, Number, Parameter, Switch
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .search_parameters import SEARCH_PARAMETERS, SearchRequest
from .shared_parameters import (
    CELL_SIZE,
    CRS,
    LEVEL_GAINS,
    LOAD_RESULTS,
    RESOURCES,
    STACK_INPUT,
    VERTICAL_DATUM,
    Options,
    group_by_stack,
)
from .tool import MOTION_WORDS, Results, Tool

if TYPE_CHECKING:
    from tomosar_plugin.workflows.inversion.inversion_outputs import InversionResult

DETECTION: Options = {
    "max_scatterers": Number(
        "MAX_SCATTERERS",
        tr("Most scatterers per pixel"),
        tr("1 to 3. Take 1 where the baselines are too short to separate layover, as with Sentinel-1."),
        default=ts.Detection.max_scatterers,
        minimum=1,
        maximum=3,
        decimals=0,
    ),
    "false_alarm": Number(
        "FALSE_ALARM",
        tr("False-alarm rate"),
        tr(
            "The chance, up to 0.5, that a pixel gets more scatterers than it has. Higher finds fainter "
            "ones. The thresholds hold it whatever the noise: a constant false-alarm rate (CFAR)."
        ),
        default=ts.Detection.false_alarm,
        minimum=FALSE_ALARM_SPAN[0],
        maximum=FALSE_ALARM_SPAN[1],
        decimals=6,
    ),
    "noise_power": Number(
        "NOISE_POWER",
        tr("Noise power"),
        tr("The mean squared magnitude of the noise in one image. Estimated from the data if not set."),
        optional=True,
        minimum=0,
        decimals=6,
        advanced=True,
    ),
}
NEIGHBOURS = Switch(
    "NEIGHBOURS",
    tr("Use the neighbours"),
    tr(
        "Finds the walls, roofs and streets that adjacent pixels share. It gives more and sharper points, "
        "even from six images, and takes up to thrice as long. Leave it off to invert each pixel alone."
    ),
    default=False,
)
AS_PUBLISHED = Switch(
    "AS_PUBLISHED",
    tr("As published"),
    tr(
        "For comparing methods. It takes only the solver's own candidates, and chooses their number by the "
        "Bayesian information criterion (BIC), not at the false-alarm rate. BIC calls about 7% of single "
        "scatterers double with 25 images, and a fifth to a third with 6. It also finds points in mere noise."
    ),
    default=False,
    advanced=True,
)
SETTINGS = {
    "level_gains": LEVEL_GAINS,
    "crs": CRS,
    "vertical_datum": VERTICAL_DATUM,
    "cell_size_m": CELL_SIZE,
    **RESOURCES,
}
OUTPUT = CloudOutput(
    "OUTPUT",
    tr("Point cloud"),
    tr(
        "A .las, .laz or .copc.laz file with a point per scatterer. The maps and a report are written beside "
        "it and take its name."
    ),
)
MAPS = {
    "top_height": tr("Top height"),
    "bottom_height": tr("Bottom-layer height"),
    "velocity": tr("Velocity"),
    "seasonal": tr("Seasonal amplitude"),
    "thermal": tr("Thermal motion"),
    "scatterer_count": tr("Scatterer count"),
    "coherence": tr("Coherence"),
}
"""Titles by the maps' names in the library. In capitals, those are also the names of the results."""


class Inversion(Tool):
    """Turns a stack layer into a point cloud and maps.

    Attributes:
        method: The library's name of the method.
        summary: The first paragraph of the help.
        options: The method's expert settings.
        switches: The choices to use the neighbours and to run as published, where the method has them.
        products: The sentence of the help that says what is written.
    """

    method: ClassVar[str]
    summary: ClassVar[str]
    options: ClassVar[Options] = {}
    switches: ClassVar[dict[str, Switch]] = {"neighbours": NEIGHBOURS, "as_published": AS_PUBLISHED}
    products = tr("It writes a point cloud, and maps of height, motion, scatterer count and coherence.")

    group_id = "urban"
    keywords = tr("point cloud,las,height,building,layover,velocity") + f",{MOTION_WORDS}"
    further_outputs: ClassVar[Results] = {
        **{name.upper(): (QgsProcessingOutputRasterLayer, title) for name, title in MAPS.items()},
        "POINT_COUNT": (QgsProcessingOutputNumber, tr("Number of points")),
        "REPORT": (QgsProcessingOutputHtml, tr("Report")),
    }

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "summary"):
            return
        cls.about = (
            cls.summary,
            tr("The stack must be calibrated: run Calibrate phase first, unless that was done elsewhere."),
            cls.products,
            tr("Narrow search ranges make it faster and more sensitive, but what lies outside is misplaced."),
        )

    def search_parameters(self) -> Sequence[Parameter]:
        """Return the parameters that say what is sought."""
        return SEARCH_PARAMETERS

    def read_method(self, call: Call) -> tuple[SearchRequest, dict[str, Any]]:
        """Return the search, and the method's own arguments of `invert`."""
        return SearchRequest.read(call), {"options": call.read(self.options)}

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        settings = [
            *self.search_parameters(),
            *DETECTION.values(),
            *self.switches.values(),
            *AREA_PARAMETERS,
            *self.options.values(),
        ]
        return [STACK_INPUT, *settings, *SETTINGS.values(), LOAD_RESULTS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the cloud and the maps."""
        source, output = STACK_INPUT.read(call), OUTPUT.read(call)
        request, settings = self.read_method(call)
        settings["detection"] = ts.Detection(**call.read(DETECTION))
        settings |= call.read(self.switches)
        settings.update(call.read(SETTINGS), method=self.method, area=read_area(call))

        def work(feedback: ts.Feedback) -> "InversionResult":
            stack = ts.open_stack(source, feedback=feedback)
            return ts.invert(stack, request.search(stack, feedback), output, feedback=feedback, **settings)

        result = run_on_thread(work, call.feedback)
        if LOAD_RESULTS.read(call):
            _load(result, call)
            group_by_stack(call, self.title)
        maps = {name.upper(): str(path) for name, path in result.rasters.items()}
        files = {OUTPUT.name: str(output), **maps, "REPORT": str(result.report)}
        return {**files, "POINT_COUNT": result.point_count}


def _load(result: "InversionResult", call: Call) -> None:
    """Each layer would hide those beneath it, so only the cloud is switched on, or else the top height."""
    context = call.context
    shown = load_cloud_on_completion(context, result.cloud, OUTPUT.label, call.feedback)
    for name, path in result.rasters.items():
        load_on_completion(context, str(path), MAPS[name], name == "top_height" and not shown)
