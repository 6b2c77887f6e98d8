"""What the tools that train or use a network share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingOutputFile, QgsProcessingOutputNumber

from ..parameters import FileOutput, Number, OptionalFile
from ..translation import tr
from .tool import Results

if TYPE_CHECKING:
    from tomosar_plugin.workflows.training_outputs import TrainingResult

_FILTER = f"{tr('TomoSAR models')} (*.npz)"

MODEL = OptionalFile(
    "MODEL",
    tr("Trained model"),
    tr("A file from Train network. If not set, a model is trained for the stack and kept for later runs."),
    file_filter=_FILTER,
)
STEPS = Number(
    "STEPS",
    tr("Training steps"),
    tr("How many batches of simulated pixels to learn from. If not set, as many as take some seconds."),
    optional=True,
    minimum=1,
    decimals=0,
    advanced=True,
)
SEED = Number(
    "SEED",
    tr("Random seed"),
    tr("Chooses the simulated pixels. The same seed gives the same model."),
    default=0,
    minimum=0,
    decimals=0,
    advanced=True,
)
MODEL_OUTPUT = FileOutput(
    "OUTPUT",
    tr("Model"),
    tr("The trained model. A picture of its loss curve is written beside it and takes its name."),
    file_filter=_FILTER,
)
TRAINING_OUTPUTS: Results = {
    "LOSS_CURVE": (QgsProcessingOutputFile, tr("Picture of the loss curve")),
    "LOSS_BEFORE": (QgsProcessingOutputNumber, tr("Loss before training")),
    "LOSS_AFTER": (QgsProcessingOutputNumber, tr("Loss after training")),
}


def training_results(output: Path, result: "TrainingResult") -> dict[str, Any]:
    """Return the model's file and the values of `TRAINING_OUTPUTS`."""
    return {
        MODEL_OUTPUT.name: str(output),
        "LOSS_CURVE": str(result.loss_curve),
        "LOSS_BEFORE": result.loss_before,
        "LOSS_AFTER": result.loss_after,
    }
