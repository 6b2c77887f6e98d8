"""Non-local compressive sensing: average the interferograms of like pixels, and invert the average."""

from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.signal.steering import Space, unit_power
from tomosar_plugin.urban.pooled_detector import PooledDetector
from tomosar_plugin.urban.pooled_looks import Pools, Support, common_support
from tomosar_plugin.urban.solvers.sl1mmer import Sl1mmer
from tomosar_plugin.urban.surroundings import Surroundings

_SEARCH, _PATCH = 5, 2
"""How far the search window and a patch reach from their centres."""
_LOOKS = 30
"""The weights are as selective as leaves this many looks."""
_PIXELS_AT_ONCE = 256


class NonLocalCs(PooledDetector):
    r"""Non-local compressive sensing :cite:p:`nonlocalcs`.

    Each pixel :math:`s` of a search window is weighted by how alike its patch and that of the centre
    :math:`c` are in interferometric phase and in power :math:`P`:

    .. math:: \ln w_s = \frac{1}{h} \sum_{m \ne 0} \left(
        \frac{\lvert g_{c+m}^H g_{s+m} \rvert^2}{\lVert g_{c+m} \rVert^2 \lVert g_{s+m} \rVert^2}
        + \frac{1}{4} \ln \frac{4 P_{c+m} P_{s+m}}{(P_{c+m} + P_{s+m})^2} \right).

    The mean interferograms with a reference image :math:`r` are then inverted as by SL1MMER:

    .. math:: \bar g = \frac{\sum_s w_s\, g_s\, g_{s,r}^*}{\sum_s w_s}, \qquad
        \hat x = \arg\min_x \lVert \bar g - R x \rVert_2^2 + \lambda \lVert x \rVert_1,

    with the noise of :math:`(\sum w)^2 / \sum w^2` looks.
    """

    halo = _SEARCH + _PATCH

    def support(self, around: Surroundings, space: Space) -> Support:
        """Return the scatterers of each pixel's non-local mean."""
        members, likeness = _likeness(around)
        weights, solver = _weights(likeness), Sl1mmer(space, self.settings, self.feedback)
        support = Support.none(len(members), self.orders.most, space.axes)
        for first in range(0, len(members), _PIXELS_AT_ONCE):
            self.feedback.check()
            rows = np.arange(first, min(first + _PIXELS_AT_ONCE, len(members)))
            pools = Pools.of(around.samples[members[rows]], weights[rows])
            used = np.flatnonzero(pools.looks > 0)
            pools = pools.take(used)
            candidates = solver.candidates(*_interferograms(pools, space), self.orders.most)
            found = common_support(pools, candidates, space, self.detection.false_alarm, self.days)
            support.put(rows[used], found)
        return support


def _likeness(around: Surroundings) -> tuple[Integers, Floats]:
    """Return the index of each pixel's neighbours, and how alike the patches are. Both (pixels, neighbours).

    The patches' centres are left out, or the mean would take after the pixel's own noise.
    """
    scaled, power = unit_power(around.samples)
    shape, side = around.window.shape, 2 * _PATCH + 1
    index = np.pad(np.arange(len(power)).reshape(shape), _SEARCH, constant_values=-1)
    scaled, present = np.nan_to_num(scaled), power > 0
    members, likeness, conjugate = [], [], scaled.conj()
    for down, across in product(range(2 * _SEARCH + 1), repeat=2):
        if down == across == _SEARCH:
            continue
        other = index[down : down + shape[0], across : across + shape[1]].ravel()
        both = (other >= 0) & present & present[other]
        phase = abs(np.einsum("pi,pi->p", conjugate, scaled[other]) / scaled.shape[1]) ** 2
        ratio = np.divide(power, power[other], out=np.ones(len(power)), where=both)
        pairs = np.array([both * (phase + np.log(4 * ratio / (1 + ratio) ** 2) / 4), both])
        sums = uniform_filter(pairs.reshape(2, *shape), (1, side, side), mode="constant").reshape(2, -1)
        total, count = sums * side**2 - pairs
        members.append(other)
        likeness.append(np.where(both & (count > 0.5), total / np.maximum(count, 1), -np.inf))
    return np.transpose(members)[around.own], np.transpose(likeness)[around.own]


def _weights(likeness: Floats) -> Floats:
    """Return the weights, with each pixel's h found by bisection."""
    relative = likeness - np.maximum(likeness.max(axis=1, keepdims=True), -1e30)
    log_h = np.full((len(likeness), 1), -4.0)
    for step in 2.0 ** np.arange(1, -5, -1):
        weights = np.exp(relative / np.exp(log_h))
        few = weights.sum(axis=1) ** 2 < _LOOKS * np.sum(weights**2, axis=1)
        log_h += np.where(few, step, -step)[:, None]
    return np.asarray(np.exp(relative / np.exp(log_h)))


def _interferograms(pools: Pools, space: Space) -> tuple[Complexes, Floats]:
    """Return the mean interferograms at unit power, and their noise power.

    The reference's product with itself holds its noise too. So it is capped at the largest of the others.
    """
    reference = int(np.argmin(np.sum((space.centred_rates * space.resolution[:, None]) ** 2, axis=0)))
    means = pools.covariance[:, :, reference] / pools.power[:, None]
    others = abs(np.delete(means, reference, axis=1)).max(axis=1)
    means[:, reference] = np.minimum(means[:, reference].real, others)
    scaled, power = unit_power(means)
    return scaled, (np.maximum(1 - others, 0.01) / (pools.looks * power)).astype(np.float32)
