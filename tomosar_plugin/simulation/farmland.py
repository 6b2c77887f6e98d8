"""Parcels of distributed clutter that loses its coherence over weeks."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats

PARCEL_M = 30.0


@dataclass(frozen=True)
class Parcel:
    """A square field, whose pixels are independent of each other.

    Attributes:
        id: Its number, from 0.
        corner_m: East and north of its north-western corner.
        law: One of `DECAY_LAWS`.
        decay_days: The time in which its coherence falls to 1/e.
        power_db: Its mean power over the noise.
    """

    id: int
    corner_m: tuple[float, float]
    law: str
    decay_days: float
    power_db: float

    def speckle(self, days: Floats, pixels: int, generator: np.random.Generator) -> Complexes:
        """Return reflectivities of unit mean power on ascending `days`, (days, pixels)."""
        white = generator.normal(0, 0.5**0.5, (len(days), pixels, 2)).view(np.complex128)[..., 0]
        if self.law == "random-walk":
            spread_rad = np.sqrt(2 * np.diff(days, prepend=days[0]) / self.decay_days)
            walk_rad = np.cumsum(generator.normal(0, spread_rad[:, None], white.shape), axis=0)
            return np.asarray(white[0] * np.exp(1j * walk_rad))
        lags = np.abs(days - days[:, None]) / self.decay_days
        # A Gaussian decay is all but singular, so Cholesky's factor may not exist.
        powers, modes = np.linalg.eigh(np.exp(-(lags ** (2 if self.law == "gaussian" else 1))))
        return np.asarray((modes * np.sqrt(powers.clip(0))) @ modes.T @ white)
