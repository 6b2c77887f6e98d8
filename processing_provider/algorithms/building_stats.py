"""The ``buildingstats`` tool."""

from collections.abc import Sequence
from typing import Any

from qgis.core import QgsProcessing

import tomosar_plugin as ts

from ..parameters import Call, FeatureFile, OptionalFileOutput, OptionalRaster, Parameter, VectorOutput
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import CLOUD_OR_LIDAR, DEM_DATUM, MEMORY, THREADS
from .tool import MOTION_WORDS, Tool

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
DEM = OptionalRaster(
    "DEM", tr("DEM"), tr("A terrain model, which gives the ground where the radar saw none.")
)
CITYJSON = OptionalFileOutput(
    "CITYJSON",
    tr("3-D blocks"),
    tr("The buildings as LoD1 blocks in CityJSON, for other programs."),
    file_filter="CityJSON (*.json)",
)


class BuildingStats(Tool):
    """Measures buildings."""

    tool_id = "buildingstats"
    title = tr("Height and motion per building")
    group_id = "city"
    keywords = tr("city,lidar,footprint,roof,lod1,zonal,statistics,tilt,cityjson,3d") + f",{MOTION_WORDS}"
    about = (
        tr(
            "Gives each footprint its building's height, its motion against the ground around it, its tilt "
            "and its date of construction, with standard errors. sar_class and sar_rank tell which are "
            "worth a look. In a 3-D map view, the buildings stand as blocks."
        ),
        tr(
            "The height, sar_height, is the mean of the highest large roof above the ground around the "
            "building. It is empty where the radar saw too little of either. Without a roof, sar_top_height "
            "tells how high its walls were seen. Without ground, give a DEM."
        ),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUD_OR_LIDAR, FOOTPRINTS, DEM, DEM_DATUM, THREADS, MEMORY, OUTPUT, CITYJSON]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the layer."""
        cloud, footprints, output = CLOUD_OR_LIDAR.read(call), FOOTPRINTS.read(call), OUTPUT.read(call)
        options: dict[str, Any] = {"dem": DEM.read(call), "dem_datum": DEM_DATUM.read(call)}
        options |= {"threads": THREADS.read(call), "memory_mb": MEMORY.read(call)}
        blocks = CITYJSON.read(call)
        run_on_thread(
            lambda feedback: ts.building_stats(
                cloud, footprints, output, cityjson=blocks, feedback=feedback, **options
            ),
            call.feedback,
        )
        return {OUTPUT.name: str(output), CITYJSON.name: str(blocks) if blocks else None}
