"""The ``nonlocalcs`` tool."""

from typing import ClassVar

from ..translation import tr
from .sl1mmer import Sl1mmer


class NonLocalCs(Sl1mmer):
    """Inversion of non-locally averaged interferograms."""

    tool_id = "nonlocalcs"
    method = "non-local-cs"
    switches: ClassVar = {}
    title = tr("Invert with non-local CS")
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel with non-local compressive "
        "sensing, which is made for small stacks. It averages the interferograms of nearby pixels that look "
        "alike, and inverts the average by SL1MMER. It needs no footprints."
    )
