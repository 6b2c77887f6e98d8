r"""Find the sign of the LUT's wavenumbers from the data, since ESA's sources disagree on it.

The flattening screen :math:`\phi` cancels the phase of a scatterer on the DEM. So between two nodes that are
:math:`\Delta R` apart in slant range and :math:`\Delta h` in height, at the incidence angle :math:`\theta`,

.. math:: \Delta\phi = -k_z (\Delta R \cos\theta + \Delta h)

where :math:`k_z` has our sign: a scatterer at the height :math:`z` has the phase :math:`+k_z z`.
The images give a second opinion: cross-polar echoes come from above the ground.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.constants import speed_of_light

from tomosar_plugin.io.formats.biomass.annotation import Pass
from tomosar_plugin.io.formats.biomass.images import FLATTENING
from tomosar_plugin.io.stack.bands import OpenFiles, open_band
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack_sources import Image
from tomosar_plugin.records.window import Window

WAVENUMBERS, HEIGHT = "coregistration/waveNumbers", "geometry/height"

_LINES = 5
_SIZE_RATIOS = (0.7, 1.4)
"""Of the screen's kz to the LUT's. One incidence angle serves the whole swath."""
_SHORTEST_SHARE = 0.1
"""Of the longest kz. The sign of a shorter one may be rounding."""
_WINDOW, _WINDOWS_A_SIDE = (32, 8), 4
_CANOPY_M = np.arange(5.0, 41.0, 5.0)
_DECISIVE_RATIO = 1.5


def kz_sign(
    passes: Sequence[Pass], incidence_deg: float, cross_polar: Sequence[Image], feedback: Feedback
) -> float:
    """Return the factor, 1 or -1, on the LUT's kz. `cross_polar` has the ground at zero, or is empty."""
    with OpenFiles() as opened:
        by_screens = _by_screens(passes, incidence_deg, opened)
        by_images = _by_images(passes, cross_polar, opened) if cross_polar else 0
    sign = by_screens or by_images or 1
    found = f"The sign of kz is {'that of' if sign > 0 else 'opposite to'} the LUT's waveNumbers"
    check = 'Check in a section that the canopy is above the ground. If not, use "Reverse the baseline sign".'
    if by_screens and by_images == -by_screens:
        feedback.warn(f"{found} by the flattening screens, but the cross-polar echoes disagree. {check}")
    elif by_screens:
        feedback.info(f"{found}, by the flattening screens{' and the cross-polar echoes' * abs(by_images)}.")
    else:
        basis = "by the cross-polar echoes alone" if by_images else "as ESA's processors assume"
        feedback.warn(f"{found}, {basis}. Their size does not fit the flattening screens. {check}")
    return float(sign)


def _by_screens(passes: Sequence[Pass], incidence_deg: float, opened: OpenFiles) -> int:
    """Return the sign that the screens' slopes imply, or 0 if they do not fit the size of kz."""
    primary = next(one for one in passes if one.is_primary)
    rows, columns = primary.shape
    lines = [Window(int(row), 0, 1, columns) for row in np.linspace(0, rows - 1, _LINES)]

    def along(one: Pass, name: str) -> Floats:
        return np.concatenate([opened.lut(one.layer(name), one.shape).read(line) for line in lines])

    step_m = speed_of_light * primary.intervals_s[1] / 2 * math.cos(math.radians(incidence_deg))
    rise_m = step_m + np.diff(along(primary, HEIGHT))
    found = {}
    for one in (one for one in passes if not one.is_primary):
        expected, slope = along(one, WAVENUMBERS)[:, 1:] * rise_m, -np.diff(along(one, FLATTENING))
        if (known := np.isfinite(expected + slope) & (expected != 0)).any():
            found[one] = np.median(abs(expected[known])), np.median(slope[known] / expected[known])
    longest = max((size for size, _ in found.values()), default=0.0)
    ratios = {one: ratio for one, (size, ratio) in found.items() if size > _SHORTEST_SHARE * longest}
    if not ratios or not all(_SIZE_RATIOS[0] < abs(ratio) < _SIZE_RATIOS[1] for ratio in ratios.values()):
        return 0
    sides = [[one for one, ratio in ratios.items() if ratio * sign > 0] for sign in (1, -1)]
    if all(sides):
        raise InputError(
            f"The waveNumbers of {min(sides, key=len)[0].folder} have the opposite sign to those of other "
            "passes, judged by the flattening screens. Give passes from one run of ESA's stack processor."
        )
    return 1 if sides[0] else -1


def _by_images(passes: Sequence[Pass], images: Sequence[Image], opened: OpenFiles) -> int:
    """Return the sign that puts clearly more power above the ground than below it, or 0."""
    shape = passes[0].shape
    size = min(_WINDOW[0], shape[0]), min(_WINDOW[1], shape[1])
    bands = [open_band(image.band, shape, opened) for image in images]
    luts = [None if one.is_primary else opened.lut(one.layer(WAVENUMBERS), shape) for one in passes]
    shares = (np.arange(_WINDOWS_A_SIDE) + 0.5) / _WINDOWS_A_SIDE
    power = np.zeros(2)
    for down, across in ((down, across) for down in shares for across in shares):
        window = Window(int(down * (shape[0] - size[0])), int(across * (shape[1] - size[1])), *size)
        samples = np.array([band.read(window).ravel() for band in bands])
        kz = np.array([lut.read(window).mean() if lut else 0.0 for lut in luts])
        steering = np.exp(-1j * np.multiply.outer([_CANOPY_M, -_CANOPY_M], kz))
        power += np.nansum(abs(steering @ samples) ** 2, axis=(1, 2))
    above, below = power
    return int(above > _DECISIVE_RATIO * below) - int(below > _DECISIVE_RATIO * above)
