"""Group pixels whose kz is so alike that one dictionary serves them all.

A dictionary only proposes candidates. The finisher then fits each pixel with its own kz.
"""

from collections.abc import Iterator

import numpy as np

from tomosar_plugin.records.arrays import Floats, Integers

Zone = tuple[int, int]
"""The index of a pattern of kz over the images, and the step of its scale."""

_PHASE_ERROR = 0.3
"""The root-mean-square phase error, in radians, allowed at the farthest height."""
_MOST_PATTERNS = 64


class KzGroups:
    """Across a scene kz mostly changes in scale, and slowly in its pattern over the images.

    Attributes:
        middle: The kz of the sample with the median spread.
        complete: Whether the patterns serve every sample.
    """

    def __init__(self, kz_samples: Floats, farthest_m: float) -> None:
        centred = kz_samples - kz_samples.mean(axis=1, keepdims=True, dtype=float)
        spreads = centred.std(axis=1)
        chosen = [int(np.argsort(spreads, kind="stable")[len(spreads) // 2])]
        self.middle, self._spread = centred[chosen[0]], spreads[chosen[0]]
        self._step = min(2 * _PHASE_ERROR / (spreads.max() * farthest_m), 0.2)
        patterns = centred / spreads[:, None]
        while True:
            likeness = np.minimum(patterns @ patterns[chosen].T / centred.shape[1], 1).max(axis=1)
            errors = np.sqrt(2 - 2 * likeness) * spreads * farthest_m
            self.complete = bool(errors.max() <= _PHASE_ERROR)
            if self.complete or len(chosen) == _MOST_PATTERNS:
                break
            chosen.append(int(errors.argmax()))
        self._patterns = patterns[chosen]

    def kz(self, zone: Zone) -> Floats:
        """Return a zone's kz."""
        return np.asarray(self._patterns[zone[0]] * self._spread * np.exp(self.log_scale(zone)))

    def log_scale(self, zone: Zone) -> float:
        """Return the log of how many times the middle's a zone's kz is."""
        return float(zone[1] * self._step)

    def split(self, kz: Floats) -> Iterator[tuple[Zone, Integers]]:
        """Yield each zone that occurs in (pixels, images) kz, with its pixels."""
        spreads = np.einsum("pi,zi->pz", kz, self._patterns / kz.shape[1])
        steps = np.rint(np.log(np.maximum(spreads.max(axis=1) / self._spread, 1e-3)) / self._step)
        codes = steps.astype(np.intp) * _MOST_PATTERNS + spreads.argmax(axis=1)
        for code in np.unique(codes):
            step, pattern = divmod(int(code), _MOST_PATTERNS)
            yield (pattern, step), np.flatnonzero(codes == code)
