"""Title the legends of clouds in words. QGIS would show the name of the field."""

from typing import Any

from qgis.core import QgsMapLayerLegendUtils, QgsPointCloudLayer, QgsProject
from qgis.PyQt.QtCore import QObject, QTimer

from .translation import tr

_TITLES = {
    "height_above_ref": tr("Height above the terrain"),
    "velocity": tr("Velocity towards the sensor"),
    "seasonal": tr("Seasonal amplitude"),
    "thermal": tr("Thermal motion"),
}


class LegendTitles(QObject):
    """Keeps each title in step with its cloud's style, for as long as it lives."""

    def __init__(self, parent: Any = None) -> None:
        super().__init__(parent)
        # A layer gets its place in the tree, and is moved into its group, after it is added.
        self._soon = QTimer(self, singleShot=True, interval=0)
        self._soon.timeout.connect(_retitle)
        QgsProject.instance().layersAdded.connect(self._watch)
        self._watch(list(QgsProject.instance().mapLayers().values()))

    def _watch(self, layers: list[Any]) -> None:
        for layer in layers:
            if isinstance(layer, QgsPointCloudLayer):
                layer.rendererChanged.connect(self._soon.start)
                layer.styleManager().currentStyleChanged.connect(self._restyled)
                self._soon.start()

    def _restyled(self, _name: str) -> None:
        self._soon.start()


def _retitle() -> None:
    for node in QgsProject.instance().layerTreeRoot().findLayers():
        if not isinstance(layer := node.layer(), QgsPointCloudLayer) or layer.renderer() is None:
            continue
        title = _TITLES.get(layer.renderer().attribute(), "") if layer.renderer().type() == "ramp" else ""
        shown = QgsMapLayerLegendUtils.legendNodeUserLabel(node, 0) or ""
        if shown != title and shown in ("", *_TITLES.values()):  # A title of the user's own stays.
            if title:
                QgsMapLayerLegendUtils.setLegendNodeUserLabel(node, 0, title)
            else:
                node.removeCustomProperty("legend/label-0")
            layer.legendChanged.emit()
