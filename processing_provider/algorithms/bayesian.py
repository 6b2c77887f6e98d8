"""The ``bayesian`` tool."""

from typing import ClassVar

from ..translation import tr
from .inversion import NEIGHBOURS, Inversion


class Bayesian(Inversion):
    """Inversion by evidence ratios and posterior means."""

    tool_id = "bayesian"
    method = "bayesian"
    switches: ClassVar = {"neighbours": NEIGHBOURS}
    title = tr("Invert with Bayesian detector")  # The toolbox sorts by title, and this must come first.
    summary = tr(
        "Finds the height and motion of up to three scatterers in each pixel by averaging over all that fit "
        "the data. At the same false-alarm rate it separates closer and fainter pairs than the other methods "
        "and has no settings of its own. Start with this method."
    )
