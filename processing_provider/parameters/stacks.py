"""A stack layer as a tool's input."""

from osgeo import gdal
from qgis import utils
from qgis.core import QgsApplication, QgsProcessingParameterDefinition, QgsProject, QgsRasterLayer
from qgis.PyQt.QtCore import QThread

from tomosar_plugin.records.raster_layout import RECORDS_DOMAIN

from ..translation import tr
from .layers import Raster


class StackInput(Raster):
    """A raster for which the dialog proposes only a stack layer: the active one, or else the topmost."""

    def _create(self) -> QgsProcessingParameterDefinition:
        definition = super()._create()
        if utils.iface is not None and QThread.currentThread() == QgsApplication.instance().thread():
            layers = QgsProject.instance().layerTreeRoot().layerOrder()
            if rasters := [each for each in layers if isinstance(each, QgsRasterLayer)]:
                rasters.sort(key=lambda layer: layer is not utils.iface.activeLayer())
                stacks = (layer.id() for layer in rasters if _is_stack(layer))
                definition.setGuiDefaultValueOverride(next(stacks, tr("Choose a stack layer")))
        return definition


def _is_stack(layer: QgsRasterLayer) -> bool:
    """The library's own test needs packages that may not be installed yet."""
    if layer.providerType() != "gdal" or not layer.isValid() or layer.source().startswith("/vsi"):
        return False
    try:
        raster = gdal.Open(layer.source())
    except RuntimeError:
        return False
    return raster is not None and raster.GetMetadataItem("STACK", RECORDS_DOMAIN) is not None
