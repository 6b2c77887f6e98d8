from qgis.gui import QgsMapCanvas, QgsMessageBar
from qgis.PyQt.QtWidgets import QMainWindow


class Desktop(QMainWindow):
    """A real window and canvas, with the few calls of the desktop's interface that the plugin makes."""

    def __init__(self):
        super().__init__()
        self.canvas, self.bar, self.menu = QgsMapCanvas(), self.addToolBar("Plugins"), self.menuBar()
        self.setCentralWidget(self.canvas)
        self.mainWindow, self.mapCanvas, self.activeLayer = lambda: self, lambda: self.canvas, lambda: None
        self.addToolBarIcon, self.removeToolBarIcon = self.bar.addAction, self.bar.removeAction
        self.addPluginToMenu = lambda _, action: self.menu.addAction(action)
        self.removePluginMenu = lambda _, action: self.menu.removeAction(action)
        self.messages = QgsMessageBar(self)
        self.messageBar = lambda: self.messages
        self.resize(1000, 720)
