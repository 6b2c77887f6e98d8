"""The ``msl1mmer`` tool."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ..parameters import Call, Parameter
from ..translation import tr
from .building_stats import FOOTPRINTS
from .search_parameters import SearchRequest
from .sl1mmer import Sl1mmer


class MSl1mmer(Sl1mmer):
    """Inversion by joint sparsity along the iso-height lines of walls."""

    tool_id = "msl1mmer"
    method = "m-sl1mmer"
    switches: ClassVar = {}
    title = tr("Invert with M-SL1MMER")
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel with M-SL1MMER, which is made "
        "for small stacks. Building footprints tell which pixels show a wall at one height, and these are "
        "inverted together. Other pixels are inverted by SL1MMER."
    )

    def search_parameters(self) -> Sequence[Parameter]:
        """Return the footprints, and what is sought."""
        return [FOOTPRINTS, *super().search_parameters()]

    def read_method(self, call: Call) -> tuple[SearchRequest, dict[str, Any]]:
        """Return the search, the options and the footprints."""
        request, settings = super().read_method(call)
        return request, {**settings, "footprints": FOOTPRINTS.read(call)}
