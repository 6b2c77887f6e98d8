"""What the figures drawn with matplotlib share. They use no pyplot, so any thread may draw them."""

import math
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_PANEL_IN, _MARGIN_IN = (3.3, 2.05), (0.7, 0.55)
"""A panel without its labels, and its left and bottom margins, in inches."""


def png(figure: Figure, *, dpi: int = 110) -> bytes:
    """Return a figure as a PNG file's content."""
    file = BytesIO()
    figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
    return file.getvalue()


def panel_grid(
    count: int, columns: int, *, legend_in: float = 0, title_in: float = 0.8
) -> tuple[Figure, list[Any]]:
    """Return panels with fixed margins, which draw in half the time of an automatic layout."""
    rows = math.ceil(count / columns)
    box_in = np.add(_MARGIN_IN, _PANEL_IN) + np.array([0.1 + legend_in, title_in])
    figure_in = box_in * (columns, rows)
    figure = Figure(tuple(figure_in))
    corners_in = [box_in * (index % columns, rows - 1 - index // columns) for index in range(count)]
    places = [np.array([corner_in + _MARGIN_IN, _PANEL_IN]) / figure_in for corner_in in corners_in]
    return figure, [figure.add_axes(tuple(place.ravel())) for place in places]
