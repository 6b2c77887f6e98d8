"""Beamforming: the power that the matched filter of each height passes."""

import numpy as np

from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.kernel import kernel
from tomosar_plugin.signal.lanes import (
    LANES,
    complex_lanes,
    load,
    maximum,
    mul_add,
    phasor,
    real_lanes,
    spread,
    store,
)


class Beamforming(Estimator):
    r"""The matched filter, as in equation 5 of :cite:t:`forest_net`. A lone layer peaks at its own power.

    .. math:: p(h) = \frac{a(h)^H C \, a(h)}{N^2}, \qquad a_n(h) = e^{j k_{z,n} h}

    :math:`C` is the covariance of the :math:`N` images, and :math:`a(h)` the steering vector of a height.
    """

    name = "beamforming"

    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the beamforming profiles."""
        return beamform(covariance, kz, self.heights_m)


def beamform(covariance: Complexes, kz: Floats, heights_m: Floats) -> Floats:
    """Return ``a^H C a / images^2``, float32, (pixels, heights), with kz as (pixels, images)."""
    result = np.empty((len(covariance), len(heights_m)), np.float32)
    turns = (heights_m / (2 * np.pi)).astype(np.float32)
    _beamform(
        np.ascontiguousarray(covariance, np.complex64), np.array(kz, np.float32, order="C"), turns, result
    )
    return result


@kernel
def _beamform(covariance: Complexes, kz: Floats, turns: Floats, result: Floats) -> None:
    images = kz.shape[1]
    matrix, steering, rates = complex_lanes(images * images), complex_lanes(images), real_lanes(images)
    for first in range(0, len(kz), LANES):
        trace = spread(0.0)
        for row in range(images):
            rates[row] = load(kz, first, (row,))
            trace += load(covariance, first, (row, row)).real
            for column in range(row):
                matrix[row * images + column] = 2 * load(covariance, first, (row, column))
        for height in range(len(turns)):
            for row in range(images):
                steering[row] = phasor(rates[row] * turns[height])
            total = trace
            for row in range(1, images):
                passed = spread(0j)
                for column in range(row):
                    passed = mul_add(matrix[row * images + column], steering[column], passed)
                total += mul_add(passed.real, steering[row].real, passed.imag * steering[row].imag)
            store(result, first, (height,), maximum(total, 0.0) * (1 / images**2))
