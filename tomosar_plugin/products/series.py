"""Each scatterer's displacement on each date, from the measured phase."""

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.timing import Timing


def residual_phases(samples: Complexes, phases: Floats, pixels: Integers) -> tuple[Floats, Floats]:
    r"""Return what the fitted model leaves of each scatterer's phase.

    A pixel's scatterers get their complex amplitudes together, by least squares. Then each is compared
    with the pixel's samples less the echoes of the others:

    .. math:: r_{k,n} = \arg \Big( \big( g_n - \sum_{l \ne k} e_{l,n} \big) \, e_{k,n}^* \Big),
        \qquad e_{k,n} = \gamma_k \, e^{j \varphi_{k,n}}

    Args:
        samples: The images, (pixels, images).
        phases: Each scatterer's fitted phase, height and motion together, (scatterers, images).
        pixels: Each scatterer's row in `samples`.

    Returns:
        The phases in radians, within half a turn and NaN on a missing date, (scatterers, images), and the
        magnitudes, (scatterers,).
    """
    residuals, magnitudes = np.empty(phases.shape), np.empty(len(phases))
    order = np.argsort(pixels, kind="stable")
    found, starts, counts = np.unique(pixels[order], return_index=True, return_counts=True)
    for count in np.unique(counts):
        members = order[starts[counts == count, None] + np.arange(count)]
        steering, measured = np.exp(1j * phases[members]), samples[found[counts == count], None]
        steering *= measured != 0
        gram = steering.conj() @ steering.transpose(0, 2, 1) + 1e-9 * np.eye(count)
        amplitudes = np.linalg.solve(gram, steering.conj() @ measured.transpose(0, 2, 1))
        echoes = amplitudes * steering
        alone = measured - echoes.sum(axis=1, keepdims=True) + echoes
        residuals[members], magnitudes[members] = np.angle(alone * echoes.conj()), abs(amplitudes[..., 0])
    return np.where(samples[pixels] != 0, residuals, np.nan), magnitudes


def displacements_mm(motion: Floats, residuals: Floats, timing: Timing) -> tuple[Floats, Floats]:
    r"""Return the measured and the fitted motion, both counted from the measured place on the first date.

    .. math:: d_n = \frac{\lambda}{4 \pi} \big( (m_n + r_n) - (m_1 + r_1) \big)

    :math:`m` is the phase of the fitted motion, and :math:`r` the residual.

    Args:
        motion: The phase of the fitted motion, (scatterers, images).
        residuals: What the fit leaves of the measured phase, in the same shape.
        timing: The images' dates and wavelength.
    """
    measured, mm_per_radian = motion + residuals, timing.wavelength_m / (4e-3 * np.pi)
    start = np.where(np.isnan(measured), motion, measured)[:, [np.argmin(timing.years)]]
    return (measured - start) * mm_per_radian, (motion - start) * mm_per_radian
