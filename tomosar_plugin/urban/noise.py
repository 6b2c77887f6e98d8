"""What a pixel's neighbours tell about its noise power.

With few images a pixel's own residual is a poor measure, and borrowing from the neighbours finds many
more scatterers. But clutter is not uniform. So the neighbours count for only as much as they agree.
"""

import numpy as np
from scipy.special import fdtri

from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.signal.groups import group_medians, group_quantiles
from tomosar_plugin.urban.cfar import PILOT_FALSE_ALARM, Thresholds
from tomosar_plugin.urban.glrt import KNOWN, WEIGHTS, Misfits, NoisePrior, at_order, score

_FEWEST_NEIGHBOURS = 30
_ROUNDS = 3
_UPPER = 0.95
_OUTLIER = 0.995


def neighbourhood_prior(misfits: Misfits, scale: Floats, groups: Integers, pilot: Thresholds) -> NoisePrior:
    """Return each pixel's belief about its noise, from the residuals of its group.

    Args:
        misfits: Of the pixels, scaled to unit power.
        scale: Each pixel's true mean power.
        groups: Each pixel's neighbourhood, numbered from 0 without gaps.
        pilot: The thresholds of `PILOT_FALSE_ALARM`.
    """
    prior = NoisePrior.unknown(len(scale))
    if np.bincount(groups).max() < _FEWEST_NEIGHBOURS:
        return prior
    freedom = np.repeat(misfits.freedom[:, :1], groups.max() + 1, axis=1)
    if misfits.lacking.any():
        freedom = group_medians(misfits.freedom.T, groups).T
    for _ in range(_ROUNDS):
        scores = score(misfits, prior)
        count = pilot.count(scores, prior.grade)
        own = at_order(scores.own_noise_power, count)
        grade, power = _consensus(own * scale, freedom[count, groups], groups)
        prior = NoisePrior(grade[groups], power[groups] / scale)
    # A pixel whose residual is too strong for its neighbourhood is left on its own.
    limits = fdtri(2 * freedom, 2 * np.maximum(WEIGHTS[grade], 1), _OUTLIER)
    return prior._replace(grade=np.where(own > prior.power * limits[count, groups], 0, prior.grade))


def _consensus(own: Floats, freedom: Floats, groups: Integers) -> tuple[Integers, Floats]:
    """Return each group's grade and power, from the median and the upper tail of its estimates."""
    sizes = np.bincount(groups)
    # The pilot's false alarms have too small a residual, and take the lowest ranks.
    shares = PILOT_FALSE_ALARM + (1 - PILOT_FALSE_ALARM) * np.array([0.5, _UPPER])
    median, upper = group_quantiles(own, groups, shares)
    degrees = 2 * np.bincount(groups, freedom) / sizes, 2 * WEIGHTS[1:KNOWN, None]
    expected_median = fdtri(*degrees, 0.5)
    # The margin is one standard error of the measured spread.
    spread = np.log(upper / median) * (1 + 1.3 / np.sqrt(sizes))
    grade = np.sum(spread <= np.log(fdtri(*degrees, _UPPER) / expected_median), axis=0)
    grade[sizes < _FEWEST_NEIGHBOURS] = 0
    return grade, median / expected_median[np.maximum(grade - 1, 0), np.arange(len(sizes))]
