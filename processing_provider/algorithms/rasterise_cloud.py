"""The ``rasterisecloud`` tool."""

from collections.abc import Sequence
from typing import Any

import tomosar_plugin as ts

from ..parameters import (
    Call,
    Choice,
    Number,
    OptionalText,
    Parameter,
    RasterOutput,
)
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import CLOUD_OR_LIDAR
from .tool import Tool

FIELDS = (
    *("z", "height_above_ref", "velocity", "seasonal", "thermal", "coherence", "snr_db", "amplitude"),
    *("height_std", "velocity_std", "seasonal_std", "thermal_std", "elevation", "looks", "network_part"),
    *("first_date", "last_date", "return_number", "number_of_returns", "row", "column", "source"),
    *("intensity", "classification"),
)
SETTINGS: dict[str, Parameter] = {
    "field": OptionalText(
        "FIELD",
        tr("Field"),
        tr("Any field, such as velocity, height_above_ref or snr_db. If left out, z: a surface model."),
        hints=FIELDS,
    ),
    "statistic": Choice(
        "STATISTIC",
        tr("A cell holds"),
        tr("Automatic is the greatest of heights and the mean of other fields. Precise motion weighs more."),
        options={tr("Automatic"): None, tr("Greatest"): "max", tr("Least"): "min", tr("Mean"): "mean"},
    ),
    "cell_size_m": Number(
        "CELL_SIZE",
        tr("Cell size (m)"),
        tr("If left out, a round size that holds two or three points."),
        optional=True,
        minimum=0,
    ),
}
OUTPUT = RasterOutput("OUTPUT", tr("Raster"), tr("A styled GeoTIFF. Cells without points are empty."))


class RasteriseCloud(Tool):
    """Makes a raster of a cloud."""

    tool_id = "rasterisecloud"
    title = tr("Surface model or raster from cloud")
    group_id = "city"
    keywords = tr("city,lidar,las,dsm,rasterize,rasterise,grid,attribute")
    about = (
        tr("Makes a surface model of a point cloud, or a raster of any of its fields."),
        tr("Filter the cloud first: one stray point above a cell sets its height."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUD_OR_LIDAR, *SETTINGS.values(), OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the raster."""
        cloud, output, settings = CLOUD_OR_LIDAR.read(call), OUTPUT.read(call), call.read(SETTINGS)
        run_on_thread(
            lambda feedback: ts.rasterise_cloud(cloud, output, feedback=feedback, **settings), call.feedback
        )
        return {OUTPUT.name: str(output)}
