"""Refuse a model's outputs before its first step. A step knows only its own inputs, and may run late."""

from pathlib import Path

from qgis.core import QgsProcessing, QgsProcessingOutputLayerDefinition, QgsProperty

import tomosar_plugin as ts

from .algorithms.import_stack import STACK
from .algorithms.shared_parameters import DEM
from .parameters import Call
from .translation import tr
from .worker import run_on_thread

_RASTER_ENDINGS, _CLOUD_ENDINGS = (".tif", ".tiff"), (".las", ".laz", ".copc")


def check_model_outputs(call: Call) -> None:
    """Refuse an output that cannot be written, that is an input of the model, or that is named twice."""
    outputs, stack, dem = _named_outputs(call), STACK.read(call), DEM.read(call)

    def work(feedback: ts.Feedback) -> None:
        from tomosar_plugin.io.atomic import check_output

        inputs = [*([dem] if dem else []), *(ts.open_stack(stack).files if stack else ())]
        paths = [check_output(path, suffixes=endings, inputs=inputs).resolve() for path, endings in outputs]
        if twice := [path for path in paths if paths.count(path) > 1]:
            raise ts.InputError(tr("Two outputs are named {file}. Give each its own.").format(file=twice[0]))

    if outputs:
        run_on_thread(work, call.feedback)


def _named_outputs(call: Call) -> list[tuple[Path, tuple[str, ...]]]:
    """Return each path with the endings allowed. Asking QGIS for it would also have it opened."""
    outputs: list[tuple[Path, tuple[str, ...]]] = []
    for parameter in call.algorithm.destinationParameterDefinitions():
        given = call.values.get(parameter.name())
        if isinstance(given, QgsProcessingOutputLayerDefinition):
            given = given.sink
        if isinstance(given, QgsProperty):
            given = given.value(call.context.expressionContext())[0]
        if isinstance(given, str) and given not in ("", QgsProcessing.TEMPORARY_OUTPUT):
            endings = _RASTER_ENDINGS if parameter.type() == "rasterDestination" else _CLOUD_ENDINGS
            outputs.append((Path(given if Path(given).suffix else given + endings[0]), endings))
    return outputs
