"""The ``benchmark`` tool."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from qgis.core import QgsProcessingOutputNumber

import tomosar_plugin as ts
from tomosar_plugin.records.search import FALSE_ALARM_SPAN

from ..parameters import Call, Choices, FileOutput, Number, Parameter
from ..translation import tr
from ..worker import run_on_thread
from .networks import NETWORK_TOOLS
from .search_parameters import HEIGHT_PARAMETERS, SearchRequest
from .shared_parameters import STACK_INPUT, THREADS
from .tool import Results, Tool

if TYPE_CHECKING:
    from tomosar_plugin.workflows.inversion.benchmark import BenchmarkResult


_UNTRAINED = ("bayesian", "hyperlista-abt", "sl1mmer", "hyperlista", "svd-wiener")
SETTINGS: dict[str, Choices | Number] = {
    "methods": Choices(
        "METHODS",
        tr("Methods"),
        tr("The answer in words is for the first. A network must first train, which takes longer."),
        options=(*_UNTRAINED, *(tool.method for tool in NETWORK_TOOLS)),
        default=_UNTRAINED,
    ),
    "false_alarm": Number(
        "FALSE_ALARM",
        tr("False-alarm rate"),
        tr("The share of lone scatterers that may be called double. The first method also runs at 0.001."),
        default=0.05,
        minimum=FALSE_ALARM_SPAN[0],
        maximum=FALSE_ALARM_SPAN[1],
        decimals=6,
        advanced=True,
    ),
    "trials": Number(
        "TRIALS",
        tr("Trials per point"),
        tr("Simulated pairs of each kind at each distance. More give smoother curves, and take longer."),
        default=500,
        minimum=100,
        maximum=20_000,
        decimals=0,
        advanced=True,
    ),
    "threads": THREADS,
}
OUTPUT = FileOutput(
    "OUTPUT",
    tr("Report"),
    tr("One HTML page with the answer, its tables and its figures."),
    file_filter=f"{tr('HTML files')} (*.html)",
)
_RESULTS = {
    "RESOLUTION": ("resolution_m", tr("Rayleigh resolution in height (m)")),
    "HEIGHT_ERROR": ("height_error_m", tr("Height error of a lone scatterer at 6 dB (m)")),
    "SEPARATION": ("separation_m", tr("Height difference at which 90% of pairs are found at 6 dB (m)")),
    "FALSE_DOUBLES": ("false_doubles", tr("Share of lone scatterers called double")),
}


class Benchmark(Tool):
    """Reports what a stack's baselines can resolve."""

    tool_id = "benchmark"
    title = tr("What can my stack resolve?")
    group_id = "urban"
    keywords = tr("benchmark,monte carlo,resolution,accuracy,layover,cramer-rao")
    about = (
        tr("Finds how precise heights will be, and how far apart two scatterers in one pixel must lie."),
        tr(
            "It simulates scatterers on the stack's own baselines, inverts them with each method, and writes "
            "a report. The stack need not be calibrated. The figures are best cases, without motion."
        ),
    )
    needs = ("matplotlib",)
    further_outputs: ClassVar[Results] = {
        name: (QgsProcessingOutputNumber, label) for name, (_, label) in _RESULTS.items()
    }

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [STACK_INPUT, *HEIGHT_PARAMETERS, *SETTINGS.values(), OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the report."""
        source, output, settings = STACK_INPUT.read(call), OUTPUT.read(call), call.read(SETTINGS)
        request = SearchRequest.read_heights(call)

        def work(feedback: ts.Feedback) -> "BenchmarkResult":
            stack = ts.open_stack(source, feedback=feedback)
            height_m = request.search(stack, feedback).height_m
            return ts.benchmark(stack, output, height_m=height_m, feedback=feedback, **settings)

        result = run_on_thread(work, call.feedback)
        figures = {name: getattr(result, field) for name, (field, _) in _RESULTS.items()}
        return {OUTPUT.name: str(output), **figures}
