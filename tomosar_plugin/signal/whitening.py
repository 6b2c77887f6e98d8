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
from tomosar_plugin.signal.kernel import allocator, kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    exp,
    load,
    mul_add,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
)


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
        scale, gain = np.empty((2, *present.shape), np.float32)
        whitening = cls(sequence, scale, gain, np.empty(present.shape, np.complex64))
        steps, models = np.diff(days[sequence], prepend=days.min()), np.column_stack([share, time_days])
        grounds = np.ascontiguousarray(phasors, np.complex64)
        _design(
            steps.astype(float), models.astype(np.float32), grounds, present.astype(np.float32), whitening
        )
        return whitening

    def take(self, rows: Integers) -> "Whitening":
        """Return the filters of some pixels."""
        if not len(self.scale):
            return self
        return Whitening._make([self.sequence, *(each.take(rows, axis=0) for each in self[1:])])

    def apply(self, samples: Complexes) -> Complexes:
        """Return the whitened samples, (pixels, images)."""
        if not len(self.scale):
            return samples
        white = np.empty(samples.shape, np.complex64)
        _apply(np.ascontiguousarray(samples, np.complex64), self, white)
        return white

    @property
    def log_determinant(self) -> Floats:
        """That of each pixel's covariance, over the dates that it has."""
        lacking = self.scale == 0
        dates = lacking.shape[1] - np.count_nonzero(lacking, axis=1)
        logs = np.einsum("pi->p", np.log(self.scale + lacking))
        return np.asarray(-2 * logs - dates * np.log(dates / lacking.shape[1]))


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


@kernel
def _design(steps: Floats, models: Floats, phasors: Complexes, present: Floats, whitening: Whitening) -> None:
    """`steps` are the days since the date before, and `models` each pixel's share and time."""
    seen = real_lanes(len(steps))
    for first in range(0, len(models), LANES):
        share, rate, dates = load(models, first, (0,)), -1 / load(models, first, (1,)), spread(0.0)
        for image in range(len(steps)):
            seen[image] = load(present, first, (image,))
            dates += seen[image]
        variance, before = share, load(phasors, first, (whitening.sequence[-1],))
        for date, image in enumerate(whitening.sequence):
            decay, ground = exp(rate * steps[date]), load(phasors, first, (image,))
            variance = mul_add(power(decay), variance - share, share)
            precision = seen[image] / (variance + 1 - share)
            store(whitening.scale, first, (image,), sqrt(precision * len(steps) / dates))
            store(whitening.gain, first, (image,), variance * precision)
            store(whitening.carry, first, (image,), ground * conj(before) * decay)
            variance, before = variance * (1 - variance * precision), ground


@kernel
def _apply(samples: Complexes, whitening: Whitening, white: Complexes) -> None:
    block, values = new_filter(whitening), complex_lanes(samples.shape[1])
    for first in range(0, len(samples), LANES):
        load_filter(block, whitening, first)
        for image in range(len(values)):
            values[image] = load(samples, first, (image,))
        whiten(block, values)
        for image in range(len(values)):
            store(white, first, (image,), values[image])
