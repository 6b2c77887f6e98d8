"""The ``drawsection`` tool."""

from collections.abc import Sequence
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterPoint,
)

import tomosar_plugin as ts

from ..parameters import Call, Features, FileOutput, Parameter, Raster, crs_text
from ..translation import tr
from ..worker import run_on_thread
from .tool import Tool

_Vertices = list[tuple[float, float]]


class _Line(Features):
    def read(self, call: Call) -> tuple[_Vertices, str | None] | None:
        """Return the one line's vertices and CRS, or None if it is left out."""
        if self._left_out(call):
            return None
        shapes, crs = self._shapes(call)
        count = sum(shape.constGet().partCount() for shape in shapes)
        if count != 1:
            fault = tr("it has {count} lines. Select one, and tick Selected features only.")
            raise self.refusal(fault.format(count=count))
        return [(vertex.x(), vertex.y()) for vertex in shapes[0].vertices()], crs_text(
            crs
        ) if crs.isValid() else None


class _End(Parameter):
    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterPoint(self.name, self.label, optional=True)

    def read(self, call: Call) -> tuple[float, float] | None:
        """Return the point in the cube's CRS, or None if it is left out."""
        if self._left_out(call):
            return None
        cube = call.algorithm.parameterAsRasterLayer(call.values, CUBE.name, call.context)
        point = call.algorithm.parameterAsPoint(*self._where(call), cube.crs())
        return point.x(), point.y()


CUBE = Raster("INPUT", tr("Tomogram cube"), tr("A cube made by one of the forest tools."))
START = _End("START", tr("Start"), tr("Where a straight section begins. Pick it on the map."))
END = _End("END", tr("End"), tr("Where a straight section ends."))
LINE = _Line(
    "LINE",
    tr("Or a line"),
    tr("A layer with one line, or one selected line, which may bend."),
    kind=QgsProcessing.SourceType.TypeVectorLine,
    optional=True,
)
OUTPUT = FileOutput(
    "OUTPUT",
    tr("Picture"),
    tr("The section as a PNG, SVG or PDF file."),
    file_filter=f"{tr('PNG pictures')} (*.png);;{tr('SVG drawings')} (*.svg);;{tr('PDF files')} (*.pdf)",
)


class DrawSection(Tool):
    """Draws a cube from the side."""

    tool_id = "drawsection"
    title = tr("Draw vertical section")
    group_id = "forest"
    keywords = tr("forest,canopy,profile,transect,tomogram,slice,plot")
    about = (
        tr("Draws a tomogram cube from the side, along a line on the map."),
        tr("Pick a start and an end, or give a line. The ground and the canopy top are drawn over it."),
    )
    needs = ("matplotlib",)

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CUBE, START, END, LINE, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the picture."""
        cube, output, line = CUBE.read(call), OUTPUT.read(call), LINE.read(call)
        ends = [end for end in (START.read(call), END.read(call)) if end]
        if len(ends) != (0 if line else 2):
            raise LINE.refusal(tr("give either a line, or both a start and an end."))
        vertices, crs = line or (ends, None)
        run_on_thread(
            lambda feedback: ts.draw_section(cube, vertices, output, crs=crs, feedback=feedback),
            call.feedback,
        )
        return {OUTPUT.name: str(output)}
