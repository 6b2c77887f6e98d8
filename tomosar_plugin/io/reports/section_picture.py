"""The picture of a vertical section through a cube."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tomosar_plugin.records.arrays import Floats

SUFFIXES = (".png", ".svg", ".pdf")
_LINE_COLOURS = ("#ffffff", "#5cf2a0")


def draw_section_picture(
    path: Path, distances_m: Floats, heights_m: Floats, power: Floats, lines: Mapping[str, Floats], title: str
) -> None:
    """Draw power, (distances, heights), as a share of each column's greatest, with labelled height lines."""
    from matplotlib.figure import Figure  # Without pyplot, so that any thread may draw.

    figure = Figure(figsize=(11, 4), dpi=130, layout="constrained")
    axes = figure.subplots()
    with np.errstate(invalid="ignore"):
        shares = power / np.fmax.reduce(power, axis=1, keepdims=True)
    mesh = axes.pcolormesh(
        distances_m, heights_m, shares.T, cmap="magma", vmin=0, vmax=1, shading="nearest", rasterized=True
    )
    for (label, line_m), colour in zip(lines.items(), _LINE_COLOURS, strict=False):
        axes.plot(distances_m, line_m, color=colour, linewidth=1.1, label=label)
    if lines:
        axes.legend(loc="upper right", facecolor="0.25", labelcolor="white")
    axes.set(xlabel="Distance along the line (m)", ylabel="Height above the terrain (m)", facecolor="0.8")
    axes.set_title(title.replace("$", r"\$"))
    figure.colorbar(mesh, ax=axes, label="Power, as a share of the column's greatest", pad=0.01)
    figure.savefig(path)
