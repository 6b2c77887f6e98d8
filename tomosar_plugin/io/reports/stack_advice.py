"""What a stack can and cannot resolve, in plain words."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.signal.resolution import ORDINARY, SNR_DB, Axis

_CONFOUNDED, _STRONG_SIDELOBE, _FEW_IMAGES = 1.4, 0.5, 12
_COARSE_M = 40.0
DASH = "\N{EN DASH}"


@dataclass(frozen=True, eq=False)
class StackFacts:
    """What the report is drawn from.

    Attributes:
        stack: The stack.
        search: Its default search.
        axes: Height, then each motion term that varies between the images, at the scene's median kz.
        baselines_m: The perpendicular baselines there.
        resolutions_m: The height resolution at points all over the scene.
        most_scatterers: How many in a pixel the number of images allows in that search.
    """

    stack: Stack
    search: Search
    axes: tuple[Axis, ...]
    baselines_m: Floats
    resolutions_m: Floats
    most_scatterers: int


def advice(facts: StackFacts) -> list[str]:
    """Return what the stack can and cannot resolve, as sentences of plain text."""
    return [*_on_height(facts), *_on_layover(facts), *_on_motion(facts), *_on_ghosts(facts)]


def _on_height(facts: StackFacts) -> list[str]:
    height, low_m, high_m = facts.axes[0], facts.resolutions_m.min(), facts.resolutions_m.max()
    sentences = [
        f"A lone scatterer of ordinary strength ({SNR_DB[ORDINARY]:g} dB above the noise) gets its height to "
        f"{_error(height)} at best. Heights are unambiguous over {amount(height, height.ambiguity)}."
    ]
    if high_m > 1.05 * low_m:
        sentences.append(
            f"Across the scene the height resolution runs from {_number(low_m)} to {_number(high_m)} m. The "
            "figures here are for its median, and change in proportion elsewhere."
        )
    return sentences


def _on_layover(facts: StackFacts) -> list[str]:
    height, images = facts.axes[0], facts.stack.image_count
    if facts.most_scatterers < 2:
        return [f"{images} images cannot separate two scatterers in a pixel. That takes at least 4."]
    sentences = [
        f"Layers in one pixel, such as a wall and the ground or a canopy and its floor, show as two peaks if "
        f"their heights differ by {amount(height, height.resolution)} or more. Bright point scatterers can "
        'be told apart closer than that: the tool "What can my stack resolve?" measures how close.'
    ]
    if height.resolution > _COARSE_M:
        sentences.append(
            "That is more than most buildings and trees are tall, so expect one scatterer in most pixels and "
            "no forest profile. Only a wider spread of baselines would help."
        )
    if images < _FEW_IMAGES:
        sentences.append(
            f"With only {images} images, the urban tools will miss faint scatterers, and find at most "
            f"{facts.most_scatterers} in a pixel. The forest tools average pixels, and so need fewer images."
        )
    return sentences


def _on_motion(facts: StackFacts) -> list[str]:
    if len(facts.axes) == 1:
        return ["Motion cannot be estimated: the images have no dates that differ. Search in height alone."]
    sentences = []
    for axis in facts.axes[1:]:
        name = title_of(axis)
        if axis.name in facts.search.spans:
            sentences.append(f"{name} can be estimated, to {_error(axis)} at best.")
        elif axis.inflation > _CONFOUNDED:
            sentences.append(f"{name} is left out by default: these images confound it with other terms.")
        elif axis.name == "seasonal_mm" and facts.search.thermal_mm_per_c:
            sentences.append(f"{name} is left out by default, as thermal motion takes its place.")
        else:
            sentences.append(f"{name} is left out by default: the images are too few, or too close in time.")
    height = facts.axes[0]
    rival = max(facts.axes[1:], key=lambda axis: abs(height.correlation(axis)))
    if (likeness := abs(height.correlation(rival))) > 0.7:
        sentences.append(
            f"The baselines run with {title_of(rival).lower()} (correlation {likeness:.2f}), so it can "
            "pass for height. Trust heights only on stable ground, or add images that break the trend."
        )
    else:
        sentences.append(f"Height and motion are well told apart (correlation at most {likeness:.2f}).")
    return sentences


def _on_ghosts(facts: StackFacts) -> list[str]:
    sentences = []
    for axis in facts.axes:
        span = facts.search.spans.get(axis.name)
        peak = span and axis.sidelobe(span[1] - span[0])
        if peak and peak[1] > _STRONG_SIDELOBE:
            sentences.append(
                f"In {title_of(axis).lower()}, a scatterer has a false peak of {peak[1]:.0%} of its power, "
                f"{amount(axis, peak[0])} away. Noise can put it there. Search a shorter range if you can."
            )
    return sentences


def title_of(axis: Axis) -> str:
    """Return an axis's name, for the start of a sentence."""
    return AXIS_WORDS[axis.name][0].capitalize()


def _error(axis: Axis) -> str:
    return amount(axis, axis.precision(SNR_DB[ORDINARY]) * axis.inflation)


def amount(axis: Axis, value: float) -> str:
    """Return a length along an axis with its unit, or a dash if it is endless."""
    return f"{_number(value)} {AXIS_WORDS[axis.name][1]}" if np.isfinite(value) else DASH


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"
