"""Put a run's results on the map: styled, and together in one named group."""

import re
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsLayerTreeGroup,
    QgsLayerTreeLayer,
    QgsMapLayer,
    QgsPointCloudLayer,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingUtils,
    QgsProject,
    QgsProviderRegistry,
    QgsRasterLayer,
)
from qgis.PyQt import sip

from tomosar_plugin import CancelledError, Feedback, TomoSARError

from .run_warnings import push_warning
from .translation import tr
from .worker import run_on_thread

if TYPE_CHECKING:
    from tomosar_plugin.workflows.products.display_cloud import Display

_CLOUD_STYLES = {
    "height": tr("Height"),
    "velocity": tr("Velocity"),
    "seasonal": tr("Seasonal amplitude"),
    "thermal": tr("Thermal motion"),
}
"""Titles by the styles' names in the library."""
_SURFACE_BAND = "Surface height"
"""How the library describes the band of a surface model."""
_Styles = Callable[[], Mapping[str, Path]]
"""Gives a layer's style files by title, once the tool has written them."""


class _Group:
    """The place in the layer tree for the results of one run, of a tool or of a whole model."""

    def __init__(self, name: str, stack_id: str) -> None:
        self._name, self._stack_id = name, stack_id
        self._node: QgsLayerTreeGroup | None = None

    def adopt(self, node: QgsLayerTreeLayer, root: QgsLayerTreeGroup) -> None:
        """Move a layer in. Clouds go to the top, and layers that are switched off to the bottom."""
        if self._node is None or sip.isdeleted(self._node):
            names = (self._name if number == 1 else f"{self._name} ({number})" for number in count(1))
            self._node = root.insertGroup(0, next(name for name in names if root.findGroup(name) is None))
            if (stack := root.findLayer(self._stack_id)) is not None:
                stack.setItemVisibilityChecked(False)
        place = sum(_rank(other) <= _rank(node) for other in self._node.findLayers())
        self._node.insertChildNode(place, node.clone())
        node.parent().removeChildNode(node)

    def replace_emptied(self, root: QgsLayerTreeGroup) -> None:
        """Take the name of an earlier run's group, once all its layers have been replaced."""
        for other in root.findGroups():
            earlier = re.fullmatch(rf"{re.escape(self._name)}( \(\d+\))?", other.name())
            if earlier and self._node is not None and not other.children():
                self._node.setName(other.name())
                root.removeChildNode(other)


def _rank(node: QgsLayerTreeLayer) -> tuple[bool, bool]:
    return not isinstance(node.layer(), QgsPointCloudLayer), not node.itemVisibilityChecked()


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Applies a layer's styles, switches the layer on or off, and moves it into the run's group."""

    def __init__(self, styles: _Styles, visible: bool) -> None:
        super().__init__()
        self._styles, self._visible = styles, visible
        self.group: _Group | None = None

    def postProcessLayer(
        self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        if not isinstance(layer, QgsPointCloudLayer):
            # After a rerun, QGIS hands over the layer that still has the replaced file open.
            layer.setDataSource(layer.source(), layer.name(), layer.providerType())
        _apply_styles(layer, self._styles(), feedback)
        _mark_elevation(layer)
        root = context.project().layerTreeRoot() if context.project() else None
        if root is None or (node := root.findLayer(layer.id())) is None:
            return
        node.setItemVisibilityChecked(self._visible)
        node.setExpanded(self._visible)
        if isinstance(layer, QgsPointCloudLayer):
            _remove_outdated(layer, context.project())
        if group := next((each.group for each in _stylers(context) if each.group), None):
            group.adopt(node, root)
            group.replace_emptied(root)


_STYLERS: set[_Styler] = set()
"""Each is deleted by its context. Until then its Python half must be kept alive, or it does nothing."""


def _apply_styles(layer: QgsMapLayer, styles: Mapping[str, Path], feedback: QgsProcessingFeedback) -> None:
    """The first is shown. Those with a title are offered under Styles in the layer's menu."""
    manager = layer.styleManager()
    plain = manager.currentStyle()
    for title, style in reversed(list(styles.items())):
        message, loaded = layer.loadNamedStyle(str(style))
        if not loaded:
            feedback.pushWarning(tr("The style {file} did not load: {why}").format(file=style, why=message))
        elif title:
            manager.addStyleFromLayer(title)
    if (first := next(iter(styles), "")) and manager.setCurrentStyle(first):
        manager.removeStyle(plain)
    layer.triggerRepaint()


def _mark_elevation(layer: QgsMapLayer) -> None:
    """Offer a surface model to the elevation profile, which QGIS has from 3.26 on."""
    is_surface = isinstance(layer, QgsRasterLayer) and _SURFACE_BAND in layer.bandName(1)
    if is_surface and hasattr(layer.elevationProperties(), "setEnabled"):
        layer.elevationProperties().setEnabled(True)


def _remove_outdated(layer: QgsPointCloudLayer, project: QgsProject) -> None:
    """An earlier layer of a file that has been replaced would read the new points by its old index."""
    for other in list(project.mapLayers().values()):
        if other.id() != layer.id() and cloud_file(other.source()) == cloud_file(layer.source()):
            project.removeMapLayer(other.id())


def _stylers(context: QgsProcessingContext) -> list[_Styler]:
    processors = (details.postProcessor() for details in context.layersToLoadOnCompletion().values())
    return [each for each in processors if isinstance(each, _Styler)]


def _finish_with(context: QgsProcessingContext, source: str, styles: _Styles, visible: bool) -> None:
    styler = _Styler(styles, visible)
    _STYLERS.difference_update([old for old in list(_STYLERS) if sip.isdeleted(old)])
    _STYLERS.add(styler)
    context.layerToLoadOnCompletionDetails(source).setPostProcessor(styler)


def _request(context: QgsProcessingContext, source: str, title: str, kind: int) -> None:
    details = QgsProcessingContext.LayerDetails(title, context.project(), "", kind)
    details.forceName = True
    context.addLayerToLoadOnCompletion(source, details)


def group_on_completion(context: QgsProcessingContext, name: str, stack: QgsMapLayer | None = None) -> None:
    """Gather all that the run loads through this module in one group. Call it last: a later name wins.

    The `stack` is switched off, since its grey would show between the points.
    """
    group = _Group(name, stack.id() if stack else "")
    for styler in _stylers(context):
        styler.group = group


def style_on_completion(context: QgsProcessingContext, path: str, visible: bool = True) -> None:
    """Style the layer at `path` by the ``.qml`` beside it, if it is to be opened when the tool ends."""
    if context.willLoadLayerOnCompletion(path):
        usual, spare = Path(path).with_suffix(".qml"), Path(f"{path}.qml")
        # The library writes the spare one if the usual name is taken.
        _finish_with(context, path, lambda: {"": spare if spare.exists() else usual}, visible)


def load_on_completion(context: QgsProcessingContext, path: str, title: str, visible: bool) -> None:
    """Have the raster at `path` added to the project, styled, when the tool ends."""
    _request(context, path, title, QgsProcessingUtils.LayerHint.Raster)
    style_on_completion(context, path, visible)


def load_cloud_on_completion(
    context: QgsProcessingContext, path: Path, title: str, feedback: QgsProcessingFeedback
) -> bool:
    """Have a written cloud added to the project, styled, through a copy if this QGIS cannot open it.

    Return whether it will be. The cloud is safe by now, so a failure here is only a warning.
    """
    if context.project() is None:
        return False
    try:
        display = _prepare(path, feedback)
        layer = _open(display, title, context)
    except (TomoSARError, OSError) as error:
        why = tr("Cancelled.") if isinstance(error, CancelledError) else error
        push_warning(
            feedback, tr("{file} is written, but not put on the map. {why}").format(file=path, why=why)
        )
        return False
    context.temporaryLayerStore().addMapLayer(layer)
    _request(context, layer.id(), title, QgsProcessingUtils.LayerHint.UnknownType)
    styles = {_CLOUD_STYLES[name]: style for name, style in display.styles.items()}
    _finish_with(context, layer.id(), lambda: styles, True)
    return True


def cloud_file(source: str) -> Path:
    """Return the cloud that a layer's source shows. A copy for the map is in ``<cloud>.display``."""
    path = Path(source)
    is_copy = path.parent.suffix == ".display" and path.parent.stem.lower().endswith((".las", ".laz"))
    return path.parent.with_suffix("") if is_copy else path


def _prepare(cloud: Path, feedback: QgsProcessingFeedback) -> "Display":
    formats = QgsProviderRegistry.instance().providerList()

    def work(relayed: Feedback) -> "Display":
        from tomosar_plugin.workflows.products.display_cloud import display_cloud  # It needs laspy.

        return display_cloud(cloud.absolute(), formats, relayed)

    feedback.setProgressText(tr("Preparing the cloud for the map"))
    return run_on_thread(work, feedback)


def _open(display: "Display", title: str, context: QgsProcessingContext) -> QgsPointCloudLayer:
    options = QgsPointCloudLayer.LayerOptions(context.transformContext())
    # From 3.26 on, QGIS would start a task that appends statistics to the file. The styles need none.
    options.skipStatisticsCalculation = True
    layer = QgsPointCloudLayer(display.source.as_posix(), title, display.format, options)
    if not layer.isValid():
        raise TomoSARError(tr("This QGIS cannot open {file}.").format(file=display.source))
    if not layer.crs().authid():  # With its vertical part, it would make the project's CRS "unknown".
        layer.setCrs(QgsCoordinateReferenceSystem.fromWkt(display.horizontal_crs))
    return layer
