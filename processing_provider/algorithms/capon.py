"""The ``capon`` tool."""

from typing import ClassVar

from ..parameters import Number
from ..translation import tr
from .forest_profiles import ForestProfiles
from .shared_parameters import Options


class Capon(ForestProfiles):
    """Profiles by the minimum-variance filter."""

    tool_id = "capon"
    method = "capon"
    title = tr("Forest profiles with Capon")
    summary = tr(
        "Estimates how the echo of a forest is spread over height. Capon is sharper than beamforming, and "
        "the usual choice for heights. It needs more looks, and understates the power of thin layers."
    )
    options: ClassVar[Options] = {
        "loading": Number(
            "LOADING",
            tr("Diagonal loading"),
            tr("A share of the mean power. More is steadier with few looks or phase errors, and blurs more."),
            default=0.01,
            minimum=0,
            decimals=4,
            advanced=True,
        ),
    }
