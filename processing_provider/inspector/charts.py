"""The dock's two charts. The library draws them, as it does those of its reports."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from qgis.PyQt.QtCore import QByteArray, Qt
from qgis.PyQt.QtGui import QPainter
from qgis.PyQt.QtSvg import QSvgRenderer
from qgis.PyQt.QtWidgets import QSizePolicy, QWidget

from ..translation import tr

if TYPE_CHECKING:
    from tomosar_plugin.io.reports.svg_charts import Series
    from tomosar_plugin.records.inspection import Inspection

_PROFILE_COLOUR, _MEAN_COLOUR = 6, 4
"""The scatterers have the first three colours."""


class Chart(QWidget):
    """Drawn anew at every size, so that its text keeps its own. It is hidden while it has no series."""

    def __init__(self, x_label: str, y_label: str, *, dated: bool = False) -> None:
        super().__init__()
        self._labels, self._dated = (x_label, y_label), dated
        self._series: Sequence[Series] = ()
        self.setMinimumSize(320, 170)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.hide()

    def plot(self, series: "Sequence[Series]") -> None:
        """Show these series."""
        self._series = series
        self.setVisible(bool(series))
        self.update()

    def paintEvent(self, event: Any) -> None:
        """Draw the chart."""
        if not self._series:
            return
        from tomosar_plugin.io.reports.svg_charts import series_chart

        chart = series_chart(self._series, *self._labels, (self.width(), self.height()), dated=self._dated)
        painter = QPainter(self)
        painter.fillRect(self.rect(), Qt.GlobalColor.white)
        QSvgRenderer(QByteArray(chart)).render(painter)
        painter.end()


def profile_series(pixel: "Inspection") -> "list[Series]":
    """Return the profile, with a dot on it at each scatterer's height."""
    import numpy as np

    from tomosar_plugin.io.reports.svg_charts import Series

    series = [Series(pixel.heights_m, pixel.profile, _PROFILE_COLOUR, tr("Profile"), True)]
    if pixel.mean_profile is not None:
        series.append(Series(pixel.heights_m, pixel.mean_profile, _MEAN_COLOUR, tr("5 by 5 pixels"), True))
    for index, scatterer in enumerate(pixel.scatterers):
        height_m = np.array([scatterer["height_m"]])
        series.append(Series(height_m, np.interp(height_m, pixel.heights_m, pixel.profile), index))
    return series


def history_series(pixel: "Inspection") -> "list[Series]":
    """Return each scatterer's measured motion as dots, and its fit as a line."""
    import numpy as np

    from tomosar_plugin.io.reports.svg_charts import Series

    days = np.array([day.toordinal() for day in pixel.dates], float)
    series = []
    for index in range(len(pixel.scatterers) if pixel.dates else 0):
        name = str(index + 1) if index else tr("Scatterer 1")  # Three full names are wider than the dock.
        series.append(Series(days, pixel.fitted_mm[index], index, joined=True))
        series.append(Series(days, pixel.measured_mm[index], index, name))
    return series
