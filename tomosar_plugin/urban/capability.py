"""What a stack's baselines and dates allow, from closed formulas."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.geometry.ambiguity import first_repeat, point_response
from tomosar_plugin.model.arrays import Floats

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
