"""A stack's report: what its baselines and dates can resolve, in plain words, tables and figures."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.io.reports.figures import panel_grid, png
from tomosar_plugin.io.reports.html_page import COLOURS, bullets, heading, page, picture, table, text
from tomosar_plugin.io.reports.stack_checks import time_axis
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.signal.resolution import ORDINARY, SNR_DB, Axis

_CONFOUNDED, _STRONG_SIDELOBE, _FEW_IMAGES = 1.4, 0.5, 12
_COARSE_M = 40.0
_DASH = "\N{EN DASH}"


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


def stack_page(facts: StackFacts, checks: list[str]) -> str:
    """Return the report, with the sections of `stack_checks`."""
    stack = facts.stack
    summary = (
        f"{stack.image_count} images, {stack.period}, wavelength {100 * stack.timing.wavelength_m:.3g}"
        f" cm. {stack.window.rows:,} by {stack.window.columns:,} pixels of {stack.pixel_size_m[0]:.1f} by "
        f"{stack.pixel_size_m[1]:.1f} m. "
        + ("It is calibrated." if stack.screen else "It has not been through Calibrate.")
    )
    parts = [
        text(summary),
        heading("What it can and cannot resolve"),
        bullets(advice(facts)),
        text("These are best cases from the geometry alone. They assume that the phase is calibrated."),
        heading("Baselines and time"),
        picture("Baselines and time", _baseline_picture(facts)),
        *checks,
        *_resolution(facts),
        *_precision(facts),
        *_confounding(facts),
    ]
    return page(f"The stack {stack.path.name}" if stack.path else "The stack", parts)


def advice(facts: StackFacts) -> list[str]:
    """Return what the stack can and cannot resolve, as sentences of plain text."""
    return [
        *_on_height(facts),
        *_on_layover(facts),
        *_on_motion(facts),
        *_on_grating_lobes(facts),
        _on_method(facts),
    ]


def _on_height(facts: StackFacts) -> list[str]:
    height, low_m, high_m = facts.axes[0], facts.resolutions_m.min(), facts.resolutions_m.max()
    sentences = [
        f"A lone scatterer of ordinary strength ({SNR_DB[ORDINARY]:g} dB above the noise) gets its height to "
        f"{_error(height)} at best. Heights are unambiguous over {_amount(height, height.ambiguity)}."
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
        f"their heights differ by {_amount(height, height.resolution)} or more. Bright point scatterers can "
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
        name = _title_of(axis)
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
            f"The baselines run with {_title_of(rival).lower()} (correlation {likeness:.2f}), so it can "
            "pass for height. Trust heights only on stable ground, or add images that break the trend."
        )
    else:
        sentences.append(f"Height and motion are well told apart (correlation at most {likeness:.2f}).")
    return sentences


def _on_grating_lobes(facts: StackFacts) -> list[str]:
    sentences = []
    for axis in facts.axes:
        span = facts.search.spans.get(axis.name)
        peak = span and axis.sidelobe(span[1] - span[0])
        if peak and peak[1] > _STRONG_SIDELOBE:
            sentences.append(
                f"In {_title_of(axis).lower()}, a scatterer has a false peak of {peak[1]:.0%} of its power, "
                f"{_amount(axis, peak[0])} away. Noise can put it there. Search a shorter range if you can."
            )
    return sentences


def _on_method(facts: StackFacts) -> str:
    start = 'For a city, take the Bayesian detector with "Use the neighbours"'
    if facts.axes[0].resolution > _COARSE_M:
        return f"{start} and one scatterer per pixel. Without the neighbours, heights scatter widely."
    if facts.stack.image_count < _FEW_IMAGES:
        return f"{start}. With so few images, a pixel alone misses most walls and roofs."
    return f"{start}. To study the scatterers of single pixels, leave the neighbours off."


def _resolution(facts: StackFacts) -> list[str]:
    rows = []
    for axis in facts.axes:
        span = facts.search.spans.get(axis.name)
        searched = f"{span[0]:g} to {span[1]:g}" if span else "left out"
        rows.append(
            [_title_of(axis), _amount(axis, axis.resolution), _amount(axis, axis.ambiguity), searched]
        )
    return [
        heading("Resolution and ambiguity"),
        table(["", "Rayleigh resolution", "Ambiguity", "Default range"], rows),
        text(
            "The ambiguity is the distance to a scatterer's first grating lobe: a false peak of over 80% of "
            "its power. It is at most what even spacing would give. Keep each range shorter. The curves show "
            "how a lone scatterer's power spreads along each axis, up to the ambiguity (dashed)."
        ),
        picture("Response to a lone scatterer", _response_picture(facts)),
    ]


def _precision(facts: StackFacts) -> list[str]:
    rows = [
        [_title_of(axis), *(_amount(axis, axis.precision(level) * axis.inflation) for level in SNR_DB)]
        for axis in facts.axes
    ]
    return [
        heading("Expected precision"),
        text(
            "The Cramér-Rao bound on a lone scatterer's standard deviation, by its signal-to-noise ratio in "
            "one image, when the default terms are estimated with it. A dash means that it cannot be told."
        ),
        table(["", *(f"{level:g} dB" for level in SNR_DB)], rows),
    ]


def _confounding(facts: StackFacts) -> list[str]:
    height, rows = facts.axes[0], []
    for axis in facts.axes[1:]:
        growth = Axis(height.name, height.rates, axis.rates[None]).inflation
        rows.append(
            [
                _title_of(axis),
                f"{height.correlation(axis):+.2f}",
                f"{growth:.2f} times" if np.isfinite(growth) else _DASH,
                f"{height.bias_from(axis):+.2f} m for 1 {AXIS_WORDS[axis.name][1]}",
            ]
        )
    header = ["", "Correlation with baselines", "Height error if estimated", "Height bias if left out"]
    words = "Motion whose course resembles the baselines looks like height. The bias holds for small motion."
    return (
        [heading("How far height and motion are confounded"), text(words), table(header, rows)]
        if rows
        else []
    )


def _baseline_picture(facts: StackFacts) -> bytes:
    figure, (panel,) = panel_grid(1, 1, legend_in=4.5, title_in=0.3)
    panel.set_position((0.1, 0.18, 0.87, 0.72))
    (when, label), reference = time_axis(facts.stack), facts.stack.reference_index
    panel.plot(when, facts.baselines_m, "o", color=COLOURS[0], label="Image")
    panel.plot(when[reference], facts.baselines_m[reference], "D", color=COLOURS[1], ms=8, label="Reference")
    panel.set(xlabel=label, ylabel="Perpendicular baseline (m)")
    if label != "Date":
        panel.locator_params(axis="x", integer=True)
    panel.tick_params(labelsize=8)
    panel.grid(color="0.93")
    panel.legend(ncol=2, frameon=False, loc="lower left", bbox_to_anchor=(0, 0.97))
    return png(figure)


def _response_picture(facts: StackFacts) -> bytes:
    figure, panels = panel_grid(max(2, len(facts.axes)), 3 if len(facts.axes) == 3 else 2, title_in=0.2)
    for panel, axis in zip(panels, facts.axes, strict=False):
        panel.plot(*axis.response(), color=COLOURS[0], linewidth=1.2)
        panel.axvline(axis.ambiguity, color=COLOURS[1], linestyle="--", linewidth=1)
        panel.set(xlim=(0, axis.ambiguity + axis.resolution / 2), ylim=(0, 1.03), ylabel="Share of power")
        panel.set_xlabel(f"Distance in {' ('.join(AXIS_WORDS[axis.name])})")
        panel.grid(color="0.93")
    for spare in panels[len(facts.axes) :]:
        spare.remove()
    return png(figure)


def _title_of(axis: Axis) -> str:
    """Return an axis's name, for the start of a sentence."""
    return AXIS_WORDS[axis.name][0].capitalize()


def _error(axis: Axis) -> str:
    return _amount(axis, axis.precision(SNR_DB[ORDINARY]) * axis.inflation)


def _amount(axis: Axis, value: float) -> str:
    """Return a length along an axis with its unit, or a dash if it is endless."""
    return f"{_number(value)} {AXIS_WORDS[axis.name][1]}" if np.isfinite(value) else _DASH


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"
