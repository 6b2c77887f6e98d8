"""The ``mergeclouds`` tool."""

from collections.abc import Sequence
from typing import Any

import tomosar_plugin as ts

from ..loading import group_on_completion, load_cloud_on_completion
from ..parameters import Call, CloudInputs, CloudOutput, Parameter, Switch
from ..parameters.clouds import OptionalCloudInput
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import LOAD_RESULTS
from .tool import Tool

CLOUDS = CloudInputs(
    "INPUT",
    tr("Point clouds"),
    tr("Two or more clouds in one CRS, as layers or files. The first stays where it is."),
)
REFERENCE = OptionalCloudInput(
    "REFERENCE",
    tr("Reference, such as lidar"),
    tr("If given, every cloud is moved onto it, and one is enough. Its own points are not written."),
)
REMOVE_OFFSETS = Switch(
    "REMOVE_OFFSETS",
    tr("Remove height offsets"),
    tr("Moves each cloud onto those before it, by the ground and roofs that they share."),
    default=True,
)
OUTPUT = CloudOutput(
    "OUTPUT", tr("Merged cloud"), tr("All points, with the number of each one's cloud in the field source.")
)


class MergeClouds(Tool):
    """Joins clouds."""

    tool_id = "mergeclouds"
    title = tr("Merge point clouds")
    group_id = "city"
    keywords = tr("city,las,ascending,descending,fuse,join,offset,lidar,register")
    about = (
        tr("Joins clouds of one place, such as an ascending and a descending one, which see opposite walls."),
        tr(
            "Put the cloud with the best known reference height first. Motion stays along each line of sight."
        ),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [CLOUDS, REFERENCE, REMOVE_OFFSETS, LOAD_RESULTS, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the cloud."""
        clouds, output, remove = CLOUDS.read(call), OUTPUT.read(call), REMOVE_OFFSETS.read(call)
        reference = REFERENCE.read(call)
        written = run_on_thread(
            lambda feedback: ts.merge_clouds(
                clouds, output, remove_offsets=remove, reference=reference, feedback=feedback
            ),
            call.feedback,
        )
        if LOAD_RESULTS.read(call):
            load_cloud_on_completion(call.context, written, OUTPUT.label, call.feedback)
            group_on_completion(call.context, OUTPUT.label)
        return {OUTPUT.name: str(written)}
