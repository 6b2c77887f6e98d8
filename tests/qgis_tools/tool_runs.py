"""Run a tool as a script would, and see what it puts on the map."""

import time
from pathlib import Path

from qgis.core import QgsApplication, QgsMapRendererSequentialJob, QgsMapSettings
from qgis.PyQt.QtCore import QSize
from recorder import Recorder


def algorithm(name):
    return QgsApplication.processingRegistry().algorithmById(f"tomosar:{name}")


def run(tool, feedback=None, *, load=False, **values):
    """Return the results. Outputs that are left out are temporary."""
    import processing

    # QGIS ignores a misspelt name.
    assert set(values) <= {each.name() for each in algorithm(tool).parameterDefinitions()}
    outputs = {each.name(): "TEMPORARY_OUTPUT" for each in algorithm(tool).destinationParameterDefinitions()}
    texts = {name: str(value) if isinstance(value, Path) else value for name, value in values.items()}
    start = processing.runAndLoadResults if load else processing.run
    return start(f"tomosar:{tool}", outputs | texts, feedback=feedback or Recorder())


def drawn(layer, extent=None):
    """Return a picture of 100 by 100 pixels."""
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(layer.crs())
    settings.setOutputSize(QSize(100, 100))
    settings.setExtent(extent or layer.extent())
    settings.setFlag(QgsMapSettings.Flag.Antialiasing, False)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    return job.renderedImage()


def colours(layer):
    picture = drawn(layer)
    return {picture.pixelColor(x, y).name() for x in range(100) for y in range(100)}


def wait_until(is_done, meanwhile=lambda: None):
    deadline = time.monotonic() + 300
    while not is_done():
        assert time.monotonic() < deadline
        QgsApplication.processEvents()
        meanwhile()
        time.sleep(0.002)
