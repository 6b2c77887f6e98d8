"""What every estimator of vertical profiles offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, WarnOnce
from tomosar_plugin.records.settings import Option, checked_options
from tomosar_plugin.signal.covariance import mean_power

_EDGE_DEPTH_CELLS, _EDGE_NOISE = 1.5, 0.1
"""A usual canopy: its depth in resolution cells, and its share of noise and decorrelation."""


class Estimator(ABC):
    """Turns covariance matrices into power by height. Threads may share one.

    Attributes:
        name: The `method` that users ask for.
        options: What users may set.
        shows_taper: Whether a canopy's upper flank is sharp and steady enough to tell how its crowns taper.
        heights_m: Where the power is estimated, rising.
        settings: The value of each option, as JSON values.
    """

    name: ClassVar[str]
    options: ClassVar[Mapping[str, Option]] = {}
    shows_taper: ClassVar[bool] = False

    def __init__(self, heights_m: Floats, settings: Mapping[str, Any], feedback: Feedback) -> None:
        self.heights_m = heights_m
        self.settings = dict(settings)
        self.feedback = WarnOnce(feedback)

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the defaults overlaid with the options that a user gave."""
        return checked_options(cls.name, cls.options, given)

    def check_looks(self, looks: float, images: int) -> None:
        """Warn if a covariance from so many pixels is a poor estimate."""
        if looks < 2 * images:
            self.feedback.warn(
                f"{looks:g} looks are too few for {images} images: the covariance is "
                f"{'singular' if looks < images else 'poorly estimated'} and the profiles will be noisy. "
                f"Use a window of at least {2 * images} pixels, and better {10 * images}."
            )

    def profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the power at each height, float32, (pixels, heights).

        Args:
            covariance: (pixels, images, images). A pixel with no power, or with a value here or in `kz`
                that is not finite, is no-data: it gets NaN. No other pixel does.
            kz: In rad/m, (pixels, images).
        """
        power = mean_power(covariance)
        # A product with zero is NaN just where a value is not finite, and its sum cannot overflow.
        with np.errstate(invalid="ignore"):
            valid = (power > 0) & (np.einsum("pij->p", covariance * 0) + np.einsum("pi->p", kz * 0) == 0)
        if len(valid) and valid.all():
            return self._scaled_profiles(covariance, kz, power)
        result = np.full((len(valid), len(self.heights_m)), np.nan, np.float32)
        if valid.any():
            result[valid] = self._scaled_profiles(covariance[valid], kz[valid], power[valid])
        return result

    def edge_profile(self, kz: Floats) -> Floats:
        """Return the profile, (1, heights), of an even layer with a sharp top, for one kz, (images,)."""
        span_m = float(np.ptp(self.heights_m))
        depth_m = min(_EDGE_DEPTH_CELLS * 2 * np.pi / np.ptp(kz), span_m / 3)
        middle_m, apart = self.heights_m[0] + 0.4 * span_m, kz[:, None] - kz
        layer = np.exp(1j * apart * middle_m) * np.sinc(apart * depth_m / (2 * np.pi))
        return self.profiles((layer + _EDGE_NOISE * np.eye(len(kz)))[None], kz[None])

    @abstractmethod
    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return new float32 profiles of valid pixels, which `profiles` scales back to the measured power.

        Args:
            covariance: complex64, (pixels, images, images), with a mean diagonal of 1.
            kz: float32, (pixels, images).
        """

    def _scaled_profiles(self, covariance: Complexes, kz: Floats, power: Floats) -> Floats:
        unit = np.ascontiguousarray(covariance * (1 / power)[:, None, None], np.complex64)
        result = self.unit_profiles(unit, np.array(kz, np.float32, order="C"))
        result *= power.astype(np.float32)[:, None]
        return result


def checked_heights(heights_m: Any) -> Floats:
    """Return the heights of a profile as an array, or refuse them."""
    heights = np.asarray(heights_m)
    if heights.ndim != 1 or not heights.size or heights.dtype.kind not in "fiu":
        raise InputError(f"The heights are {heights.dtype} shaped {heights.shape}. Give a list of metres.")
    heights = heights.astype(float)
    if not (np.isfinite(heights).all() and (np.diff(heights) > 0).all()):
        raise InputError("The heights are not finite and rising. Give them from the lowest to the highest.")
    return heights
