"""QGIS layer styles (``.qml``) for single-band rasters and point clouds."""

from collections.abc import Mapping, Sequence

# Nothing is parsed.
from xml.etree.ElementTree import Element, SubElement, indent, tostring  # nosec B405

import numpy as np

VIRIDIS = ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725")
MAGMA = ("#000004", "#51127c", "#b73779", "#fc8961", "#fcfdbf")
RED_TO_BLUE = ("#a50026", "#f46d43", "#fdc374", "#ffffbf", "#abd9e9", "#5c91c2", "#313695")
"""Its middle is pale yellow, so that still ground stands out from a white canvas."""

OPENING = "<!DOCTYPE qgis>\n<!-- TomoSAR wrote this style, and may replace it. -->\n"
"""How our styles begin. One that QGIS has saved does not."""


def ramp_style(colours: Sequence[str], low: float, high: float, unit: str, *, band: int = 1) -> str:
    """Return a style that spreads `colours` evenly from `low` to `high`, with `unit` in the legend."""
    root, renderer = _document(
        "singlebandpseudocolor", band=str(band), classificationMin=str(low), classificationMax=str(high)
    )
    SubElement(SubElement(renderer, "minMaxOrigin"), "limits").text = "None"
    _add_shader(SubElement(renderer, "rastershader"), colours, low, high, unit)
    return style_text(root)


def cloud_style(field: str, colours: Sequence[str], low: float, high: float, unit: str) -> str:
    """Return the like of `ramp_style` for a field of a point cloud, with the highest points on top."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    ramp = {"type": "ramp", "attribute": field, "min": str(low), "max": str(high)}
    symbol = {"pointSize": "0.9", "pointSizeUnit": "MM", "pointSymbol": "1", "drawOrder2d": "1"}
    _add_shader(SubElement(root, "renderer", ramp | symbol), colours, low, high, unit)
    return style_text(root)


def _add_shader(parent: Element, colours: Sequence[str], low: float, high: float, unit: str) -> None:
    suffix = f" {unit}" if unit else ""
    shader = SubElement(
        parent,
        "colorrampshader",
        colorRampType="INTERPOLATED",
        classificationMode="1",
        clip="0",
        minimumValue=str(low),
        maximumValue=str(high),
    )
    for value, colour in zip(np.linspace(low, high, len(colours)).round(9).tolist(), colours, strict=True):
        SubElement(shader, "item", value=str(value), color=colour, alpha="255", label=f"{value:.4g}{suffix}")
    SubElement(shader, "rampLegendSettings", useContinuousLegend="1", orientation="2", suffix=suffix)
    _add_gradient(shader, colours)


def _add_gradient(shader: Element, colours: Sequence[str]) -> None:
    """A cloud's legend is drawn from this alone, and would be viridis without it."""
    first, *inner, last = (",".join(map(str, bytes.fromhex(f"{colour[1:]}ff"))) for colour in colours)
    stops = ":".join(f"{place / (len(colours) - 1)};{colour}" for place, colour in enumerate(inner, 1))
    options = SubElement(
        SubElement(shader, "colorramp", type="gradient", name="[source]"), "Option", type="Map"
    )
    for name, value in {"color1": first, "color2": last, "stops": stops}.items():
        SubElement(options, "Option", type="QString", name=name, value=value)


def class_style(classes: Mapping[int, tuple[str, str]]) -> str:
    """Return a style that gives each value its colour and label."""
    root, renderer = _document("paletted")
    palette = SubElement(renderer, "colorPalette")
    for value, (colour, label) in classes.items():
        SubElement(palette, "paletteEntry", value=str(value), color=colour, alpha="255", label=label)
    return style_text(root)


def _document(kind: str, **attributes: str) -> tuple[Element, Element]:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    common = {"type": kind, "band": "1", "opacity": "1", "alphaBand": "-1"}
    return root, SubElement(SubElement(root, "pipe"), "rasterrenderer", common | attributes)


def style_text(root: Element) -> str:
    """Return the content of the file."""
    indent(root)
    return f"{OPENING}{tostring(root, encoding='unicode')}\n"
