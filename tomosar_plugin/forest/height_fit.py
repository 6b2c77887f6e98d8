"""Fit mapped forest heights to reference heights, and test the fit on references that it has not seen."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError

FEWEST_REFERENCES, _FEWEST_BLOCKS, _BLOCKS_ACROSS = 8, 3, 4
_SLOPE_DOUBT = 0.3
"""How far from 1 the slope is expected. It keeps references of like height from tilting the line."""


@dataclass(frozen=True)
class HeightScores:
    """How heights agree with references.

    Attributes:
        bias_m: The mean of the heights less the references.
        rmse_m: The root of the mean squared difference.
        correlation: Pearson's. NaN if either is constant.
    """

    bias_m: float
    rmse_m: float
    correlation: float


def height_scores(heights_m: Floats, references_m: Floats) -> HeightScores:
    """Compare heights with their references."""
    errors, spread = heights_m - references_m, heights_m.std() * references_m.std()
    together = np.mean((heights_m - heights_m.mean()) * (references_m - references_m.mean()))
    correlation = float(together / spread) if spread > 0 else np.nan
    return HeightScores(float(errors.mean()), float(np.sqrt(np.mean(errors**2))), correlation)


@dataclass(frozen=True)
class HeightLine:
    """A straight line from mapped to reference heights. Bare ground stays bare."""

    offset_m: float
    slope: float
    middle_m: float
    slope_std: float

    @classmethod
    def through(cls, mapped_m: Floats, references_m: Floats) -> "HeightLine":
        """Return the line of least squares through the wooded places, with its slope drawn towards 1."""
        x, y = mapped_m[mapped_m > 0], references_m[mapped_m > 0]
        if not len(x):
            return cls(0.0, 1.0, 0.0, _SLOPE_DOUBT)
        across, excess = x - x.mean(), y - x - np.mean(y - x)
        variance = max(float(excess.var()), 1e-9)
        weight = across @ across + variance / _SLOPE_DOUBT**2
        slope = 1 + float(across @ excess / weight)
        return cls(
            float(y.mean() - slope * x.mean()), slope, float(x.mean()), float(np.sqrt(variance / weight))
        )

    def __call__(self, mapped_m: Floats) -> Floats:
        """Return the fitted heights."""
        return np.asarray(np.maximum(self.offset_m + self.slope * mapped_m, 0) * (mapped_m > 0))


def spatial_blocks(places: Floats) -> Integers:
    """Number the squares, four along the longer side, in which places, (2, references), lie."""
    side = max(float(np.ptp(places, axis=1).max()), 1.0) * (1 + 1e-9) / _BLOCKS_ACROSS
    down, across = ((places - places.min(axis=1, keepdims=True)) // side).astype(int)
    blocks = np.unique(down * _BLOCKS_ACROSS + across, return_inverse=True)[1]
    if blocks.max() + 1 < _FEWEST_BLOCKS:
        raise InputError(
            f"The references lie in fewer than {_FEWEST_BLOCKS} clusters, so the fit cannot be tested. "
            "Give references from more parts of the forest."
        )
    return np.asarray(blocks)


def held_out_heights(mapped_m: Floats, references_m: Floats, blocks: Integers) -> Floats:
    """Return each reference's height by the line through the other blocks."""
    heights_m = np.empty(len(blocks))
    for block in np.unique(blocks):
        own = blocks == block
        heights_m[own] = HeightLine.through(mapped_m[~own], references_m[~own])(mapped_m[own])
    return heights_m


def error_scale(errors_m: Floats, stated_m: Floats) -> float:
    """Return the factor on stated errors with which two of them hold 95% of new errors, by Student's t."""
    return float(np.sqrt(np.mean((errors_m / stated_m) ** 2)) * stdtrit(len(errors_m) - 2, ndtr(2)) / 2)
