r"""Whitening of clutter that decorrelates over time, and of dates that a pixel lacks.

The clutter of unit power has, between two dates, the covariance

.. math:: C_{nm} = (1 - \beta) \delta_{nm}
    + \beta \, e^{-\lvert t_n - t_m \rvert / \tau} \, e^{j (\varphi_n - \varphi_m)}

where :math:`\varphi` is the phase of the ground's own height and motion. That is a first-order Markov
process in white noise. The innovations of its Kalman filter are white, so one sweep over the dates
whitens a pixel, however they are spaced. The filter passes over a missing date.
"""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.signal.kernel import allocator, subroutine
from tomosar_plugin.signal.lanes import Lanes, complex_lanes, load, mul_add, real_lanes, spread


class Whitening(NamedTuple):
    """Each pixel's filter. With no pixels it is `WHITE`, and leaves all as they are.

    Attributes:
        sequence: The images in order of time.
        scale: Brings each innovation to unit variance, float32, (pixels, images). 0 on a missing date.
        gain: The share of each innovation that goes into the clutter's estimate, float32, (pixels, images).
        carry: Takes that estimate from the date before to this one, complex64, (pixels, images).
    """

    sequence: Integers
    scale: Floats
    gain: Floats
    carry: Complexes

    @classmethod
    def of_gaps(cls, present: Flags) -> "Whitening":
        """Return the filter for white clutter in pixels that have only some dates, (pixels, images)."""
        if present.all():
            return WHITE
        scale = (present / np.sqrt(present.mean(axis=1, keepdims=True))).astype(np.float32)
        return cls(np.arange(present.shape[1]), scale, 0 * scale, np.zeros(scale.shape, np.complex64))

    @classmethod
    def of_clutter(
        cls, days: Floats, share: Floats, time_days: Floats, phasors: Complexes, present: Flags
    ) -> "Whitening":
        """Return the filter for clutter that decorrelates.

        A pixel that lacks dates is scaled up, so that white noise keeps its energy.

        Args:
            days: When each image was taken, (images,).
            share: Beta, below 1, (pixels,).
            time_days: Tau, (pixels,).
            phasors: Of the ground's phase, (pixels, images).
            present: Which dates each pixel has, (pixels, images).
        """
        sequence = np.argsort(days, kind="stable")
        before = np.empty_like(sequence)
        before[sequence] = np.roll(sequence, 1)
        decay = np.exp(-np.abs(days - days[before]) / time_days[:, None])
        scale, gain = np.empty((2, *present.shape), np.float32)
        variance = share
        for image in sequence:
            variance = share + decay[:, image] ** 2 * (variance - share)
            precision = present[:, image] / (variance + 1 - share)
            scale[:, image], gain[:, image] = np.sqrt(precision), variance * precision
            variance = variance * (1 - variance * precision)
        scale /= np.sqrt(present.mean(axis=1, keepdims=True))
        carry = decay * phasors * phasors[:, before].conj()
        return cls(sequence, scale, gain, np.ascontiguousarray(carry, np.complex64))

    def take(self, rows: Integers) -> "Whitening":
        """Return the filters of some pixels."""
        if not len(self.scale):
            return self
        return Whitening(self.sequence, self.scale[rows], self.gain[rows], self.carry[rows])

    def apply(self, samples: Complexes) -> Complexes:
        """Return the whitened samples, (..., pixels, images)."""
        if not len(self.scale):
            return samples
        white, estimate = np.empty_like(samples), np.zeros_like(samples[..., 0])
        for image in self.sequence:
            estimate *= self.carry[:, image]
            innovation = samples[..., image] - estimate
            white[..., image] = innovation * self.scale[:, image]
            estimate += innovation * self.gain[:, image]
        return white

    @property
    def log_determinant(self) -> Floats:
        """That of each pixel's covariance, over the dates that it has."""
        present = self.scale > 0
        precision = self.scale**2 * present.mean(axis=1, keepdims=True)
        return np.asarray(-np.log(np.where(present, precision, 1)).sum(axis=1))


_NONE = np.empty((0, 0), np.float32)
WHITE = Whitening(np.empty(0, np.intp), _NONE, _NONE, _NONE.astype(np.complex64))


class Filter(NamedTuple):
    """A `Whitening` of one block of pixels, inside a kernel."""

    sequence: Integers
    scale: Lanes
    gain: Lanes
    carry: Lanes


@allocator
def new_filter(whitening: Whitening) -> Filter:
    """Return the room for one block. It has no images if the pixels are white."""
    images = len(whitening.sequence)
    return Filter(whitening.sequence, real_lanes(images), real_lanes(images), complex_lanes(images))


@subroutine
def load_filter(block: Filter, whitening: Whitening, first: int) -> None:
    """Load the filters of the block of pixels that starts at `first`."""
    for image in range(len(block.sequence)):
        block.scale[image] = load(whitening.scale, first, (image,))
        block.gain[image] = load(whitening.gain, first, (image,))
        block.carry[image] = load(whitening.carry, first, (image,))


@subroutine
def whiten(block: Filter, values: Lanes) -> None:
    """Whiten one value for each image, in place."""
    estimate = spread(0j)
    for image in block.sequence:
        estimate *= block.carry[image]
        innovation = values[image] - estimate
        values[image] = innovation * block.scale[image]
        estimate = mul_add(block.gain[image], innovation, estimate)
