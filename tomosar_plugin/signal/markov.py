"""The restricted likelihood of many pixels under a bank of the clutter models of `whitening`.

Each model's Kalman filter runs over the values and over a constant, the ground's lasting echo, which is
then projected out. The power is unknown.
"""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    any_lane,
    complex_lanes,
    conj,
    load,
    log,
    maximum,
    mul_add,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
    where,
)


class MarkovLikelihood:
    """The likelihood for some pixels' ground and dates.

    Args:
        samples: Zero on the dates that a pixel lacks, (pixels, images).
        ground: The phasors of each pixel's ground, likewise.
        days: When each image was taken.
    """

    def __init__(self, samples: Complexes, ground: Complexes, days: Floats) -> None:
        self._samples, self._ground, self._sequence = samples, ground, np.argsort(days, kind="stable")
        self._steps = np.diff(days[self._sequence], append=days.max())

    def of(self, values: Complexes, rows: Integers, shares: Floats, times: Floats) -> Floats:
        """Return the log-likelihood of some rows of the samples or of a residual, (rows, models)."""
        logs = np.empty((len(rows), len(shares)), np.float32)
        models = shares.astype(np.float32), np.exp(-self._steps / times[:, None]).astype(np.float32)
        _likelihoods(
            self._samples, values, self._ground, rows.astype(np.float32), self._sequence, *models, logs
        )
        return logs


class _Filters(NamedTuple):
    """What depends on a pixel's dates but not on its values, and so serves block after block.

    Attributes:
        seen: 1 on a date that the pixel has, and else 0, (images,).
        terms: The scale of the innovation, the scaled innovation of the constant, and the gain that takes the
            innovation to the next date, (models, images, 3).
        weights: The constant's whitened energy, (models,).
        determinants: The log of the covariance's, with that energy, (models,).
    """

    seen: Lanes
    terms: Lanes
    weights: Lanes
    determinants: Lanes


@subroutine
def _design(filters: _Filters, shares: Floats, decays: Floats) -> None:
    for model, share in enumerate(shares):
        level = weight = determinant = spread(0.0)
        variance = spread(share)
        for date, seen in enumerate(filters.seen):
            total, decay, terms = variance + (1 - share), decays[model, date], filters.terms[model, date]
            scale = seen / sqrt(total)
            terms[0], terms[1], terms[2] = scale, (1 - level) * scale, variance * power(scale) * decay
            weight, determinant = weight + power(terms[1]), mul_add(seen, log(total), determinant)
            level = mul_add(1 - level, terms[2], level * decay)
            variance = mul_add(variance - power(variance * scale) - share, decay * decay, share)
        filters.weights[model], filters.determinants[model] = weight, determinant + log(weight)


@kernel
def _likelihoods(
    samples: Complexes,
    values: Complexes,
    ground: Complexes,
    rows: Floats,
    sequence: Integers,
    shares: Floats,
    decays: Floats,
    logs: Floats,
) -> None:
    models, images = decays.shape
    terms, pixel = real_lanes(models * images * 3).reshape(models, images, 3), complex_lanes(images)
    filters = _Filters(real_lanes(images), terms, real_lanes(models), real_lanes(models))
    for first in range(0, len(rows), LANES):
        these, freedom, stale = load(rows, first, ()), spread(-1.0), first == 0
        for date, image in enumerate(sequence):
            pixel[date] = load(values, these, (image,)) * conj(load(ground, these, (image,)))
            seen = where(power(load(samples, these, (image,))) > 0, 1.0, 0.0)
            stale |= any_lane(~(seen == filters.seen[date]))
            filters.seen[date], freedom = seen, freedom + seen
        if stale:
            _design(filters, shares, decays)
        for model in range(models):
            estimate = cross = spread(0j)
            energy = spread(0.0)
            for date in range(images):
                scale, constant, gain = terms[model, date, 0], terms[model, date, 1], terms[model, date, 2]
                innovation = (pixel[date] - estimate) * scale
                energy, cross = energy + power(innovation), mul_add(innovation, constant, cross)
                # In this form, a date waits for only one operation of the date before.
                estimate = mul_add(estimate, decays[model, date] - gain, pixel[date] * gain)
            energy = maximum(energy - power(cross) / filters.weights[model], 1e-5)
            store(logs, first, (model,), -freedom * log(energy) - filters.determinants[model])
