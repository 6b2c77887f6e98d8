"""The ``forestnet`` tool."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..parameters import Call, Parameter
from ..translation import tr
from .forest_profiles import ForestProfiles
from .network_parameters import MODEL, TRAINING_PARAMETERS, read_training

FOREST_MODEL = replace(
    MODEL,
    help=tr("A file from Train forest network. If not set, a model is trained and kept for later runs."),
)


class ForestNet(ForestProfiles):
    """Profiles by a network that is trained on simulated forests."""

    tool_id = "forestnet"
    title = tr("Forest network")
    method = "forest-net"
    summary = tr(
        "Estimates each vertical profile with a small neural network, which first trains for some seconds on "
        "forests simulated with the stack's baselines. It is sharp and fast, but it finds only ground and "
        "canopy within the ranges of the chosen forest type."
    )

    def method_parameters(self) -> Sequence[Parameter]:
        """Return the model, and how to train one."""
        return [FOREST_MODEL, *TRAINING_PARAMETERS]

    def read_method(self, call: Call) -> dict[str, Any]:
        """Return the model, and how to train one."""
        return {"model": FOREST_MODEL.read(call), "options": read_training(call)}
