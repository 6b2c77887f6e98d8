"""Where a layer's style goes, so that nobody else's is lost.

QGIS applies ``name.qml`` to every layer called ``name``, whatever its ending, and saves the user's own there.
"""

from collections.abc import Iterable
from pathlib import Path

from tomosar_plugin.io.atomic import check_output
from tomosar_plugin.io.styles.qml import OPENING
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".tab", ".sqlite", ".parquet")
_RASTERS = (".tif", ".tiff", ".vrt", ".img", ".jp2", ".asc", ".nc")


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
