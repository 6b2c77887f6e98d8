"""What baselines and dates resolve: the one definition of resolution and of ambiguity, and precision.

An axis, be it height or a motion term, is given by its `rates`: the radians that one unit of it adds to
each image. For height they are kz.
"""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Floats

SNR_DB = (0.0, 6.0, 12.0)
ORDINARY = 1
"""The index in `SNR_DB` of an ordinary scatterer."""

_STEPS_PER_CELL, _MOST_CELLS = 32, 400
_GRATING_LOBE_POWER = 0.8
_PATTERNS = 32
_LEAST_OWN_SHARE = 1e-9


def rayleigh_resolution(rates: Floats) -> Floats:
    """Return 2 pi over the spread of (..., images) rates: the size of one resolution cell."""
    return np.asarray(2 * np.pi / np.ptp(rates, axis=-1))


def ambiguity(rates: Floats) -> float:
    """Return the longest range within which a scatterer shows only once.

    It is the distance to the first grating lobe, a peak with over 80% of the scatterer's own power, and
    at most 2 pi over the mean spacing of the rates. Even sampling has its grating lobe just there, and
    uneven sampling has high side lobes from there on.

    Args:
        rates: (images,), or (points, images) for the least ambiguity in a scene.
    """
    if rates.ndim > 1:
        ranked = rates[np.argsort(np.ptp(rates, axis=1))]
        return min(map(ambiguity, ranked[np.unique(np.linspace(0, len(ranked) - 1, _PATTERNS).astype(int))]))
    by_spacing = (len(np.unique(rates)) - 1) * float(rayleigh_resolution(rates))
    return min(grating_lobe(rates, by_spacing) or by_spacing, by_spacing)


def grating_lobe(rates: Floats, within: float) -> float | None:
    """Return the distance to the first grating lobe, if there is one `within` that distance."""
    shifts, power = _peaks(rates, within)
    return next(iter(shifts[power > _GRATING_LOBE_POWER].tolist()), None)


def side_lobe(rates: Floats, within: float) -> tuple[float, float] | None:
    """Return the distance and the power of the highest false peak `within` a distance, if any."""
    shifts, power = _peaks(rates, within)
    return (float(shifts[power.argmax()]), float(power.max())) if len(power) else None


def point_response(rates: Floats, reach: float | None = None) -> tuple[Floats, Floats]:
    """Return distances from a lone scatterer, and the share of its power that shows at each.

    They go up to `reach`, or else just beyond the ambiguity of even sampling.
    """
    cell = float(rayleigh_resolution(rates))
    cells = len(np.unique(rates)) - 0.5 if reach is None else reach / cell
    shifts = np.arange(0, min(cells, _MOST_CELLS), 1 / _STEPS_PER_CELL) * cell
    return shifts, np.abs(sum(np.exp(1j * rate * shifts) for rate in rates) / len(rates)) ** 2


def _peaks(rates: Floats, within: float) -> tuple[Floats, Floats]:
    shifts, power = point_response(rates, within + float(rayleigh_resolution(rates)) / 2)
    inner = power[1:-1]
    peaks = (inner > power[:-2]) & (inner >= power[2:]) & (shifts[1:-1] <= within)
    return shifts[1:-1][peaks], inner[peaks]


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
        return float(rayleigh_resolution(self.rates))

    @property
    def ambiguity(self) -> float:
        """The distance at which a scatterer shows again."""
        return ambiguity(self.rates)

    def response(self) -> tuple[Floats, Floats]:
        """Return distances from a lone scatterer, and the share of its power that shows at each."""
        return point_response(self.rates)

    def sidelobe(self, within: float) -> tuple[float, float] | None:
        """Return the distance and the power of the highest false peak `within` a distance, if any."""
        return side_lobe(self.rates, within)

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
