"""The ``cloudtopoints`` tool."""

from collections.abc import Sequence
from typing import Any

from qgis.core import QgsProcessing

import tomosar_plugin as ts

from ..parameters import Call, OptionalFileOutput, OptionalRaster, Parameter, Switch, VectorOutput
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import CLOUD_INPUT
from .tool import MOTION_WORDS, Tool

STACK = OptionalRaster(
    "STACK",
    tr("Stack, for displacement series"),
    tr("The stack that was inverted. If left out, it is sought where the cloud says."),
)
SERIES = Switch(
    "SERIES",
    tr("Add displacement series"),
    tr("A field DYYYYMMDD in mm for each date, the fields of EGMS, and the date of a change of pace."),
    default=True,
)
CSV = OptionalFileOutput(
    "CSV",
    tr("Series in the EGMS layout"),
    tr("A CSV with the columns of the European Ground Motion Service."),
    file_filter=tr("CSV files (*.csv)"),
)
OUTPUT = VectorOutput(
    "OUTPUT",
    tr("Points"),
    tr("A GeoPackage with every field of the cloud. The velocity is named mean_velocity."),
    kind=QgsProcessing.SourceType.TypeVectorPoint,
)


class CloudToPoints(Tool):
    """Makes a vector layer of a cloud."""

    tool_id = "cloudtopoints"
    title = tr("Point layer with time series")
    group_id = "city"
    keywords = tr("city,las,vector,export,time series,explorer") + f",{MOTION_WORDS}"
    about = (
        tr("Turns a cloud into a point layer, with the field names that the InSAR Explorer plugin reads."),
        tr("The series come from the measured phase, so they show steps and changes that the model lacks."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUD_INPUT, STACK, SERIES, OUTPUT, CSV]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the layer."""
        cloud, stack, output = CLOUD_INPUT.read(call), STACK.read(call), OUTPUT.read(call)
        series, csv = SERIES.read(call), CSV.read(call)
        run_on_thread(
            lambda feedback: ts.cloud_to_points(
                cloud, output, stack=stack, series=series, csv=csv, feedback=feedback
            ),
            call.feedback,
        )
        return {OUTPUT.name: str(output), CSV.name: csv and str(csv)}
