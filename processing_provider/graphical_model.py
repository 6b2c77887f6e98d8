"""Graphical models that are built from the tools, so that they share the tools' labels and help."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingModelOutput,
    QgsProcessingModelParameter,
    QgsProcessingMultiStepFeedback,
    QgsProcessingOutputHtml,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingOutputRasterLayer,
    QgsProperty,
)
from qgis.PyQt.QtCore import QPointF
from qgis.PyQt.QtGui import QIcon

import tomosar_plugin as ts

from .algorithms.import_stack import STACK
from .algorithms.shared_parameters import DEM, LOAD_RESULTS
from .algorithms.tool import group_title, help_html
from .dependencies import installation_advice
from .loading import group_on_completion, load_on_completion, style_on_completion
from .manual import help_url
from .parameters import Call
from .recipes import Recipe, Step
from .run_warnings import warnings_repeated
from .translation import tr
from .worker import run_on_thread

_Source = QgsProcessingModelChildParameterSource
_RASTER_ENDINGS, _CLOUD_ENDINGS = (".tif", ".tiff"), (".las", ".laz")
_ROW, _INPUT_ROW, _COLUMN = 130, 60, 320
"""Distances on the designer's canvas."""


class _ErrorLog(QgsProcessingMultiStepFeedback):
    """Passes everything on, and keeps the errors. QGIS 3.22 only logs why a step failed."""

    def __init__(self, feedback: QgsProcessingFeedback) -> None:
        super().__init__(1, feedback)
        self._feedback, self.errors = feedback, list[str]()
        if feedback.isCanceled():
            self.cancel()

    def reportError(self, error: str, fatal: bool = False) -> None:
        self.errors.append(error)
        self._feedback.reportError(error, fatal)


class Model(QgsProcessingModelAlgorithm):
    """A model in the provider's own list. Its tools must be in Processing's registry already."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self._recipe = recipe
        # Loading an empty model keeps the names of outputs as QGIS 3.22 forms them, on every version.
        self.loadVariant({})
        self.setName(recipe.model_id)
        self.setGroup(group_title("models"))
        self.setHelpContent({"ALG_DESC": help_html(recipe.about), "SHORT_DESCRIPTION": recipe.about[0]})
        for index, step in enumerate(recipe.steps):
            self._ask(step)
            self.addChildAlgorithm(_child(step, recipe.steps[index - 1] if index else None, index))
        self.setParameterOrder(list(dict.fromkeys(name for step in recipe.steps for name in step.asks)))
        self.updateDestinationParameters()
        for step in recipe.steps:
            for name, label in step.extras(QgsProcessingOutputHtml).items():
                self.addOutput(QgsProcessingOutputHtml(name, label))

    def editable_copy(self) -> QgsProcessingModelAlgorithm:
        """Return a plain model for the designer, which the user may change and save."""
        copy = QgsProcessingModelAlgorithm()
        copy.loadVariant(self.toVariant())
        copy.setName(self.displayName())
        copy.setGroup("TomoSAR")
        return copy

    def createInstance(self) -> "Model":
        """Return a new model of this kind."""
        return Model(self._recipe)

    def displayName(self) -> str:
        """Return the name in the toolbox."""
        return self._recipe.title

    def groupId(self) -> str:
        """Return the group's id."""
        return "models"

    def tags(self) -> list[str]:
        """Return the words by which a search finds any of its tools."""
        return sorted({word for step in self._recipe.steps for word in step.tool().tags()})

    def icon(self) -> QIcon:
        """Return the provider's icon."""
        return self.provider().icon() if self.provider() else super().icon()

    def shortHelpString(self) -> str:
        """Return the help beside the dialog."""
        return help_html(self._recipe.about)

    def helpUrl(self) -> str:
        """Return what the Help button opens."""
        return help_url(self._recipe.title)

    def canExecute(self) -> tuple[bool, str]:
        """Return whether the packages are there, and what to install if not."""
        advice = installation_advice()
        return not advice, advice

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback | None,
    ) -> dict[str, Any]:
        """Run the steps, and arrange what will be opened. A failure names its cause on every QGIS."""
        log = _ErrorLog(feedback or QgsProcessingFeedback())
        call = Call(self, parameters, context, log)
        try:
            _check_outputs(call)
        except (ts.TomoSARError, OSError) as error:
            raise QgsProcessingException(str(error)) from None
        try:
            with warnings_repeated(log), _outputs_named_on_stopping(call):
                results: dict[str, Any] = super().processAlgorithm(parameters, context, log)
        except QgsProcessingException as failure:
            causes = [error for error in log.errors[:1] if error not in str(failure)]
            raise QgsProcessingException(": ".join([str(failure), *causes])) from None
        loading = LOAD_RESULTS.read(call)
        self._label_outputs(context, visible=not loading)
        for step in self._recipe.steps:
            made = results.get("CHILD_RESULTS", {}).get(step.step_id, {})
            results |= {name: made[name] for name in step.extras(QgsProcessingOutputHtml) if name in made}
            for name, title in step.extras(QgsProcessingOutputRasterLayer).items():
                if loading and name in made:
                    load_on_completion(context, made[name], title, visible=False)
        if loading:
            in_batch = "Batch" in type(feedback).__name__  # Its class differs between versions of QGIS.
            title = f"{_stack_name(call)}: {self._recipe.title}" if in_batch else self._recipe.title
            group_on_completion(context, title, STACK.layer(call))
        return results

    def _label_outputs(self, context: QgsProcessingContext, visible: bool) -> None:
        outputs = {step.output.name: step.output for step in self._recipe.steps if step.output}
        for path in list(context.layersToLoadOnCompletion()):
            details = context.layerToLoadOnCompletionDetails(path)
            if output := outputs.get(details.name):
                details.name, details.forceName = output.label, True
                style_on_completion(context, path, visible)

    def _ask(self, step: Step) -> None:
        parameters = {parameter.name: parameter for parameter in step.tool().parameters()}
        for name in step.asks:
            if name not in (asked := self.parameterComponents()):
                box = QgsProcessingModelParameter(name)
                box.setPosition(QPointF(_COLUMN / 2, _INPUT_ROW * (len(asked) + 1)))
                self.addModelParameter(parameters[name].definition(), box)


def _stack_name(call: Call) -> str:
    """Return the name of the stack's layer, file or folder."""
    if (layer := STACK.layer(call)) is not None:
        return str(layer.name())
    paths = (call.algorithm.parameterAsFile(call.values, name, call.context) for name in ("INPUT", "FOLDER"))
    return Path(next(filter(None, paths), "")).stem


def _child(step: Step, before: Step | None, row: int) -> QgsProcessingModelChildAlgorithm:
    child = QgsProcessingModelChildAlgorithm(f"tomosar:{step.tool_id}")
    child.setChildId(step.step_id)
    child.setDescription(step.tool.title)
    child.setPosition(QPointF(2 * _COLUMN, _ROW * (row + 1)))
    # The designer takes a required parameter that has no value for a fault, even if it has a default.
    defaults = {each.name: each.definition().defaultValue() for each in step.tool().parameters()}
    values = {name: value for name, value in defaults.items() if value is not None} | dict(step.fixed)
    sources = {name: _Source.fromStaticValue(value) for name, value in values.items()}
    sources |= {name: _Source.fromModelParameter(name) for name in step.asks}
    if before is not None:
        sources["INPUT"] = _Source.fromChildOutput(before.step_id, "OUTPUT")
    for name, source in sources.items():
        child.addParameterSources(name, [source])
    if step.output:
        output = QgsProcessingModelOutput(step.output.name, step.output.label)
        output.setChildId(step.step_id)
        output.setChildOutputName("OUTPUT")
        output.setPosition(child.position() + QPointF(_COLUMN, _ROW / 2))
        child.setModelOutputs({step.output.name: output})
    return child


@contextmanager
def _outputs_named_on_stopping(call: Call) -> Iterator[None]:
    """If the steps are cancelled or fail, say which of the user's files they had written by then."""
    before = {path: _identity(path) for path, _ in _named_outputs(call)}
    finished = False
    try:
        yield
        finished = not call.feedback.isCanceled()
    finally:
        written = [str(path) for path, was in before.items() if _identity(path) != was]
        if written and not finished:
            message = tr("The model stopped after writing {files}. Its other outputs are as they were.")
            call.feedback.pushWarning(message.format(files=", ".join(written)))


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _check_outputs(call: Call) -> None:
    """Refuse an output that cannot be written, that is an input of the model, or that is named twice.

    This comes before the first step, since a step knows only its own inputs, and may run late.
    """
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
            name = given if Path(given).suffix else f"{given}.{parameter.defaultFileExtension()}"
            outputs.append((Path(f"{name}.laz" if name.lower().endswith(".copc") else name), endings))
    return outputs
