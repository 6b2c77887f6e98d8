"""Start a feature that the tools can do without."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from qgis.core import Qgis, QgsMessageLog

from .translation import tr


@contextmanager
def optional_feature(name: str) -> Iterator[None]:
    """Log a failure and go on, so that a QGIS with a changed interface still gets the tools."""
    try:
        yield
    except Exception:
        message = tr("{feature} did not start in this QGIS. Please report this:").format(feature=name)
        QgsMessageLog.logMessage(f"{message}\n{traceback.format_exc()}", "TomoSAR", Qgis.MessageLevel.Warning)
