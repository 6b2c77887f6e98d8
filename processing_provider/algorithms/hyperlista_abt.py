"""The ``hyperlistaabt`` tool."""

from typing import ClassVar

from ..translation import tr
from .hyperlista import LAYERS, tuned
from .inversion import Inversion
from .shared_parameters import Options


class HyperListaAbt(Inversion):
    """Inversion by HyperLISTA with adaptive blockwise thresholds."""

    tool_id = "hyperlistaabt"
    method = "hyperlista-abt"
    title = tr("Invert with HyperLISTA-ABT")
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel with HyperLISTA-ABT, a fast "
        "sparse solver. It needs no training: its three settings are tuned on data simulated for your "
        "stack, once per geometry."
    )
    options: ClassVar[Options] = {
        "threshold": tuned("THRESHOLD", tr("Threshold factor h1"), tr("Larger gives sparser profiles.")),
        "momentum": tuned("MOMENTUM", tr("Momentum factor h2"), tr("Scales each block's momentum.")),
        "block_decay": tuned(
            "BLOCK_DECAY",
            tr("Block decay h3"),
            tr("The factor, 0 to 1, by which blocks shrink at each layer."),
        ),
        "layers": LAYERS,
    }
