"""The ``trainforestnetwork`` tool."""

from collections.abc import Sequence
from typing import Any, ClassVar

import tomosar_plugin as ts

from ..parameters import Call, Number, Parameter
from ..translation import tr
from ..worker import run_on_thread
from .network_parameters import (
    MODEL_OUTPUT,
    TRAINING_OUTPUTS,
    TRAINING_PARAMETERS,
    read_training,
    training_results,
)
from .search_parameters import FOREST_HEIGHTS
from .shared_parameters import STACK_INPUT
from .tool import Results, Tool

LOOKS = Number(
    "LOOKS",
    tr("Looks"),
    tr("How many pixels the averaging window will hold."),
    default=100,
    minimum=1,
    decimals=0,
)


class TrainForestNetwork(Tool):
    """Makes a model for the forest network."""

    tool_id = "trainforestnetwork"
    title = tr("Train forest network")
    group_id = "forest"
    keywords = tr("deep learning,neural network,model,forest,encoder-decoder,loss curve")
    about = (
        tr("Trains the forest network on forests simulated with the stack's own baselines."),
        tr("Forest network trains by itself when given no model. Use this to keep one, with its loss curve."),
        tr("The model serves these baselines, and any heights within the range set here."),
    )
    needs = ("matplotlib",)
    further_outputs: ClassVar[Results] = TRAINING_OUTPUTS

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [STACK_INPUT, *FOREST_HEIGHTS, LOOKS, *TRAINING_PARAMETERS, MODEL_OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the model and its loss curve."""
        source, output = STACK_INPUT.read(call), MODEL_OUTPUT.read(call)
        settings = {
            "height_m": tuple(end.read(call) for end in FOREST_HEIGHTS),
            "looks": LOOKS.read(call),
            "options": read_training(call),
        }
        result = run_on_thread(
            lambda feedback: ts.train_forest_network(source, output, feedback=feedback, **settings),
            call.feedback,
        )
        return training_results(output, result)
