"""The ``buildingstats`` tool."""

from collections.abc import Sequence
from typing import Any

from qgis.core import QgsProcessing

import tomosar_plugin as ts

from ..parameters import Call, FeatureFile, Parameter, VectorOutput
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import CLOUD_INPUT
from .tool import Tool

FOOTPRINTS = FeatureFile(
    "FOOTPRINTS",
    tr("Building footprints"),
    tr("A polygon for each building, in any CRS."),
    kind=QgsProcessing.SourceType.TypeVectorPolygon,
)
OUTPUT = VectorOutput(
    "OUTPUT",
    tr("Buildings"),
    tr("A GeoPackage of the footprints with their own fields and new ones that begin with sar_."),
    kind=QgsProcessing.SourceType.TypeVectorPolygon,
)


class BuildingStats(Tool):
    """Measures buildings."""

    tool_id = "buildingstats"
    title = tr("Height and motion per building")
    group_id = "city"
    keywords = tr("city,footprint,roof,lod1,zonal,statistics,subsidence")
    about = (
        tr("Gives each footprint its building's height and motion, with counts and standard errors."),
        tr(
            "The height, sar_height, is that of the highest large roof above the ground around the building. "
            "It is empty where the radar saw too little of either. Without a roof, sar_top_height tells how "
            "high its walls were seen. Without ground, subtract a terrain model from sar_top_z."
        ),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUD_INPUT, FOOTPRINTS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the layer."""
        cloud, footprints, output = CLOUD_INPUT.read(call), FOOTPRINTS.read(call), OUTPUT.read(call)
        run_on_thread(
            lambda feedback: ts.building_stats(cloud, footprints, output, feedback=feedback),
            call.feedback,
        )
        return {OUTPUT.name: str(output)}
