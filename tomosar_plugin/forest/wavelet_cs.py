"""Wavelet compressed sensing: the non-negative profile that fits the covariance with few wavelets."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.forest.misfit import wave_basis
from tomosar_plugin.forest.wavelet_solver import STEPS_PER_CHECK, Transforms, solve
from tomosar_plugin.forest.wavelets import padded_size, wavelet_filters
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import Option

_MOST_STEPS = 20_000
_PIXELS_PER_CHECK = 256
_PENALTY = 30.0


class WaveletCs(Estimator):
    """Minimises ``||A diag(p) A^H - C||^2 + regularisation * ||wavelets of p||_1`` over ``p >= 0``.

    C is scaled to a mean diagonal of 1, so that one `regularisation` suits bright and dark pixels.
    A pixel is done when its duality gap is within `tolerance` of its objective.
    """

    name = "wavelet-cs"
    options: ClassVar[Mapping[str, Option]] = {
        "regularisation": Option(1e-3, 1000, 0.5),
        "tolerance": Option(1e-4, 0.5, 1e-3),
    }

    def __init__(self, heights_m: Floats, settings: Mapping[str, Any], feedback: Feedback) -> None:
        super().__init__(heights_m, settings, feedback)
        self._filters = wavelet_filters()
        self._span_m = max(float(np.ptp(heights_m)), 1.0)
        self._transforms: dict[int, Transforms] = {}

    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the power in each height's cell. Pixels of like resolution are solved together."""
        result = np.empty((len(kz), len(self.heights_m)), np.float32)
        half_cycles = np.ceil(np.ptp(kz, axis=1) * self._span_m / np.pi)
        for band in np.unique(half_cycles):
            alike = np.flatnonzero(half_cycles == band)
            for first in range(0, len(alike), _PIXELS_PER_CHECK):
                self.feedback.check()
                rows = alike[first : first + _PIXELS_PER_CHECK]
                result[rows] = self._solved(covariance[rows], kz[rows], self._transforms_of(int(band)))
        return result

    def _transforms_of(self, half_cycles: int) -> Transforms:
        if half_cycles not in self._transforms:
            highest_kz = half_cycles * np.pi / self._span_m
            basis = wave_basis(self.heights_m, highest_kz, padded_size(len(self.heights_m)))
            self._transforms[half_cycles] = basis, basis.T.copy(), self._filters
        return self._transforms[half_cycles]

    def _solved(self, covariance: Complexes, kz: Floats, transforms: Transforms) -> Floats:
        weight, tolerance = self.settings["regularisation"], self.settings["tolerance"]
        # The penalty sets only the pace. It grows as the geometric mean of the two terms' curvatures.
        penalty = _PENALTY * weight**0.5 * (kz.shape[1] / 6) * (len(self.heights_m) / 128) ** 0.75
        result, gaps = np.empty((len(kz), len(self.heights_m)), np.float32), np.empty(len(kz), np.float32)
        turns = (self.heights_m / (2 * np.pi)).astype(np.float32)
        settings = (weight, penalty, tolerance, _MOST_STEPS // STEPS_PER_CHECK)
        solve(covariance, kz, turns, transforms, settings, result, gaps)
        if gaps.max() > tolerance:
            self.feedback.warn(
                f"After {_MOST_STEPS:,} steps some pixels are not proven within {tolerance:.2%} of their "
                "least objective. They keep their best profile. More regularisation helps."
            )
        return result
