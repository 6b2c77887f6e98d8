"""The ``svdwiener`` tool."""

from typing import ClassVar

from ..parameters import Number
from ..translation import tr
from .inversion import Inversion
from .shared_parameters import Options


class SvdWiener(Inversion):
    """Inversion by a regularised pseudo-inverse."""

    tool_id = "svdwiener"
    method = "svd-wiener"
    title = tr("Invert with SVD-Wiener")
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel, starting from the linear "
        "SVD-Wiener profile. That profile does not separate scatterers within one resolution cell; the "
        "fit that follows it, by non-linear least squares, does."
    )
    options: ClassVar[Options] = {
        "regularisation": Number(
            "REGULARISATION",
            tr("Regularisation factor"),
            tr("Multiplies the noise-to-signal ratio of the filter; larger gives smoother profiles."),
            default=1.0,
            minimum=0,
            decimals=3,
            advanced=True,
        ),
    }
