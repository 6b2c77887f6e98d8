"""QGIS layer styles (``.qml``) for rasters, clouds and vectors, and where each goes so that no other is lost.

QGIS applies ``name.qml`` to every layer called ``name``, whatever its ending, and saves the user's own there.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, indent, tostring  # nosec B405  # nosec B405

import numpy as np

from tomosar_plugin.io.atomic import check_output
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

# Nothing is parsed.


VIRIDIS = ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725")
MAGMA = ("#000004", "#51127c", "#b73779", "#fc8961", "#fcfdbf")
RED_TO_BLUE = ("#a50026", "#f46d43", "#fdc374", "#ffffbf", "#abd9e9", "#5c91c2", "#313695")
"""Its middle is pale yellow, so that still ground stands out from a white canvas."""

OPENING = "<!DOCTYPE qgis>\n<!-- TomoSAR wrote this style, and may replace it. -->\n"
"""How our styles begin. One that QGIS has saved does not."""
_VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".tab", ".sqlite", ".parquet")
_RASTERS = (".tif", ".tiff", ".vrt", ".img", ".jp2", ".asc", ".nc")


def ramp_style(colours: Sequence[str], low: float, high: float, unit: str, *, band: int = 1) -> str:
    """Return a style that spreads `colours` evenly from `low` to `high`, with `unit` in the legend."""
    root, renderer = _document(
        "singlebandpseudocolor", band=str(band), classificationMin=str(low), classificationMax=str(high)
    )
    SubElement(SubElement(renderer, "minMaxOrigin"), "limits").text = "None"
    _add_shader(SubElement(renderer, "rastershader"), colours, low, high, unit)
    return _style_text(root)


def cloud_style(field: str, colours: Sequence[str], low: float, high: float, unit: str) -> str:
    """Return the like of `ramp_style` for a field of a point cloud, on the map and in the 3-D view."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Symbology3D")
    ramp = {"type": "ramp", "attribute": field, "min": str(low), "max": str(high)}
    symbol = {"pointSize": "0.9", "pointSizeUnit": "MM", "pointSymbol": "1", "drawOrder2d": "1"}
    _add_shader(SubElement(root, "renderer", ramp | symbol), colours, low, high, unit)
    # Without a renderer of its own, the 3-D view drapes the map's picture of the cloud over the ground.
    view = {"type": "pointcloud", "max-screen-error": "1", "point-budget": "5000000"}
    points = {"type": "color-ramp", "point-size": "3", "rendering-parameter": field}
    points |= {"color-ramp-shader-min": str(low), "color-ramp-shader-max": str(high)}
    _add_shader(SubElement(SubElement(root, "renderer-3d", view), "symbol", points), colours, low, high, unit)
    return _style_text(root)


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
    return _style_text(root)


def _document(kind: str, **attributes: str) -> tuple[Element, Element]:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    common = {"type": kind, "band": "1", "opacity": "1", "alphaBand": "-1"}
    return root, SubElement(SubElement(root, "pipe"), "rasterrenderer", common | attributes)


def _style_text(root: Element) -> str:
    """Return the content of the file."""
    indent(root)
    return f"{OPENING}{tostring(root, encoding='unicode')}\n"


# Nothing is parsed.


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
    return _style_text(root)


def check_style(layer: Path, feedback: Feedback, inputs: Iterable[Path] = ()) -> Path:
    """Return `style_path`, and warn if QGIS will not find the style there by itself."""
    style, usual = style_path(layer, inputs), _paths(layer)[0]
    if style.name != usual.name:
        feedback.warn(
            f"The style of {layer.name} goes to {style.name}, so that your own style or another layer keeps "
            f"{usual.name}. If you add the layer by hand, apply it with Load Style."
        )
    return style


def style_path(layer: Path, inputs: Iterable[Path] = ()) -> Path:
    """Return the path for the style of an output: ``name.qml``, or ``name.ending.qml`` if that is taken."""
    usual, spare = _paths(layer)
    if usual.exists():
        free = _is_ours(usual, layer)
    else:
        others = (
            layer.with_suffix(ending) for ending in _VECTORS + _RASTERS if ending != layer.suffix.lower()
        )
        free = not any(map(Path.exists, others))
    if free and not spare.exists():
        return check_output(usual, inputs=inputs)
    if spare.exists() and not _is_ours(spare, layer):
        raise InputError(
            f"The style {spare} is your own, and would be lost. Move it, or choose another name."
        )
    return check_output(spare, inputs=inputs)


def our_styles(layer: Path) -> list[Path]:
    """Return the styles that we wrote for a layer, and that nobody has saved over."""
    return [path for path in _paths(layer) if _is_ours(path, layer)]


def _paths(layer: Path) -> tuple[Path, Path]:
    return layer.with_suffix(".qml"), layer.with_name(f"{layer.name}.qml")


def _is_ours(style: Path, layer: Path) -> bool:
    try:
        text = style.read_text("utf-8", "replace")
    except OSError:
        return False
    return text.startswith(OPENING) and ("<rasterrenderer" in text) == (layer.suffix.lower() in _RASTERS)
