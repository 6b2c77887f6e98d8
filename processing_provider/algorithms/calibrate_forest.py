"""The ``calibrateforest`` tool."""

from collections.abc import Sequence
from typing import Any

import tomosar_plugin as ts

from ..parameters import Call, Number, Parameter, RasterOutput, Switch
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import RESOURCES, STACK_INPUT
from .tool import Tool

SETTINGS = {
    "window_m": Number(
        "WINDOW",
        tr("Window (m)"),
        tr(
            "The side of the square of ground that gives one estimate. Smaller follows the phase errors and "
            "the terrain more closely, and is noisier. If not set, it holds about 100 pixels."
        ),
        optional=True,
        minimum=0,
        decimals=1,
    ),
    "always": Switch(
        "ALWAYS",
        tr("Calibrate in any case"),
        tr(
            "If off, a stack that looks calibrated is left as it is, which keeps the ground's own height. "
            "Turn it on to put the ground at zero, as when the DEM follows the canopy."
        ),
        default=False,
    ),
}
OUTPUT = RasterOutput(
    "OUTPUT",
    tr("Calibrated stack layer"),
    tr("A stack layer that also holds each track's phase screen. Your images are not changed or copied."),
)


class CalibrateForest(Tool):
    """Removes each track's phase screen over a forest."""

    tool_id = "calibrateforest"
    title = tr("Calibrate forest")
    group_id = "stacks"
    keywords = tr("phase screen,ground phase,skp,entropy,polarimetry,biomass,airborne")
    about = (
        tr(
            "Estimates each track's phase screen over a forest: from the phase of the ground if the stack "
            "has several polarisations, and by least entropy if it has one."
        ),
        tr(
            "The ground then lies at height zero, so its own height is lost. Windows where calibration fails "
            "are masked. Next, run Capon or another forest tool on the new layer."
        ),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [STACK_INPUT, *SETTINGS.values(), *RESOURCES.values(), OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the calibrated stack layer."""
        source, output, settings = STACK_INPUT.read(call), OUTPUT.read(call), call.read(SETTINGS | RESOURCES)

        def work(feedback: ts.Feedback) -> None:
            ts.calibrate_forest(source, output, feedback=feedback, **settings)

        run_on_thread(work, call.feedback)
        return {OUTPUT.name: str(output)}
