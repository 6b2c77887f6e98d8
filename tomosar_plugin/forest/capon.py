"""Capon's filter with diagonal loading."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.settings import Option
from tomosar_plugin.signal.kernel import kernel, subroutine
from tomosar_plugin.signal.lanes import (
    LANES,
    Lanes,
    complex_lanes,
    conj,
    load,
    maximum,
    minimum,
    mul_add,
    phasor,
    power,
    real_lanes,
    spread,
    sqrt,
    store,
)

_LEAST_PIVOT = 2e-5
"""Of the mean diagonal. Below it, a matrix is singular as far as float32 can tell."""

_RESCUE_LOADING = 1e-3


class Capon(Estimator):
    r"""The filter of :cite:t:`capon`, which passes one height unchanged and as little else as it can.

    .. math:: p(h) = \frac{1}{a(h)^H (C + \delta I)^{-1} a(h)}, \qquad a_n(h) = e^{j k_{z,n} h}

    :math:`C` is the covariance, and :math:`\delta` is `loading` times the mean of its diagonal.
    """

    name = "capon"
    shows_taper = True
    options: ClassVar[Mapping[str, Option]] = {"loading": Option(0, 100, 0.01)}

    def check_looks(self, looks: float, images: int) -> None:
        """Refuse settings with which every matrix would be singular."""
        if looks < images and self.settings["loading"] < _LEAST_PIVOT:
            raise InputError(
                f"The covariance of {images} images from {looks:g} looks is singular, and Capon must invert "
                f"it. Use a window of at least {2 * images} pixels, or a diagonal loading such as 0.01."
            )
        super().check_looks(looks, images)

    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return Capon's profiles. Singular pixels get more loading, with one warning for all."""
        loading = self.settings["loading"]
        result, pivots = self._filtered(covariance, kz, loading)
        singular = ~(pivots >= _LEAST_PIVOT)
        if not singular.any():
            return result
        result[singular], pivots = self._filtered(
            covariance[singular], kz[singular], loading + _RESCUE_LOADING
        )
        if not (pivots >= _LEAST_PIVOT).all():
            raise InputError(
                "A matrix has a negative eigenvalue, so it is not a covariance. "
                "Give the mean of g g^H, taken over the same pixels for every pair of images."
            )
        self.feedback.warn(
            "The covariance is singular in some pixels, as with too few looks or a repeated image. They "
            f"were given a diagonal loading of {loading + _RESCUE_LOADING:g}, not {loading:g}. "
            "Use a larger window or more loading."
        )
        return result

    def _filtered(self, covariance: Complexes, kz: Floats, loading: float) -> tuple[Floats, Floats]:
        result, pivots = np.empty((len(kz), len(self.heights_m)), np.float32), np.empty(len(kz), np.float32)
        _capon(covariance, kz, (self.heights_m / (2 * np.pi)).astype(np.float32), loading, result, pivots)
        return result, pivots


@subroutine
def _factorise(covariance: Complexes, first: int, loading: float, factor: Lanes, scales: Lanes) -> Lanes:
    """Fill in a Cholesky factor, negated, and the reciprocals of its diagonal. Return the least pivot."""
    images, least = len(scales), spread(np.inf)
    for row in range(images):
        pivot = load(covariance, first, (row, row)).real + loading
        for column in range(row):
            rest = -load(covariance, first, (row, column))
            for inner in range(column):
                rest = mul_add(factor[row * images + inner], conj(factor[column * images + inner]), rest)
            factor[row * images + column] = rest * scales[column]
            pivot -= power(factor[row * images + column])
        least = minimum(pivot, least)
        scales[row] = 1 / sqrt(maximum(pivot, _LEAST_PIVOT))
    return least


@kernel
def _capon(
    covariance: Complexes, kz: Floats, turns: Floats, loading: float, result: Floats, pivots: Floats
) -> None:
    """The denominator is the squared length of the whitened steering vector, so it is always positive."""
    images = kz.shape[1]
    factor, whitened = complex_lanes(images * images), complex_lanes(images * len(turns))
    scales, lengths = real_lanes(images), real_lanes(len(turns))
    for first in range(0, len(kz), LANES):
        store(pivots, first, (), _factorise(covariance, first, loading, factor, scales))
        for row in range(images):
            rate = load(kz, first, (row,))
            for height in range(len(turns)):
                rest = phasor(rate * turns[height])
                for column in range(row):
                    rest = mul_add(factor[row * images + column], whitened[height * images + column], rest)
                rest *= scales[row]
                whitened[height * images + row] = rest
                lengths[height] += power(rest)
        for height in range(len(turns)):
            store(result, first, (height,), 1 / lengths[height])
            lengths[height] = spread(0.0)
