"""The ``fitforestheight`` tool."""

from collections.abc import Sequence
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputHtml,
    QgsProcessingOutputNumber,
    QgsProcessingOutputRasterLayer,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterField,
)

import tomosar_plugin as ts

from ..loading import load_on_completion
from ..parameters import Call, FeatureFile, OptionalRaster, Parameter, Raster, RasterOutput
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import LOAD_RESULTS
from .tool import Results, Tool


class _Field(Parameter):
    def _create(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterField(self.name, self.label, None, POINTS.name, optional=True)

    def read(self, call: Call) -> str:
        """Return the field's name, or nothing."""
        return str(call.algorithm.parameterAsString(*self._where(call)))


HEIGHT = Raster("INPUT", tr("Forest height"), tr("The map of forest height from one of the forest tools."))
RASTER = OptionalRaster(
    "REFERENCE_RASTER",
    tr("Reference raster"),
    tr("Metres above the ground, such as a canopy height model from lidar."),
)
POINTS = FeatureFile(
    "REFERENCE_POINTS",
    tr("Or reference points"),
    tr("Points or plots with a height, such as GEDI footprints or field plots. A plot counts at its middle."),
    kind=QgsProcessing.SourceType.TypeVectorAnyGeometry,
    optional=True,
)
FIELD = _Field("FIELD", tr("Field of heights"), tr("The points' height above the ground, in metres."))
OUTPUT = RasterOutput(
    "OUTPUT",
    tr("Fitted forest height"),
    tr("A GeoTIFF. Its standard error and the report are written beside it."),
)
_STD = tr("Standard error of the fitted height")


class FitForestHeight(Tool):
    """Fits a map of forest height to reference heights."""

    tool_id = "fitforestheight"
    title = tr("Fit forest height to references")
    group_id = "forest"
    keywords = tr("forest,canopy,tree height,lidar,gedi,field plots,bias,validation,uncertainty")
    about = (
        tr("Removes the bias of a map of forest height with known heights, and maps its standard error."),
        tr("The report gives the bias, RMSE and correlation on references held out in spatial blocks."),
    )
    further_outputs: ClassVar[Results] = {
        "STD": (QgsProcessingOutputRasterLayer, _STD),
        "REPORT": (QgsProcessingOutputHtml, tr("Report")),
        "RMSE": (QgsProcessingOutputNumber, tr("RMSE on held-out references (m)")),
    }

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [HEIGHT, RASTER, POINTS, FIELD, LOAD_RESULTS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the maps and the report."""
        height, raster, output = HEIGHT.read(call), RASTER.read(call), OUTPUT.read(call)
        if bool(raster) == bool(call.values.get(POINTS.name)):
            raise POINTS.refusal(tr("give either a reference raster or reference points."))
        references, field = (raster, None) if raster else (POINTS.read(call), FIELD.read(call))
        if field == "":
            raise FIELD.refusal(tr("choose the field that holds the points' heights."))
        result = run_on_thread(
            lambda feedback: ts.fit_forest_height(height, references, output, field=field, feedback=feedback),
            call.feedback,
        )
        if LOAD_RESULTS.read(call):
            load_on_completion(call.context, str(result.std), _STD, False)
        files = {OUTPUT.name: str(output), "STD": str(result.std), "REPORT": str(result.report)}
        return {**files, "RMSE": result.held_out.rmse_m}
