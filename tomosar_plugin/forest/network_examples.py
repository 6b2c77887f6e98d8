"""Simulated forests of Gaussian layers, and the speckled correlation matrices that a radar would measure."""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.forest.network_ranges import ForestRanges
from tomosar_plugin.records.arrays import Complexes, Floats, Integers

_LAYER_ODDS = (0.15, 0.55, 0.3)
_SIGNAL_TO_NOISE_DB = (3.0, 30.0)
_MOST_CANOPY_LOSS, _MOST_GROUND_LOSS = 0.3, 0.1


class Forests(NamedTuple):
    """Pixels of unit power. Each array is (pixels, layers), with the ground first.

    Attributes:
        centres_m: The heights of the layers.
        widths_m: Their standard deviations.
        powers: Their powers. What they leave of 1 is thermal noise.
        coherences: The share of each layer that stays the same from image to image.
    """

    centres_m: Floats
    widths_m: Floats
    powers: Floats
    coherences: Floats

    def profiles(self, heights_m: Floats) -> Floats:
        """Return the power per metre, (pixels, heights)."""
        centres, widths, powers = (np.asarray(part[..., None], np.float32) for part in self[:3])
        squares = np.minimum(((heights_m.astype(np.float32) - centres) / widths) ** 2, 50)
        return np.asarray((np.exp(-squares / 2) * (powers / widths / (2 * np.pi) ** 0.5)).sum(axis=1))

    def covariance(self, kz: Floats) -> Complexes:
        """Return the expected covariance, (pixels, images, images), for kz as (pixels, images)."""
        lags = (kz[:, :, None] - kz[:, None, :]).astype(np.float32)
        total = np.zeros(lags.shape, complex)
        stable = self.powers * self.coherences
        for centre, width, power in zip(self.centres_m.T, self.widths_m.T, stable.T, strict=True):
            steering = np.exp(1j * kz * centre[:, None])
            fading = np.exp(-np.minimum((lags * width[:, None, None]) ** 2 / 2, 25))
            total += (power[:, None] * steering)[:, :, None] * steering.conj()[:, None, :] * fading
        return np.asarray(total + (1 - stable.sum(axis=1))[:, None, None] * np.eye(kz.shape[1]))


def two_layers(ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
    """Return the paper's forests: ground and canopy, with no noise and no decorrelation."""
    centres = [generator.uniform(*span, count) for span in (ranges.ground_m, ranges.canopy_m)]
    widths = [generator.uniform(*span, count) for span in (ranges.ground_width_m, ranges.canopy_width_m)]
    share = generator.uniform(*ranges.ground_share, count)
    return Forests(
        np.stack(centres, 1), np.stack(widths, 1), np.stack([share, 1 - share], 1), np.ones((count, 2))
    )


def varied_layers(ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
    """Return forests of one to three layers, with thermal noise and temporal decorrelation."""
    first, second = two_layers(ranges, count, generator), two_layers(ranges, count, generator)
    layers = generator.choice([1, 2, 3], count, p=_LAYER_ODDS)
    ground = np.where(layers == 1, generator.random(count) < 0.6, first.powers[:, 0])
    third = (1 - ground) * np.where(layers == 3, generator.uniform(0.2, 0.5, count), 0)
    signal = 1 / (1 + 10 ** (-generator.uniform(*_SIGNAL_TO_NOISE_DB, (count, 1)) / 10))
    loss = generator.random((count, 1)) ** 2 * [_MOST_GROUND_LOSS, _MOST_CANOPY_LOSS, _MOST_CANOPY_LOSS]
    return Forests(
        np.column_stack([first.centres_m, second.centres_m[:, 1]]),
        np.column_stack([first.widths_m, second.widths_m[:, 1]]),
        np.column_stack([ground, 1 - ground - third, third]) * signal,
        1 - loss,
    )


def speckled(covariance: Complexes, looks: Integers, generator: np.random.Generator) -> Complexes:
    """Return sample covariances of so many independent looks each.

    Bartlett's decomposition draws them at a cost that does not grow with the looks.
    """
    count, images = covariance.shape[:2]
    index = np.arange(images)
    factor = np.tril(generator.standard_normal((count, images, 2 * images)).view(complex), -1) * 0.5**0.5
    freedom = np.maximum(looks[:, None] - index, 0)
    factor[:, index, index] = np.sqrt(generator.standard_gamma(freedom))
    root = np.linalg.cholesky(covariance + 1e-5 * np.eye(images)) @ (factor * (freedom > 0)[:, None, :])
    return np.asarray(root @ root.conj().transpose(0, 2, 1) / looks[:, None, None])
