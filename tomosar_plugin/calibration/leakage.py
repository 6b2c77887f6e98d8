"""How much atmosphere passes for height and motion.

The share of the atmosphere that happens to follow the baselines or the dates cannot be told from height or
motion, so it is in no screen. But the atmosphere is independent from date to date, so that share is as
strong as any other, and the screens tell its variance.
"""

import numpy as np
from scipy.fft import dctn, idctn

from tomosar_plugin.calibration.arcs import sensitivity
from tomosar_plugin.calibration.smoothing import Smoother
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.signal.steering import Space


def unwrapped_rad(phasors: Complexes) -> Floats:
    """Return the least-squares unwrapped phase of smooth (images, rows, columns), with a mean of zero."""
    down = np.angle(phasors[:, 1:] * phasors[:, :-1].conj())
    across = np.angle(phasors[:, :, 1:] * phasors[:, :, :-1].conj())
    curvature = np.diff(down, axis=1, prepend=0, append=0) + np.diff(across, axis=2, prepend=0, append=0)
    rows, columns = (2 * np.cos(np.pi * np.arange(count) / count) - 2 for count in phasors.shape[1:])
    eigenvalues = np.add.outer(rows, columns).astype(np.float32)
    eigenvalues[0, 0] = np.inf
    return np.asarray(idctn(dctn(curvature.astype(np.float32), axes=(1, 2)) / eigenvalues, axes=(1, 2)))


def variance_rad2(air_rad: Floats, space: Space) -> Floats:
    """Return the variance in one image of (points, images), from what height and motion cannot explain."""
    basis = np.linalg.qr(np.vstack([np.ones(space.images), space.centred_rates]).T)[0]
    left_rad = air_rad - air_rad @ basis @ basis.T
    return np.asarray(np.sum(left_rad**2, axis=1) / (space.images - basis.shape[1]))


def atmospheric_drift(
    drift_m: Floats, air_rad: Floats, space: Space, fine: Smoother, wide: Smoother
) -> tuple[Floats, Floats]:
    """Return the part of the ground's drift that is atmosphere, and the variance left in the heights.

    The ground also departs from a DEM because the DEM is wrong. So the drift's finest octave is kept only in
    the share that the atmosphere's variance there explains: a Wiener filter.

    Args:
        drift_m: The height at which the ground appears under each point.
        air_rad: The unwrapped screens there, (points, images).
        space: The points' height and motion.
        fine: At the scale down to which the ground was followed.
        wide: At twice that.
    """
    weights = np.ones(len(drift_m))

    def followed(smoother: Smoother, values: Floats) -> Floats:
        smooth = np.zeros(values.shape, np.float32)
        for _ in range(3):
            smooth += smoother.at_points(smoother.on_nodes(values - smooth, weights))
        return smooth

    octave_m = drift_m - followed(wide, drift_m[:, None])[:, 0]
    octave = variance_rad2(followed(fine, air_rad) - followed(wide, air_rad), space)
    share = min(np.median(octave) * sensitivity(space)[0] ** 2 / (np.mean(octave_m**2) + 1e-12), 1)
    share = np.sqrt(share)  # One scene shows few patches of a scale, so the ratio is only half trusted.
    detail = variance_rad2(air_rad - fine.at_points(fine.on_nodes(air_rad, weights)), space)
    return drift_m - (1 - share) * octave_m, detail + (1 - share) * octave
