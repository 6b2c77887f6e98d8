"""The files that training any network leaves: the model, and its loss curve beside it."""

import os
from dataclasses import dataclass
from pathlib import Path

from tomosar_plugin.io.atomic import check_output, staged_outputs
from tomosar_plugin.io.model_file import SUFFIX, write_model
from tomosar_plugin.io.optional import check_drawing
from tomosar_plugin.io.reports.figures import draw_loss_curve
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import Model


@dataclass(frozen=True)
class TrainingResult:
    """What a training wrote.

    Attributes:
        model: The model file.
        loss_curve: The picture of the loss against the steps.
        loss_before: The untrained network's loss on held-out examples.
        loss_after: The model's.
    """

    model: Path
    loss_curve: Path
    loss_before: float
    loss_after: float


class TrainingOutputs:
    """Checks the outputs before the training, and writes them together after it."""

    def __init__(self, output: str | os.PathLike[str]) -> None:
        self._model = check_output(output, suffixes=(SUFFIX,))
        self._picture = check_output(self._model.with_name(f"{self._model.stem}_loss.png"))
        check_drawing()

    def write(self, model: Model, title: str, loss_name: str, feedback: Feedback) -> TrainingResult:
        """Write the model, and its loss curve with this title and this label of the loss."""
        with staged_outputs(feedback) as staging:
            write_model(staging.stage(self._model), model)
            draw_loss_curve(staging.stage(self._picture), model.losses, title, loss_name)
        feedback.progress(1.0)
        feedback.info(f"Wrote the model to {self._model}, and its loss curve to {self._picture}.")
        losses = model.losses.validation
        return TrainingResult(self._model, self._picture, float(losses[0]), float(losses.min()))
