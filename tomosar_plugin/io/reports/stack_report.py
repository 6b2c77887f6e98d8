"""A stack's report: what its baselines and dates can resolve, in words, tables and figures."""

import numpy as np

from tomosar_plugin.io.reports.figures import panel_grid, png
from tomosar_plugin.io.reports.html_page import COLOURS, bullets, heading, page, picture, table, text
from tomosar_plugin.io.reports.stack_advice import DASH, StackFacts, advice, amount, title_of
from tomosar_plugin.records.search import AXIS_WORDS
from tomosar_plugin.records.stack import UNDATED
from tomosar_plugin.signal.resolution import SNR_DB, Axis


def stack_page(facts: StackFacts) -> str:
    """Return the report."""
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
        *_resolution(facts),
        *_precision(facts),
        *_confounding(facts),
    ]
    return page(f"The stack {stack.path.name}" if stack.path else "The stack", parts)


def _resolution(facts: StackFacts) -> list[str]:
    rows = []
    for axis in facts.axes:
        span = facts.search.spans.get(axis.name)
        searched = f"{span[0]:g} to {span[1]:g}" if span else "left out"
        rows.append([title_of(axis), amount(axis, axis.resolution), amount(axis, axis.ambiguity), searched])
    return [
        heading("Resolution and ambiguity"),
        table(["", "Rayleigh resolution", "Ambiguity", "Default range"], rows),
        text(
            "The ambiguity is the distance to a scatterer's first ghost of over 80% of its power, or at most "
            "what even spacing would give. Keep each range shorter. The curves show how a lone scatterer's "
            "power spreads along each axis, up to the ambiguity (dashed)."
        ),
        picture("Response to a lone scatterer", _response_picture(facts)),
    ]


def _precision(facts: StackFacts) -> list[str]:
    rows = [
        [title_of(axis), *(amount(axis, axis.precision(level) * axis.inflation) for level in SNR_DB)]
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
                title_of(axis),
                f"{height.correlation(axis):+.2f}",
                f"{growth:.2f} times" if np.isfinite(growth) else DASH,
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
    dates, reference = facts.stack.timing.dates, facts.stack.reference_index
    dated = UNDATED not in dates and len(set(dates)) > 1
    when = np.array(dates, "datetime64[D]") if dated else np.arange(1, len(dates) + 1)
    panel.plot(when, facts.baselines_m, "o", color=COLOURS[0], label="Image")
    panel.plot(when[reference], facts.baselines_m[reference], "D", color=COLOURS[1], ms=8, label="Reference")
    panel.set(xlabel="Date" if dated else "Image number", ylabel="Perpendicular baseline (m)")
    if not dated:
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
