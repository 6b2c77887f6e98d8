"""The ``sl1mmer`` tool."""

from typing import ClassVar

from ..parameters import Number
from ..translation import tr
from .inversion import Inversion
from .shared_parameters import Options


class Sl1mmer(Inversion):
    """Inversion by L1 minimisation, model selection and estimation."""

    tool_id = "sl1mmer"
    method = "sl1mmer"
    title = tr("Invert with SL1MMER")
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel with SL1MMER: a converged L1 "
        "solution, then a test of how many are real (a generalised likelihood ratio test, GLRT) and an "
        "unbiased estimate. It is the established reference, and slower than HyperLISTA-ABT."
    )
    options: ClassVar[Options] = {
        "penalty_factor": Number(
            "PENALTY_FACTOR",
            tr("L1 penalty factor"),
            tr("Multiplies the L1 penalty that follows from the noise; larger gives sparser profiles."),
            default=1.0,
            minimum=0,
            decimals=3,
            advanced=True,
        ),
        "tolerance": Number(
            "TOLERANCE",
            tr("Tolerance"),
            tr("The relative duality gap at which the L1 solution counts as converged."),
            default=0.001,
            minimum=0,
            decimals=6,
            advanced=True,
        ),
    }
