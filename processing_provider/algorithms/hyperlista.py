"""The ``hyperlista`` tool, and the options that it shares with its blockwise form."""

from typing import ClassVar

from ..parameters import Number
from ..translation import tr
from .inversion import Inversion
from .shared_parameters import Options

LAYERS = Number(
    "LAYERS",
    tr("Layers"),
    tr("The number of iterations. The solver's time grows in step with it."),
    default=15,
    minimum=1,
    decimals=0,
    advanced=True,
)


def tuned(name: str, label: str, meaning: str) -> Number:
    """Return a hyperparameter that is tuned unless the user sets it."""
    return Number(
        name,
        label,
        f"{meaning} {tr('Tuned if not set.')}",
        optional=True,
        minimum=0,
        decimals=6,
        advanced=True,
    )


class HyperLista(Inversion):
    """Inversion by HyperLISTA with one threshold for the whole profile."""

    tool_id = "hyperlista"
    method = "hyperlista"
    title = tr("Invert with HyperLISTA")
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel with HyperLISTA, the forerunner "
        "of HyperLISTA-ABT, which has one threshold for the whole profile. Its three settings are tuned on "
        "data simulated for your stack, once per geometry."
    )
    options: ClassVar[Options] = {
        "threshold": tuned("THRESHOLD", tr("Threshold factor c1"), tr("Larger gives sparser profiles.")),
        "momentum": tuned("MOMENTUM", tr("Momentum factor c2"), tr("Scales the momentum.")),
        "support": tuned("SUPPORT", tr("Support factor c3"), tr("Larger spares more atoms the threshold.")),
        "layers": LAYERS,
    }
