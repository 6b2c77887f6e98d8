"""The ``tomosar`` Processing provider."""

from contextlib import ExitStack
from typing import Any

from qgis import core, utils
from qgis.core import QgsApplication, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from .algorithms import TOOLS
from .graphical_model import Model
from .library import ICON
from .optional import optional_feature
from .recipes import RECIPES
from .translation import tr


class TomoSARProvider(QgsProcessingProvider):
    """Lists the tools in the toolbox. It loads whether or not their packages are installed."""

    def __init__(self) -> None:
        super().__init__()
        self._undo = ExitStack()

    def load(self) -> bool:
        """Add the tools, and in the desktop the models' menu entry."""
        QgsApplication.processingRegistry().providerAdded.connect(self._add_models)
        if utils.iface is not None:
            with optional_feature(tr("The models' menu entry")):
                from .model_action import add_to_toolbox

                self._undo.callback(add_to_toolbox())
        return bool(super().load())

    def unload(self) -> None:
        """Undo `load`. While QGIS shuts down there is no registry, and an exception here would abort it."""
        if (registry := QgsApplication.processingRegistry()) is not None:
            registry.providerAdded.disconnect(self._add_models)
            self._undo.close()

    def id(self) -> str:
        """Return the prefix of every tool's id."""
        return "tomosar"

    def name(self) -> str:
        """Return the name in the toolbox."""
        return "TomoSAR"

    def longName(self) -> str:
        """Return the tooltip in the toolbox."""
        return tr("TomoSAR: SAR tomography")

    def svgIconPath(self) -> str:
        """Return the icon's file."""
        return ICON

    def icon(self) -> QIcon:
        """Return the icon."""
        return QIcon(self.svgIconPath())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        """Return the only raster format that the tools write."""
        return ["tif"]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[Any]:
        """Return the same for QGIS 4, whose later releases have a class for the pair."""
        pair = getattr(core, "QgsProcessingFormatExtensionPair", None)
        return [pair("GTiff", "tif") if pair else ("GTiff", "tif")]

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        """Return the only vector format that the tools write."""
        return ["gpkg"]

    def supportsNonFileBasedOutput(self) -> bool:
        """Return False: every output is a file."""
        return False

    def loadAlgorithms(self) -> None:
        """Add every tool, and the models once the registry can give them their tools."""
        for tool in TOOLS:
            self.addAlgorithm(tool())
        if QgsApplication.processingRegistry().providerById(self.id()) is self:
            for recipe in RECIPES:
                self.addAlgorithm(Model(recipe))

    def _add_models(self, provider_id: str) -> None:
        if provider_id == self.id():
            self.refreshAlgorithms()
