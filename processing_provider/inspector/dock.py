"""The panel that shows an inspection."""

import csv
import math
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import QgsMapLayer, QgsMapLayerProxyModel
from qgis.gui import QgsDockWidget, QgsMapLayerComboBox
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import (
    QFileDialog,
    QFormLayout,
    QFrame,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from ..translation import tr
from .charts import Chart, history_series, profile_series
from .click import Click

if TYPE_CHECKING:
    from tomosar_plugin.records.inspection import Inspection

_ROWS = {
    "height_m": tr("Height (m)"),
    "velocity_mm_yr": tr("Velocity (mm/yr)"),
    "seasonal_mm": tr("Seasonal (mm)"),
    "thermal_mm_per_c": tr("Thermal (mm/°C)"),
}


class InspectorDock(QgsDockWidget):
    """A choice of stack, a status, the scatterers, the profile and the motion history.

    Attributes:
        status: Says which pixel is shown, or why none is.
        inspection: What is shown, if anything.
        export: Asks for a file, and writes the series to it.
    """

    def __init__(self, parent: QWidget) -> None:
        super().__init__(tr("TomoSAR Inspector"), parent)
        self.setObjectName("TomoSARInspector")
        self.inspection: Inspection | None = None
        self._stack = QgsMapLayerComboBox()
        self._stack.setFilters(QgsMapLayerProxyModel.Filter.RasterLayer)
        self._stack.setAllowEmptyLayer(True, tr("Automatic"))
        self._stack.setLayer(None)
        self._stack.setToolTip(tr("Automatic takes the cloud's own stack, or else a calibrated one."))
        self.status, self._table = _label(Qt.TextFormat.PlainText), _label(Qt.TextFormat.RichText)
        self._working = QProgressBar()
        self._working.setRange(0, 0)
        self._profile = Chart(tr("Height above the reference (m)"), tr("Share of power"))
        self._history = Chart(tr("Date (dots measured, lines fitted)"), tr("To sensor (mm)"), dated=True)
        self.export = QPushButton(tr("Export the Series…"))
        self.export.clicked.connect(self._export)
        self.setWidget(self._arranged())
        self.say(tr("Click on a stack layer, or on a point of its cloud."))

    def chosen_stack(self) -> QgsMapLayer | None:
        """Return the layer that the user insists on, if any."""
        return self._stack.currentLayer()

    def say(self, message: str, *, working: bool = False) -> None:
        """Show a message in place of a result."""
        self.inspection = None
        self.status.setText(message)
        self._working.setVisible(working)
        self._table.clear()
        self._profile.plot(())
        self._history.plot(())
        self.export.hide()

    def present(self, stack: Path, pixel: "Inspection", click: Click, warnings: Sequence[str]) -> None:
        """Show a result."""
        where = tr("Row {row}, column {column} of {stack}, by {method}.")
        name = click.rasters.get(stack, stack.name)
        lines = [where.format(row=pixel.row, column=pixel.column, stack=name, method=pixel.method)]
        if click.height_m is not None:
            lines.append(tr("It imaged the clicked point, {height:.1f} m up.").format(height=click.height_m))
        if not pixel.scatterers:
            lines.append(tr("No scatterer stands out from the noise here."))
        elif not pixel.dates:
            lines.append(tr("The images have no dates that differ, so there is no motion history."))
        elif any(pixel.doubtful):
            lines.append(tr("Unwrapping is doubtful: a step may be off by half a wavelength."))
        self.say("\n".join([" ".join(lines), *warnings]))
        self.inspection = pixel
        self._table.setText(_table(pixel) if pixel.scatterers else "")
        self._profile.plot(profile_series(pixel))
        self._history.plot(history_series(pixel))
        self.export.setVisible(bool(pixel.scatterers and pixel.dates))

    def _export(self) -> None:
        if (pixel := self.inspection) is None:
            return
        dialog = QFileDialog(self, tr("Export the Series"), filter=tr("CSV files (*.csv)"))
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix("csv")
        dialog.selectFile(f"series_{pixel.row}_{pixel.column}.csv")
        dialog.fileSelected.connect(lambda name: self._save(pixel, Path(name)))
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()

    def _save(self, pixel: "Inspection", path: Path) -> None:
        try:
            _write_series(pixel, path)
            outcome = tr("Wrote {file}.").format(file=path)
        except OSError as error:
            outcome = tr("{file} cannot be written: {why}. Choose another place.").format(
                file=path, why=error.strerror
            )
        self.status.setText(f"{self.status.text()}\n{outcome}")

    def _arranged(self) -> QScrollArea:
        choice, content, area = QFormLayout(), QWidget(), QScrollArea()
        choice.addRow(tr("Stack layer"), self._stack)
        column = QVBoxLayout(content)
        column.addLayout(choice)
        for widget in (self.status, self._working, self._table):
            column.addWidget(widget)
        for chart in (self._profile, self._history):
            column.addWidget(chart, 1)
        column.addWidget(self.export)
        column.addStretch(0)
        area.setWidget(content)
        area.setWidgetResizable(True)
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setMinimumWidth(380)
        return area


def _write_series(pixel: "Inspection", path: Path) -> None:
    """Write a row for each scatterer and each date on which it was measured."""
    with path.open("w", encoding="ascii", newline="") as file:
        table = csv.writer(file)
        table.writerow(
            ["row", "column", "return_number", "date", "measured_mm", "fitted_mm", "unwrapping_doubtful"]
        )
        for index, doubtful in enumerate(pixel.doubtful):
            table.writerows(
                [pixel.row, pixel.column, index + 1, day, f"{measured:.2f}", f"{fitted:.2f}", int(doubtful)]
                for day, measured, fitted in zip(
                    pixel.dates, pixel.measured_mm[index], pixel.fitted_mm[index], strict=True
                )
                if not math.isnan(measured)
            )


def _label(text_format: Qt.TextFormat) -> QLabel:
    label = QLabel()
    label.setTextFormat(text_format)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def _table(pixel: "Inspection") -> str:
    from tomosar_plugin.io.reports.html_page import COLOURS
    from tomosar_plugin.records.scatterers import std_name

    found = pixel.scatterers
    keys = [f'<span style="color:{COLOURS[index]}">●</span> {index + 1}' for index in range(len(found))]
    rows = {tr("Scatterer"): keys}
    for axis in pixel.search.spans:
        digits = 2 if axis == "thermal_mm_per_c" else 1
        rows[_ROWS[axis]] = [f"{each[axis]:.{digits}f}±{each[std_name(axis)]:.{digits}f}" for each in found]
    rows[tr("SNR (dB)")] = [f"{each['snr_db']:.1f}" for each in found]
    for key, title, end in (("first_date", tr("First seen"), 0), ("last_date", tr("Last seen"), -1)):
        days = [f"{each[key]:.0f}" for each in found if key in each]
        if pixel.dates and set(days) - {f"{pixel.dates[end]:%Y%m%d}"}:
            rows[title] = [f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in days]
    lines = [
        f"<tr><td>{escape(name)}</td>"
        + "".join(f'<td align="right">&nbsp;&nbsp;{cell}</td>' for cell in cells)
        + "</tr>"
        for name, cells in rows.items()
    ]
    return f'<table width="100%">{"".join(lines)}</table>'
