"""Figures drawn with matplotlib, which loads only when one is drawn. With no pyplot, any thread may draw."""

import math
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.trained_model import LossCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
_LINE_COLOURS = ("#ffffff", "#5cf2a0")
_PANEL_IN, _MARGIN_IN = (3.3, 2.05), (0.7, 0.55)
"""A panel without its labels, and its left and bottom margins, in inches."""


def png(figure: "Figure", *, dpi: int = 110) -> bytes:
    """Return a figure as a PNG file's content."""
    file = BytesIO()
    figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
    return file.getvalue()


def panel_grid(
    count: int, columns: int, *, legend_in: float = 0, title_in: float = 0.8
) -> tuple["Figure", list[Any]]:
    """Return panels with fixed margins, which draw in half the time of an automatic layout."""
    rows = math.ceil(count / columns)
    box_in = np.add(_MARGIN_IN, _PANEL_IN) + np.array([0.1 + legend_in, title_in])
    figure_in = box_in * (columns, rows)
    figure = _figure(figsize=tuple(figure_in))
    corners_in = [box_in * (index % columns, rows - 1 - index // columns) for index in range(count)]
    places = [np.array([corner_in + _MARGIN_IN, _PANEL_IN]) / figure_in for corner_in in corners_in]
    return figure, [figure.add_axes(tuple(place.ravel())) for place in places]


def draw_loss_curve(path: Path, losses: LossCurve, title: str, loss_name: str) -> None:
    """Draw the losses against the steps, in the format that the path's ending names."""
    figure = _figure(figsize=(7, 4.2), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.plot(losses.steps, losses.training, color="#0072b2", label="Training batches")
    axes.plot(losses.steps, losses.validation, ".-", color="#d55e00", label="Held-out examples")
    axes.set(title=title, xlabel="Training step", ylabel=loss_name)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path)


def draw_section_picture(
    path: Path, distances_m: Floats, heights_m: Floats, power: Floats, lines: Mapping[str, Floats], title: str
) -> None:
    """Draw power, (distances, heights), as a share of each column's greatest, with labelled height lines."""
    figure = _figure(figsize=(11, 4), dpi=130, layout="constrained")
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


def _figure(**settings: Any) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(**settings)
