"""The ``trainnetwork`` tool."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import tomosar_plugin as ts

from ..parameters import Call, Choice, Number, Parameter
from ..translation import tr
from ..worker import run_on_thread
from .network_parameters import MODEL_OUTPUT, SEED, STEPS, TRAINING_OUTPUTS, training_results
from .networks import NETWORK_TOOLS
from .search_parameters import HEIGHT_PARAMETERS, SearchRequest
from .shared_parameters import STACK_INPUT
from .tool import Results, Tool

if TYPE_CHECKING:
    from tomosar_plugin.workflows.training_outputs import TrainingResult

SETTINGS: dict[str, Parameter] = {
    "method": Choice(
        "NETWORK",
        tr("Network"),
        tr("The model serves only the tool of the same name."),
        options={tool.network: tool.method for tool in NETWORK_TOOLS},
    ),
    "layers": Number(
        "LAYERS",
        tr("Layers"),
        tr("The network's depth. If not set, the usual one for that network."),
        optional=True,
        minimum=1,
        maximum=30,
        decimals=0,
        advanced=True,
    ),
    "steps": STEPS,
    "seed": SEED,
}


class TrainNetwork(Tool):
    """Makes a model for one of the urban networks."""

    tool_id = "trainnetwork"
    title = tr("Train network")
    group_id = "urban"
    keywords = tr("deep learning,neural network,model,loss curve") + "".join(
        f",{tool.method}" for tool in NETWORK_TOOLS
    )
    about = (
        tr("Trains an urban network on pixels simulated from the stack's own baselines."),
        tr("Each trains by itself when given no model. Use this to keep a model or to see its loss curve."),
        tr("The model serves these baselines, and any height range that is no longer than the one set here."),
    )
    needs = ("matplotlib",)
    further_outputs: ClassVar[Results] = TRAINING_OUTPUTS

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [STACK_INPUT, *HEIGHT_PARAMETERS, *SETTINGS.values(), MODEL_OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the model and its loss curve."""
        source, request, output = (
            STACK_INPUT.read(call),
            SearchRequest.read_heights(call),
            MODEL_OUTPUT.read(call),
        )
        settings = call.read(SETTINGS)

        def work(feedback: ts.Feedback) -> "TrainingResult":
            stack = ts.open_stack(source, feedback=feedback)
            return ts.train_network(
                stack, request.search(stack, feedback), output, feedback=feedback, **settings
            )

        result = run_on_thread(work, call.feedback)
        return training_results(output, result)
