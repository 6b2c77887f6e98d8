"""The ``simulatestack`` tool."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qgis.core import QgsProcessingParameterDefinition, QgsProcessingParameterEnum

import tomosar_plugin as ts
from tomosar_plugin.records.conditions import CITY_IMAGES, typical_conditions

from ..parameters import Call, Choice, Choices, Number, Parameter, Switch
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import MEMORY, STACK_OUTPUT, THREADS
from .tool import Tool

SCENE: Choice[str] = Choice(
    "SCENE",
    tr("Scene"),
    tr("A city seen from orbit in X band, or a forest seen from the air in L band."),
    options={tr("City"): "city", tr("Forest"): "forest"},
)
TYPICAL = {
    tr("Farmland that decorrelates"): "farmland",
    tr("Gain of 2 dB on the last third of the dates"): "gains",
    tr("Subsidence of 60 mm/yr"): "fast subsidence",
    tr("Two years without images"): "gap",
    tr("A half-empty date"): "empty date",
    tr("Atmosphere"): "atmosphere",
    tr("River whose far shore sinks by 5 mm/yr"): "river",
    tr("Seam on the last third of the dates"): "seam",
    tr("A building that settles by 20 mm midway"): "settlement",
    tr("A building that is built midway"): "new building",
    tr("A building that is demolished midway"): "demolition",
    tr("Ground that moves east by 10 mm/yr"): "eastward motion",
}


class _OptionalChoices(Choices):
    """Choices of which none need be made."""

    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterEnum(self.name, self.label, list(self.options), True, optional=True)

    def read(self, call: Call) -> list[str]:
        """Return the chosen names, if any."""
        return [] if self._left_out(call) else super().read(call)


CONDITIONS = _OptionalChoices(
    "CONDITIONS",
    tr("Conditions of real stacks"),
    tr("Faults to give the city, each of a typical size. The river comes with a strong atmosphere."),
    options=list(TYPICAL),
    default=(),
    advanced=True,
)
SETTINGS = {
    "realistic": Switch(
        "REALISTIC",
        tr("Realistic city"),
        tr(
            "Images the city as a radar does: echoes spread over neighbouring pixels, and roofs and ground "
            "are weak and partly decorrelate. Otherwise every scatterer is an ideal point."
        ),
        default=False,
    ),
    "blocks": Number(
        "BLOCKS",
        tr("Blocks along each side"),
        tr("The size of the scene. A block is 60 m wide in the city, and 120 m in the forest."),
        default=6,
        minimum=1,
        decimals=0,
    ),
    "image_count": Number(
        "IMAGE_COUNT",
        tr("Number of images"),
        tr("With fewer, heights are less precise. If not set, 30 of the city or 10 of the forest."),
        optional=True,
        minimum=3,
        decimals=0,
    ),
    "single_pass": Switch(
        "SINGLE_PASS",
        tr("Single-pass images"),
        tr("Nothing in the city moves or decorrelates, as in single-pass pairs. Try it with six images."),
        default=False,
        advanced=True,
    ),
    "baseline_span_m": Number(
        "BASELINE_SPAN",
        tr("Baseline span (m)"),
        tr("How far apart the city's tracks may lie. If not set, 300 m."),
        optional=True,
        minimum=1,
        advanced=True,
    ),
    "seed": Number(
        "SEED",
        tr("Random seed"),
        tr("Chooses the buildings or trees, dates, baselines and noise. The same seed gives the same stack."),
        default=0,
        minimum=0,
        decimals=0,
        advanced=True,
    ),
    "polarimetric": Switch(
        "POLARIMETRIC",
        tr("Forest in three polarisations"),
        tr("Images the forest in HH, HV and VV."),
        default=False,
    ),
    "raw": Switch(
        "RAW",
        tr("Forest from uncalibrated tracks"),
        tr("Gives each track a phase screen, which the forest's calibration must remove."),
        default=False,
    ),
    "threads": THREADS,
    "memory_mb": MEMORY,
}
SLOPES = [
    Number(
        name,
        label,
        tr("If either slope is set, the city's ground is a plane. Otherwise it rolls gently."),
        optional=True,
        advanced=True,
    )
    for name, label in (
        ("SLOPE_EAST", tr("Rise of the ground to the east (degrees)")),
        ("SLOPE_NORTH", tr("Rise of the ground to the north (degrees)")),
    )
]
OUTPUT = replace(STACK_OUTPUT, help=tr("The stack layer. Its images and its truth are written beside it."))


class SimulateStack(Tool):
    """Makes the demo city or the demo forest."""

    tool_id = "simulatestack"
    title = tr("Simulate demo stack")
    group_id = "stacks"
    keywords = tr("demo,example,sample data,city,forest,synthetic")
    about = (
        tr("Makes the stack of a small simulated city or forest, to try the tools without data of your own."),
        tr("The city has layover, subsiding ground and buildings that move with the seasons."),
        tr("Next, run the City model or the Forest model on the new layer."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [SCENE, *SETTINGS.values(), *SLOPES, CONDITIONS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the images, their truth and the stack layer."""
        settings, output = call.read({"scene": SCENE, **SETTINGS}), OUTPUT.read(call)
        if (slopes := [slope.read(call) for slope in SLOPES]) != [None, None]:
            settings["slope_deg"] = tuple(slope or 0.0 for slope in slopes)
        if names := [TYPICAL[label] for label in CONDITIONS.read(call)]:
            images = settings["image_count"] or CITY_IMAGES
            settings["conditions"] = typical_conditions(names, images, settings["blocks"])
        run_on_thread(
            lambda feedback: ts.simulate_stack(output, feedback=feedback, **settings), call.feedback
        )
        return {OUTPUT.name: str(output)}
