"""The ``filtercloud`` tool."""

from collections.abc import Sequence
from typing import Any

import tomosar_plugin as ts

from ..loading import group_on_completion, load_cloud_on_completion
from ..parameters import Call, CloudOutput, Number, OptionalText, Parameter, Switch
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .shared_parameters import CLOUD_INPUT, LOAD_RESULTS
from .tool import MOTION_WORDS, Tool

SETTINGS: dict[str, Parameter] = {
    "where": OptionalText(
        "WHERE",
        tr("Limits on any fields"),
        tr("Keeps only the points that meet a condition, such as velocity < -2 AND height_above_ref > 5."),
    ),
    "min_coherence": Number(
        "MIN_COHERENCE",
        tr("Least coherence"),
        tr("Drops points whose pixel fits worse: its temporal coherence, 0 to 1. No limit if left out."),
        optional=True,
        minimum=0,
        maximum=1,
    ),
    "min_snr_db": Number(
        "MIN_SNR",
        tr("Least signal to noise (dB)"),
        tr("Drops points that are weaker in one image. No limit if left out."),
        optional=True,
    ),
    "max_height_std_m": Number(
        "MAX_HEIGHT_STD",
        tr("Greatest standard deviation of height (m)"),
        tr("Drops points whose height is less certain. If left out, what is unusually large in this cloud."),
        optional=True,
        minimum=0,
    ),
    "drop_range_ends": Switch(
        "DROP_RANGE_ENDS",
        tr("Drop points at an end of the searched heights"),
        tr("Their fit was held back there, so they may belong beyond the range."),
        default=False,
    ),
    "drop_isolated": Switch(
        "DROP_ISOLATED",
        tr("Drop isolated points"),
        tr("Drops points far from their neighbours, or off the ground, wall or roof that those form."),
        default=True,
    ),
    "max_neighbour_distance_m": Number(
        "MAX_NEIGHBOUR_DISTANCE",
        tr("Greatest distance to neighbours (m)"),
        tr("The mean distance to the 16 nearest points. If left out, what is unusually large in this cloud."),
        optional=True,
        minimum=0,
        advanced=True,
    ),
    "max_surface_distance_m": Number(
        "MAX_SURFACE_DISTANCE",
        tr("Greatest distance from the surface (m)"),
        tr(
            "The distance from the plane through the 16 nearest points. If left out, three times the "
            "cloud's usual error, and at least its spacing. Raise it to keep poles and masts."
        ),
        optional=True,
        minimum=0,
        advanced=True,
    ),
}
OUTPUT = CloudOutput("OUTPUT", tr("Filtered cloud"), tr("The points that are kept, with all their fields."))


class FilterCloud(Tool):
    """Drops poor and isolated points."""

    tool_id = "filtercloud"
    title = tr("Filter point cloud")
    group_id = "city"
    keywords = tr("city,las,clean,outlier,noise,quality,isolated") + f",{MOTION_WORDS}"
    about = (
        tr("Drops the points of a cloud that are uncertain or lie alone in space, or are not asked for."),
        tr("The default limits follow from the cloud's own density and precision. The log lists them."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUD_INPUT, *SETTINGS.values(), *AREA_PARAMETERS, LOAD_RESULTS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the cloud."""
        cloud, output, settings = CLOUD_INPUT.read(call), OUTPUT.read(call), call.read(SETTINGS)
        settings["area"] = read_area(call)
        written = run_on_thread(
            lambda feedback: ts.filter_cloud(cloud, output, feedback=feedback, **settings), call.feedback
        )
        if LOAD_RESULTS.read(call):
            load_cloud_on_completion(call.context, written, OUTPUT.label, call.feedback)
            group_on_completion(call.context, OUTPUT.label)
        return {OUTPUT.name: str(written)}
