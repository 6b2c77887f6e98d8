"""The style of the buildings: their class or height on the map, and extruded blocks in the 3-D view."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring  # nosec B405

from tomosar_plugin.io.styles import OPENING, VIRIDIS, graduated_style

_HEIGHT = "coalesce(sar_height, sar_top_height, 0)"
_CLASSES = {
    "moving": ("#d7191c", "Moves against the ground"),
    "tilting": ("#fd9e43", "Tilts"),
    "demolished": ("#7b3294", "Demolished"),
    "new": ("#2c7bb6", "New"),
    "stable": ("#cfd8cc", "No motion of its own found"),
    "unknown": ("#808080", "Too few points"),
}
_CLASS = "coalesce(sar_class, 'unknown')"


def height_style(top_m: float) -> str:
    """Return a style that colours buildings by their height."""
    flat = graduated_style("fill", _HEIGHT, VIRIDIS, 0, top_m, "m")
    blocks = tostring(_blocks([("", _CLASSES["stable"][0])]), encoding="unicode")
    return flat.replace('"Symbology"', '"Symbology|Symbology3D"').replace("</qgis>", f"{blocks}\n</qgis>")


def class_style() -> str:
    """Return a style that colours buildings by their class."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Symbology3D")
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=_CLASS)
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for name, (colour, label) in _CLASSES.items():
        SubElement(categories, "category", value=name, symbol=name, label=label, render="true")
        symbol = SubElement(symbols, "symbol", type="fill", name=name, alpha="1")
        layer = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
        _options(SubElement(layer, "Option", type="Map"), color=colour)
    root.append(_blocks([(f"{_CLASS} = '{name}'", colour) for name, (colour, _) in _CLASSES.items()]))
    indent(root)
    return f"{OPENING}{tostring(root, encoding='unicode')}\n"


def _blocks(colours: Sequence[tuple[str, str]]) -> Element:
    """Return a 3-D renderer that stands the buildings on the terrain, with a colour for each filter."""
    renderer = Element("renderer-3d", type="rulebased")
    SubElement(renderer, "vector-layer-3d-tiling", {"zoom-levels-count": "1"})
    rules = SubElement(renderer, "rules", key="blocks")
    for index, (condition, colour) in enumerate(colours):
        rule = SubElement(rules, "rule", key=str(index), filter=condition)
        symbol = SubElement(rule, "symbol", type="polygon", material_type="phong")
        placing = {"alt-clamping": "terrain", "alt-binding": "centroid", "culling-mode": "no-culling"}
        SubElement(symbol, "data", placing | {"height": "0", "extrusion-height": "0", "rendered-facade": "3"})
        half = ",".join(str(part // 2) for part in bytes.fromhex(colour[1:]))
        SubElement(symbol, "material", diffuse=half, ambient=half, specular="0,0,0", shininess="0")
        collection = SubElement(SubElement(symbol, "data-defined-properties"), "Option", type="Map")
        _options(collection, name="", type="collection")
        properties = SubElement(collection, "Option", type="Map", name="properties")
        extrusion = SubElement(properties, "Option", type="Map", name="extrusionHeight")
        _options(extrusion, active="true", type="3", expression=_HEIGHT)
        SubElement(symbol, "edges", enabled="1", width="1", color="60,60,60,255")
    return renderer


def _options(parent: Element, **values: str) -> None:
    for name, value in values.items():
        SubElement(parent, "Option", type="QString", name=name, value=value)
