"""What the forest tools share. A method's own file holds only its name, help and options."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from qgis.core import QgsProcessingOutputFile, QgsProcessingOutputRasterLayer

import tomosar_plugin as ts

from ..loading import load_cloud_on_completion, load_on_completion, style_on_completion
from ..parameters import Call, Choice, Number, Parameter, RasterOutput, Switch
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .search_parameters import FOREST_HEIGHTS
from .shared_parameters import (
    CELL_SIZE,
    CRS,
    LOAD_RESULTS,
    RESOURCES,
    STACK_INPUT,
    VERTICAL_DATUM,
    Options,
    group_by_stack,
)
from .tool import Results, Tool

if TYPE_CHECKING:
    from tomosar_plugin.workflows.forests.tomogram_outputs import TomogramResult

SETTINGS: dict[str, Parameter] = {
    "window_m": Number(
        "WINDOW",
        tr("Window (m)"),
        tr(
            "The side of the square of ground over which pixels are averaged. Larger is less noisy and less "
            "sharp. If not set, it holds about 100 pixels, or 4 for each image if that is more."
        ),
        optional=True,
        minimum=0,
        decimals=1,
    ),
    "cloud": Switch(
        "WRITE_CLOUD",
        tr("Write the profiles' peaks as a point cloud"),
        tr("Writes a LAS file beside the cube, with ground and vegetation classes."),
        default=False,
    ),
    "polarisation": Choice(
        "POLARISATION",
        tr("Polarisations"),
        tr("With all of a stack's polarisations, ground and volume are set apart before heights are read."),
        options={tr("All"): None, "HH": "HH", "HV": "HV", "VH": "VH", "VV": "VV"},
        advanced=True,
    ),
    "height_step_m": Number(
        "HEIGHT_STEP",
        tr("Height between bands (m)"),
        tr("If not set, a round step of at most an eighth of the finest height resolution."),
        optional=True,
        minimum=0,
        advanced=True,
    ),
    "canopy_loss_db": Number(
        "CANOPY_LOSS",
        tr("Power loss at the canopy top (dB)"),
        tr("How far the power has fallen from the canopy's peak at its top. More gives taller forest."),
        default=3.0,
        minimum=0,
        decimals=1,
        advanced=True,
    ),
    "crown_taper": Switch(
        "CROWN_TAPER",
        tr("Allow for tapering crowns"),
        tr("Raises the canopy top where the profile fades slowly. Only Capon is sharp enough for it."),
        default=True,
        advanced=True,
    ),
    "ground_tolerance_m": Number(
        "GROUND_TOLERANCE",
        tr("Ground's distance from the DEM (m)"),
        tr(
            "How far from the DEM the ground is expected. Raise it if the DEM is coarse or follows the trees."
        ),
        default=3.0,
        minimum=0,
        decimals=1,
        advanced=True,
    ),
    "crs": replace(CRS, help=tr("The CRS of the cube and the maps. The scene's UTM zone if not set.")),
    "vertical_datum": VERTICAL_DATUM,
    "cell_size_m": replace(
        CELL_SIZE, help=tr("The side of the cells. If not set, a round size of about a third of the window.")
    ),
    **RESOURCES,
}
LAYER = Choice(
    "LAYER",
    tr("The cube shows"),
    tr("Ground or volume alone needs two or more polarisations. The maps are the same for each."),
    options={tr("Ground and volume"): "both", tr("Ground"): "ground", tr("Volume"): "volume"},
)
OUTPUT = RasterOutput(
    "OUTPUT",
    tr("Tomogram cube"),
    tr("A GeoTIFF of power with a band for each height. The maps are written beside it and take its name."),
)
MAPS = {
    "ground_height": tr("Ground height"),
    "canopy_top": tr("Canopy top"),
    "ground_to_volume": tr("Ground-to-volume ratio"),
    "forest_height_std": tr("Standard error of the forest height"),
    "forest_height": tr("Forest height"),
}
"""Titles by the maps' names in the library. In capitals, those are also the names of the results."""


class ForestProfiles(Tool):
    """Turns a stack layer into a tomogram cube and height maps.

    Attributes:
        method: The library's name of the method.
        summary: The first paragraph of the help.
        options: The method's expert settings.
    """

    method: ClassVar[str]
    summary: ClassVar[str]
    options: ClassVar[Options] = {}

    group_id = "forest"
    keywords = tr("forest,canopy,tree height,vegetation,profile,tomogram,cube")
    further_outputs: ClassVar[Results] = {
        **{name.upper(): (QgsProcessingOutputRasterLayer, title) for name, title in MAPS.items()},
        "CLOUD": (QgsProcessingOutputFile, tr("Point cloud of the peaks")),
    }

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "summary"):
            cls.about = (
                cls.summary,
                tr("The stack must be phase-calibrated, and flattened to a DEM of the ground."),
                tr("It writes a cube with a band for each height, and maps of the ground and the canopy."),
                tr("To see the forest from the side, run Draw vertical section on the cube."),
            )

    def method_parameters(self) -> Sequence[Parameter]:
        """Return the method's own parameters."""
        return list(self.options.values())

    def read_method(self, call: Call) -> dict[str, Any]:
        """Return the method's own arguments of `tomogram`: ``options``, and ``model`` if it has one."""
        return {"options": call.read(self.options)}

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        settings = [LAYER, *SETTINGS.values(), *self.method_parameters(), *AREA_PARAMETERS]
        return [STACK_INPUT, *FOREST_HEIGHTS, *settings, LOAD_RESULTS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the cube, the maps and the cloud."""
        source, output = STACK_INPUT.read(call), OUTPUT.read(call)
        settings = {**call.read(SETTINGS), **self.read_method(call), "area": read_area(call)}
        settings.update(
            layer=LAYER.read(call),
            method=self.method,
            height_m=tuple(end.read(call) for end in FOREST_HEIGHTS),
        )
        result = run_on_thread(
            lambda feedback: ts.tomogram(source, output, feedback=feedback, **settings), call.feedback
        )
        if LOAD_RESULTS.read(call):
            style_on_completion(call.context, str(output), visible=False)
            _load(result, call)
            group_by_stack(call, self.title)
        maps = {name.upper(): str(path) for name, path in result.rasters.items()}
        return {OUTPUT.name: str(output), **maps, "CLOUD": str(result.cloud) if result.cloud else None}


def _load(result: "TomogramResult", call: Call) -> None:
    for name, path in result.rasters.items():
        load_on_completion(call.context, str(path), MAPS[name], name == "forest_height")
    if result.cloud:
        load_cloud_on_completion(call.context, result.cloud, tr("Peaks"), call.feedback)
