"""Whether a stack can answer a search, and what to say if not."""

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.resolution import ambiguity, grating_lobe, side_lobe
from tomosar_plugin.signal.steering import Space

MOST_ATOMS = 400_000
_HIGH_SIDE_LOBE = 0.5
_MANY_IMAGES = 12
"""With fewer, such side lobes are the rule."""


def in_words(axis: str, value: float) -> str:
    """Return an amount along an axis, for a message."""
    name, unit = AXIS_WORDS[axis]
    return f"{value:.3g} {unit} in {name}"


def check_kz(kz_samples: Floats) -> None:
    """Refuse (points, images) wavenumbers from which no height follows."""
    if not (kz_samples.size and np.isfinite(kz_samples).all()):
        raise InputError("kz is missing or not finite. Give one value in rad/m for each image.")
    if (np.ptp(kz_samples, axis=1) <= 1e-6 * np.abs(kz_samples).max(axis=1)).any():
        raise InputError(
            "All images have the same baseline (kz), so heights cannot be told apart. "
            "Check the baselines: the images must come from different tracks."
        )


def search_space(kz: Floats, timing: Timing | None, search: Search) -> Space:
    """Return the space of a search, or refuse one that the images cannot support."""
    axes = [AXIS_WORDS[axis][0] for axis in search.spans]
    if timing is None and len(axes) > 1:
        raise InputError("Motion can be estimated only with the images' dates and the wavelength. Give both.")
    rates = np.vstack([kz, timing.motion_rates(search)]) if timing else np.array([kz])
    space = Space(rates, np.array(list(search.spans.values())))
    if space.freedom(1) < 1:
        raise InputError(
            f"{space.images} images are too few to estimate {', '.join(axes)}. "
            f"Give at least {int(np.ceil(2 + space.axes / 2))}, or leave a motion term out."
        )
    for axis, row in zip(axes, rates, strict=True):
        if np.ptp(row) <= 1e-9 * np.abs(row).max():
            raise InputError(
                f"The dates or temperatures are all alike for {axis}. Leave that term out of the search."
            )
    if np.prod(np.maximum(space.cells, 0.25)) > MOST_ATOMS or matching_grid(space).size > MOST_ATOMS:
        extents = " by ".join(f"{cells:.0f} in {axis}" for axis, cells in zip(axes, space.cells, strict=True))
        raise InputError(
            f"The search spans too many resolution cells, {extents}: over {MOST_ATOMS:,} atoms. "
            "Narrow the ranges, and check the units of the baselines and the wavelength."
        )
    return space


def most_scatterers(space: Space, wanted: int, feedback: Feedback) -> int:
    """Return how many scatterers the images can support, and warn if that is fewer than wanted."""
    most = max(order for order in range(1, wanted + 1) if space.freedom(order) >= 1)
    if most < wanted:
        feedback.warn(
            f"{space.images} images can support only {most} scatterer(s) per pixel in this search, not "
            f"{wanted}. Add images or leave a motion term out to find more."
        )
    return most


def warn_of_ambiguity(space: Space, axes: tuple[str, ...], feedback: Feedback) -> None:
    """Say so if a range is longer than its axis's ambiguity. It is a warning if it holds a grating lobe."""
    for axis, rates, length in zip(axes, space.rates, np.ptp(space.bounds, axis=1), strict=True):
        if repeat := grating_lobe(rates, length):
            feedback.warn(
                f"The samples nearly repeat every {in_words(axis, repeat)} (a grating lobe), within the "
                "search, so scatterers may be placed one repeat off. Make that range shorter than this."
            )
        elif (
            (lobe := side_lobe(rates, length)) and lobe[1] > _HIGH_SIDE_LOBE and space.images >= _MANY_IMAGES
        ):
            cause = "Bunched baselines" if axis == "height_m" else "Gaps in the dates"
            feedback.warn(
                f"{cause} leave an ambiguity of {in_words(axis, lobe[0])}: a side lobe with {lobe[1]:.0%} "
                "of a scatterer's power. Faint points may be off by that much, and then state a large "
                "error. Filter by the stated error, or add images."
            )
        elif length > (longest := ambiguity(rates)) and (lobe := side_lobe(rates, length)):
            feedback.info(
                f"The search is longer than the ambiguity of {in_words(axis, longest)}. It holds no grating "
                f"lobe, but a side lobe with {lobe[1]:.0%} of a scatterer's power."
            )


def warn_of_ambiguity_height(kz_samples: Floats, heights_m: Floats, feedback: Feedback) -> None:
    """Warn if the heights of a profile span more than the ambiguity anywhere in the scene."""
    if np.ptp(heights_m) > (ambiguity_m := ambiguity(kz_samples)):
        feedback.warn(
            f"The heights from {heights_m[0]:g} to {heights_m[-1]:g} m span more than the ambiguity height, "
            f"which is as low as {ambiguity_m:.1f} m. The ground and the canopy will show again that far "
            "above or below their true place. Make the range shorter than this."
        )
