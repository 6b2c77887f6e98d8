"""The ``waveletcs`` tool."""

from typing import ClassVar

from ..parameters import Number
from ..translation import tr
from .forest_profiles import ForestProfiles
from .shared_parameters import Options


class WaveletCs(ForestProfiles):
    """Profiles that are sparse in a wavelet basis."""

    tool_id = "waveletcs"
    method = "wavelet-cs"
    title = tr("Forest profiles with wavelet compressed sensing")
    summary = tr(
        "Estimates how the echo of a forest is spread over height, as the profile of few wavelets that "
        "fits the data. It is sharp and has low side lobes, and is the slowest of the forest methods."
    )
    needs = ("PyWavelets",)
    options: ClassVar[Options] = {
        "regularisation": Number(
            "REGULARISATION",
            tr("Regularisation"),
            tr("The weight of sparsity against the fit. Larger gives simpler profiles."),
            default=0.5,
            minimum=0,
            decimals=4,
            advanced=True,
        ),
        "tolerance": Number(
            "TOLERANCE",
            tr("Tolerance"),
            tr("The share by which the objective may miss its least value. Larger is faster."),
            default=1e-3,
            minimum=0,
            decimals=5,
            advanced=True,
        ),
    }
