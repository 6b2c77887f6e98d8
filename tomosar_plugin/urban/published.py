"""A solver as its paper runs it: its own candidates, and the Bayesian information criterion (BIC)."""

from collections.abc import Sequence

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.signal.least_squares import Fit
from tomosar_plugin.urban.detector import GlrtDetector, Pixels
from tomosar_plugin.urban.glrt import Misfits, Scores, at_order


class BicDetector(GlrtDetector):
    r"""Takes the number of scatterers that minimises BIC, as SL1MMER :cite:p:`sl1mmer` does.

    .. math:: \hat K = \arg\min_K \frac{\lVert g - R \hat x_K \rVert^2}{\sigma^2} + \frac{3 + m}{2} K \ln N

    for :math:`N` dates and :math:`m` motion terms. The noise power :math:`\sigma^2` is the user's, or else
    what the GLRT detector estimates. BIC holds no stated false-alarm rate.
    """

    def choose(
        self, pixels: Pixels, fits: Sequence[Fit], scores: Scores, grade: Integers, log_scale: Floats
    ) -> Integers:
        """Return each pixel's number of scatterers."""
        misfits = Misfits.of(fits, self.space, pixels.lacking)
        noise_power = at_order(scores.noise_power, self.pilot.count(scores, grade))
        penalty = (1 + self.space.axes / 2) * np.log(misfits.freedom[0])
        criterion = misfits.total / noise_power + np.arange(len(fits) + 1)[:, None] * penalty
        return np.asarray(np.where(np.isfinite(criterion), criterion, np.inf).argmin(axis=0))
