"""The ``simulatestack`` tool."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import tomosar_plugin as ts

from ..parameters import Call, Choice, Number, Parameter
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
SETTINGS = {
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
    "seed": Number(
        "SEED",
        tr("Random seed"),
        tr("Chooses the buildings or trees, dates, baselines and noise. The same seed gives the same stack."),
        default=0,
        minimum=0,
        decimals=0,
        advanced=True,
    ),
    "threads": THREADS,
    "memory_mb": MEMORY,
}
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
        return [SCENE, *SETTINGS.values(), OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the images, their truth and the stack layer."""
        settings, output = call.read({"scene": SCENE, **SETTINGS}), OUTPUT.read(call)
        run_on_thread(
            lambda feedback: ts.simulate_stack(output, feedback=feedback, **settings), call.feedback
        )
        return {OUTPUT.name: str(output)}
