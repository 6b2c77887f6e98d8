"""The span of heights within which a set of tracks can place a layer."""

import numpy as np

from tomosar_plugin.geometry.ambiguity import first_repeat
from tomosar_plugin.model.arrays import Floats
from tomosar_plugin.model.feedback import Feedback

_PATTERNS = 32


def ambiguity_height_m(kz_samples: Floats) -> float:
    """Return the least ambiguity height of (points, images) wavenumbers.

    It is 2 pi over the mean spacing of kz. Where tracks repeat or bunch, a layer has a ghost of nearly
    its own power sooner than that, and the distance to that ghost counts.
    """
    ranked = kz_samples[np.argsort(np.ptp(kz_samples, axis=1))]
    chosen = np.unique(np.linspace(0, len(ranked) - 1, _PATTERNS).astype(int))
    return min(first_repeat(kz) for kz in ranked[chosen])


def warn_of_ambiguity(kz_samples: Floats, heights_m: Floats, feedback: Feedback) -> None:
    """Warn if the heights span more than the ambiguity height anywhere in the scene."""
    ambiguity_m = ambiguity_height_m(kz_samples)
    if np.ptp(heights_m) > ambiguity_m:
        feedback.warn(
            f"The heights from {heights_m[0]:g} to {heights_m[-1]:g} m span more than the ambiguity height, "
            f"which is as low as {ambiguity_m:.1f} m. The ground and the canopy will show again that far "
            "above or below their true place. Make the range shorter than this."
        )
