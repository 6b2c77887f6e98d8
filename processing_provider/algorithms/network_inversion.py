"""What the inversions by a trained network share."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ..parameters import Call, Parameter
from ..translation import tr
from .inversion import Inversion
from .network_parameters import MODEL
from .search_parameters import HEIGHT_PARAMETERS, SearchRequest
from .tool import MOTION_WORDS, Results


class NetworkInversion(Inversion):
    """An inversion for height alone, with a model.

    Attributes:
        network: Its name in Train network.
    """

    network: ClassVar[str]
    keywords = tr("point cloud,las,height,building,layover,deep learning,neural network") + f",{MOTION_WORDS}"
    products = tr("It writes a point cloud, and maps of height, scatterer count and coherence.")
    further_outputs: ClassVar[Results] = {
        name: result
        for name, result in Inversion.further_outputs.items()
        if name not in ("VELOCITY", "SEASONAL", "THERMAL")
    }

    def search_parameters(self) -> Sequence[Parameter]:
        """Return the heights, and the model."""
        return [*HEIGHT_PARAMETERS, MODEL]

    def read_method(self, call: Call) -> tuple[SearchRequest, dict[str, Any]]:
        """Return the heights, and the model."""
        return SearchRequest.read_heights(call), {"model": MODEL.read(call)}
