"""Tell from a sample of windows whether the images of a forest carry phase errors."""

import numpy as np

from tomosar_plugin.forest.ground_phase import (
    by_polarimetry,
    fit_to_a_height,
    linked_phases,
    mean_over_polarisations,
)
from tomosar_plugin.forest.screening import incoherent, pixels_per_look
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.covariance import window_covariance

_SIDE = 7
_FEWEST_WINDOWS = 5
_UNCALIBRATED_BELOW = 0.85


def phase_fits(
    reader: StackReader, scene: Window, window: tuple[int, int], feedback: Feedback
) -> list[float]:
    """Return for some coherent windows how well one height explains the phases of their sharpest layer.

    A phase error of s radians in every image lowers that coherence to about ``exp(-s * s / 2)``.
    """
    images, fits = reader.stack.image_count, []
    for row, column in zip(*reader.lattice(_SIDE, scene), strict=True):
        feedback.check()
        part = Window(int(row), int(column), 1, 1).grown(window[0] // 2, window[1] // 2).clipped(scene)
        tile = reader.read_polarisations(part)
        valid, samples = tile.samples.all(axis=(1, 2)), tile.samples.reshape(*part.shape, -1)
        if valid.sum() < 2 * images:
            continue
        covariance = window_covariance(samples, part.shape)[0][0]
        kz, mean = tile.kz[valid].mean(axis=0, keepdims=True), mean_over_polarisations(covariance, images)
        looks = np.array([valid.sum() / pixels_per_look(samples, part.shape)])
        if np.ptp(kz) and not incoherent(mean, looks)[0]:
            phasors = by_polarimetry(covariance, kz) if reader.stack.other_images else linked_phases(mean)
            fits.append(float(fit_to_a_height(phasors, kz)[0]))
    return fits if len(fits) >= _FEWEST_WINDOWS else []


def warn_if_uncalibrated(
    reader: StackReader, scene: Window, window: tuple[int, int], feedback: Feedback
) -> None:
    """Warn if the phases of most windows fit no height, and say what zero means after a calibration."""
    screen = reader.stack.screen
    if screen and screen.zero:
        feedback.info(screen.zero)
    fits = phase_fits(reader, scene, window, feedback)
    if fits and (fit := float(np.median(fits))) < _UNCALIBRATED_BELOW:
        feedback.warn(
            f"The stack looks uncalibrated: the phases of a typical window fit one height with a coherence "
            f'of only {fit:.2f}. Heights will be wrong or missing. Run "Calibrate forest" (calibrate_forest) '
            + (
                "again with another window, and check kz."
                if screen
                else "first, and use the layer that it writes."
            )
        )
