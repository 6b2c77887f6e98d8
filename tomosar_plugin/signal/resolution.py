"""What baselines and dates resolve."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.feedback import Feedback

_STEPS_PER_CELL, _MOST_CELLS = 32, 400
_GHOST_POWER = 0.8


def point_response(rates: Floats) -> tuple[Floats, Floats]:
    """Return distances from the scatterer, and the share of its power that shows at each."""
    cells = min(len(np.unique(rates)) - 0.5, _MOST_CELLS)
    shifts = np.arange(0, cells, 1 / _STEPS_PER_CELL) * 2 * np.pi / np.ptp(rates)
    return shifts, np.abs(sum(np.exp(1j * rate * shifts) for rate in rates) / len(rates)) ** 2


def first_repeat(rates: Floats) -> float:
    """Return the distance to its first ghost of nearly its own power.

    Uneven sampling has no true ghost. Then it is 2 pi over the mean spacing, where false peaks set in.
    """
    shifts, power = point_response(rates)
    inner = power[1:-1]
    ghosts = (inner > _GHOST_POWER) & (inner > power[:-2]) & (inner >= power[2:])
    return float(shifts[1:-1][ghosts].min(initial=(len(np.unique(rates)) - 1) * 2 * np.pi / np.ptp(rates)))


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


SNR_DB = (0.0, 6.0, 12.0)
ORDINARY = 1
"""The index in `SNR_DB` of an ordinary scatterer."""

_LEAST_OWN_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Axis:
    """Height, or one motion term. Lengths are in its own unit.

    Attributes:
        name: Its name in `Search`.
        rates: Radians per unit in each image.
        rivals: The rates of the terms that would be estimated with it, (terms, images).
    """

    name: str
    rates: Floats
    rivals: Floats

    @property
    def resolution(self) -> float:
        """The Rayleigh resolution."""
        return float(2 * np.pi / np.ptp(self.rates))

    @property
    def ambiguity(self) -> float:
        """The distance at which a scatterer shows again."""
        return first_repeat(self.rates)

    def response(self) -> tuple[Floats, Floats]:
        """Return distances from a lone scatterer, and the share of its power that shows at each."""
        return point_response(self.rates)

    def sidelobe(self, within: float) -> tuple[float, float] | None:
        """Return the distance and the power of the highest false peak `within` a distance, if any."""
        shifts, power = self.response()
        peaks = 1 + np.flatnonzero((np.diff(np.sign(np.diff(power))) < 0) & (shifts[1:-1] <= within))
        if not len(peaks):
            return None
        highest = peaks[power[peaks].argmax()]
        return float(shifts[highest]), float(power[highest])

    def precision(self, snr_db: float) -> float:
        """Return the Cramér-Rao bound for a lone scatterer, with the other terms known."""
        return float(1 / np.sqrt(2 * len(self.rates) * 10 ** (snr_db / 10) * self.rates.var()))

    @property
    def inflation(self) -> float:
        """The factor by which that bound grows when the rivals are estimated too. It may be infinite."""
        own, others = self.rates - self.rates.mean(), self.rivals - self.rivals.mean(axis=1, keepdims=True)
        left = own - others.T @ np.linalg.lstsq(others.T, own, rcond=None)[0] if len(others) else own
        share = left.var() / own.var()
        return float(share**-0.5) if share > _LEAST_OWN_SHARE else np.inf

    def correlation(self, other: "Axis") -> float:
        """Return how alike the two terms' phases are, from -1 to 1."""
        return float(np.corrcoef(self.rates, other.rates)[0, 1])

    def bias_from(self, other: "Axis") -> float:
        """Return the error that one unit of `other` causes if it is small, and is not estimated."""
        return float(self.correlation(other) * other.rates.std() / self.rates.std())
