"""The part of a stack's report that comes from its images: gains and coverage, and the network's parts."""

from typing import Any

import numpy as np

from tomosar_plugin.io.reports.figures import panel_grid, png
from tomosar_plugin.io.reports.html_page import COLOURS, bullets, heading, picture, text
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.network_maps import NetworkMaps
from tomosar_plugin.records.stack import UNDATED, Stack


def time_axis(stack: Stack) -> tuple[Any, str]:
    """Return each image's date, or its number where dates do not tell, and the axis's label."""
    dates = stack.timing.dates
    if UNDATED not in dates and len(set(dates)) > 1:
        return np.array(dates, "datetime64[D]"), "Date"
    return np.arange(1, len(dates) + 1), "Image number"


def stack_checks(stack: Stack, covered: Floats, zero: str) -> list[str]:
    """Return the sections, for a stack with its gains and the share of the pixels that each image covers."""
    parts = [
        heading("Gains and coverage by date"),
        text(
            "The urban tools level the gains, which are all 0 unless one is clearly not. A pixel that lacks "
            "some dates is inverted with the others. Both figures come from a sample of the pixels."
        ),
        picture("Gains and coverage by date", _date_picture(stack, covered)),
        heading("What heights and motion are relative to"),
        text(zero),
    ]
    if network := stack.network:
        parts += [bullets(list(network.warnings))] if network.warnings else []
        parts += [
            text("Motion compares only within one part of the network of persistent scatterers."),
            picture("The network's parts and velocity", _network_picture(stack, network)),
        ]
    return parts


def _date_picture(stack: Stack, covered: Floats) -> bytes:
    figure, (gains, cover) = panel_grid(2, 2, legend_in=0.3, title_in=0.2)
    (when, label), gains_db = time_axis(stack), np.array(stack.gains_db)
    gains.plot(when, gains_db, "o", color=COLOURS[0], ms=4)
    gains.set(xlabel=label, ylabel="Gain (dB)", ylim=(gains_db.min() - 1, gains_db.max() + 1))
    cover.plot(when, 100 * covered, "o", color=COLOURS[0], ms=4)
    cover.set(xlabel=label, ylabel="Pixels with data (%)", ylim=(0, 105))
    for panel in (gains, cover):
        panel.set_xticks(when[np.linspace(0, len(when) - 1, 3).astype(int)])
        panel.tick_params(labelsize=8)
        panel.grid(color="0.93")
    return png(figure)


def _network_picture(stack: Stack, network: NetworkMaps) -> bytes:
    figure, (parts, velocity) = panel_grid(2, 2, legend_in=0.6, title_in=0.3)
    (rows, columns), count = network.part.shape, int(network.part.max())
    across = network.first_column + network.step_columns * np.array([-0.5, columns - 0.5])
    down = network.first_row + network.step_rows * np.array([rows - 0.5, -0.5])
    shown = {"extent": (*across, *down), "aspect": stack.pixel_size_m[0] / stack.pixel_size_m[1]}
    parts.imshow((network.part - 1) % 10, cmap="tab10", vmin=-0.5, vmax=9.5, interpolation="nearest", **shown)
    for part in range(1, min(count, 10) + 1):
        if len(nodes := np.argwhere(network.part == part)):
            row, column = np.median(nodes, axis=0) * (network.step_rows, network.step_columns)
            parts.text(
                network.first_column + column, network.first_row + row, part, color="white", ha="center"
            )
    reach = max(float(np.abs(network.velocity_mm_yr).max()), 1)
    image = velocity.imshow(network.velocity_mm_yr, cmap="RdBu", vmin=-reach, vmax=reach, **shown)
    figure.colorbar(image, ax=velocity, label="mm/yr")
    for panel, title in ((parts, f"{count} connected part(s)"), (velocity, "Smooth velocity")):
        panel.set(title=title, xlabel="Column", ylabel="Row")
        panel.tick_params(labelsize=8)
    return png(figure)
