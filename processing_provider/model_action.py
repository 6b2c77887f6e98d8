"""The toolbox's menu entry that opens a shipped model. QGIS offers its own only for a user's models."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qgis import gui
from qgis.core import QgsApplication

from .graphical_model import Model
from .translation import tr

_IN_GUI = hasattr(gui, "QgsProcessingToolboxContextAction")
"""QGIS 4.4 moved the toolbox's actions and the designer from the Processing plugin to ``qgis.gui``."""

if TYPE_CHECKING or not _IN_GUI:
    from processing.gui.ContextAction import ContextAction
else:
    ContextAction = gui.QgsProcessingToolboxContextAction

_DESIGNERS: list[Any] = []
"""Windows without a parent, which Python would else collect."""


def add_to_toolbox() -> Callable[[], object]:
    """Add the entry, and return what takes it away."""
    action = OpenInDesigner()
    if _IN_GUI:
        registry = gui.QgsGui.processingGuiRegistry()
        registry.registerProviderToolboxContextAction("tomosar", action)
        return lambda: registry.deregisterProviderToolboxContextActions("tomosar")
    from processing.gui.ProviderActions import ProviderContextMenuActions

    actions = ProviderContextMenuActions.actions
    actions.append(action)
    return lambda: action in actions and actions.remove(action)


class OpenInDesigner(ContextAction):
    """Opens a copy of the model that was right-clicked."""

    def __init__(self) -> None:
        title = tr("Open a Copy in the Model Designer…")
        if _IN_GUI:
            super().__init__(title)
        else:
            super().__init__()
            self.name = title

    def isEnabled(self) -> bool:
        """Return whether a shipped model was clicked, before QGIS 4.4."""
        return isinstance(self.itemData, Model)

    def execute(self) -> Any:
        """Show the designer and return its window, before QGIS 4.4."""
        from processing.modeler.ModelerDialog import ModelerDialog

        designer = ModelerDialog.create(self.itemData.editable_copy())
        designer.show()
        return designer

    def isCompatibleWithAlgorithm(self, provider_id: str, name: str) -> bool:
        """Return whether a shipped model was clicked."""
        return isinstance(_algorithm(provider_id, name), Model)

    def trigger(self, context: Any) -> None:
        """Show the designer."""
        designer = gui.QgsModelDesignerDialog()
        designer.setModel(_algorithm(context.providerId(), context.algorithmName()).editable_copy())
        _DESIGNERS.append(designer)
        designer.show()


def _algorithm(provider_id: str, name: str) -> Any:
    return QgsApplication.processingRegistry().algorithmById(f"{provider_id}:{name}")
