"""The ``stackreport`` tool."""

from collections.abc import Sequence
from typing import Any, ClassVar

from qgis.core import QgsProcessingOutputNumber

import tomosar_plugin as ts

from ..parameters import Call, FileOutput, Parameter
from ..translation import tr
from ..worker import run_on_thread
from .shared_parameters import STACK_INPUT
from .tool import Results, Tool

OUTPUT = FileOutput(
    "OUTPUT",
    tr("Report"),
    tr("One HTML page with the advice, the baseline plot and the tables."),
    file_filter=f"{tr('HTML files')} (*.html)",
)


class StackReport(Tool):
    """Describes a stack's geometry."""

    tool_id = "stackreport"
    title = tr("Stack report")
    group_id = "stacks"
    keywords = tr("baseline,plot,resolution,ambiguity,precision,rayleigh")
    about = (
        tr("Plots a stack's baselines and dates, and says in plain words what they can and cannot resolve."),
        tr(
            "The report gives the resolution, the ambiguity and the expected precision of height and of each "
            "motion term, and how far they are confounded. It suits any stack, calibrated or not."
        ),
    )
    needs = ("matplotlib",)
    further_outputs: ClassVar[Results] = {
        "RESOLUTION": (QgsProcessingOutputNumber, tr("Rayleigh resolution in height (m)")),
        "AMBIGUITY": (QgsProcessingOutputNumber, tr("Longest unambiguous range of heights (m)")),
    }

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [STACK_INPUT, OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the report."""
        source, output = STACK_INPUT.read(call), OUTPUT.read(call)
        made = run_on_thread(
            lambda feedback: ts.stack_report(source, output, feedback=feedback), call.feedback
        )
        figures = {"RESOLUTION": made.resolution["height_m"], "AMBIGUITY": made.ambiguity["height_m"]}
        return {OUTPUT.name: str(output), **figures}
