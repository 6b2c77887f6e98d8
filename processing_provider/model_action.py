"""The toolbox's menu entry that opens a shipped model. QGIS offers its own only for a user's models."""

from typing import Any

from processing.gui.ContextAction import ContextAction
from processing.gui.ProviderActions import ProviderContextMenuActions

from .graphical_model import Model
from .translation import tr


class OpenInDesigner(ContextAction):
    """Opens a copy of the model that was right-clicked."""

    def __init__(self) -> None:
        super().__init__()
        self.name = tr("Open a Copy in the Model Designer…")

    def install(self) -> None:
        """Add the entry to the toolbox."""
        ProviderContextMenuActions.actions.append(self)

    def unload(self) -> None:
        """Take the entry away."""
        if self in ProviderContextMenuActions.actions:
            ProviderContextMenuActions.actions.remove(self)

    def isEnabled(self) -> bool:
        """Return whether a shipped model was clicked."""
        return isinstance(self.itemData, Model)

    def execute(self) -> Any:
        """Show the designer, and return its window."""
        from processing.modeler.ModelerDialog import ModelerDialog

        designer = ModelerDialog.create(self.itemData.editable_copy())
        designer.show()
        return designer
