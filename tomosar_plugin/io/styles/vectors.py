"""QGIS layer styles (``.qml``) that colour points or polygons by a field."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

# Nothing is parsed.
from xml.etree.ElementTree import Element, SubElement  # nosec B405

import numpy as np

from tomosar_plugin.io.styles.qml import style_text


def graduated_style(
    kind: Literal["marker", "fill"], field: str, colours: Sequence[str], low: float, high: float, unit: str
) -> str:
    """Return a style with a class for each colour from `low` to `high`. The outer classes are open."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="graduatedSymbol", attr=field)
    ranges, symbols = SubElement(renderer, "ranges"), SubElement(renderer, "symbols")
    inner = [float(f"{edge:.3g}") for edge in np.linspace(low, high, len(colours) + 1)[1:-1]]
    edges = [-1e9, *inner, 1e9]
    labels = [f"{start:g} to {end:g}" for start, end in pairwise(inner)]
    labels = [f"Below {inner[0]:g}", *labels, f"Above {inner[-1]:g}"]
    for index, (colour, label) in enumerate(zip(colours, labels, strict=True)):
        bounds = {"lower": str(edges[index]), "upper": str(edges[index + 1])}
        SubElement(ranges, "range", bounds, symbol=str(index), label=f"{label} {unit}", render="true")
        symbol = SubElement(symbols, "symbol", type=kind, name=str(index), alpha="1")
        layer = SubElement(symbol, "layer", {"class": f"Simple{kind.capitalize()}", "enabled": "1"})
        options = SubElement(layer, "Option", type="Map")
        marker = {"size": "1.2", "outline_style": "no"} if kind == "marker" else {}
        for name, value in {"color": colour, **marker}.items():
            SubElement(options, "Option", type="QString", name=name, value=value)
    return style_text(root)
