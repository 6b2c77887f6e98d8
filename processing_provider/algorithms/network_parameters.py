"""What the tools that train or use a network share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingOutputFile, QgsProcessingOutputNumber

from ..parameters import Call, Choice, FileOutput, Number, OptionalFile, Parameter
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


def _ends(name: str, label: str, meaning: str) -> tuple[Number, Number]:
    text = f"{meaning} {tr('If not set, it follows the forest type.')}"
    return (
        Number(f"{name}_MIN", tr("{}: least").format(label), text, optional=True, advanced=True),
        Number(f"{name}_MAX", tr("{}: greatest").format(label), text, optional=True, advanced=True),
    )


_SETTINGS: dict[str, Parameter] = {
    "preset": Choice(
        "FOREST_TYPE",
        tr("Forest type"),
        tr("The forests to learn from. Automatic is boreal if the heights end by 40 m, and else mixed."),
        options={
            tr("Automatic"): None,
            tr("Boreal: canopy centre at 5 to 25 m"): "boreal",
            tr("Tropical: canopy centre at 10 to 45 m"): "tropical",
            tr("Mixed: canopy centre at 5 to 45 m"): "mixed",
        },
    ),
    "variant": Choice(
        "NETWORK",
        tr("Network"),
        tr("The first is more accurate. The second is the published network of Berenger et al."),
        options={tr("Correlation matrix and kz"): None, tr("Encoder-decoder"): "encoder-decoder"},
        advanced=True,
    ),
    "steps": STEPS,
    "seed": SEED,
}
_RANGES = {
    "ground_m": _ends("GROUND", tr("Ground height (m)"), tr("Above the stack's reference surface.")),
    "ground_width_m": _ends("GROUND_WIDTH", tr("Ground width (m)"), tr("The layer's standard deviation.")),
    "canopy_m": _ends("CANOPY", tr("Canopy centre (m)"), tr("Above the stack's reference surface.")),
    "canopy_width_m": _ends("CANOPY_WIDTH", tr("Canopy width (m)"), tr("The layer's standard deviation.")),
    "ground_share": _ends("GROUND_SHARE", tr("Ground's share of the power"), tr("From 0 to 1.")),
}
TRAINING_PARAMETERS = [*_SETTINGS.values(), *(end for ends in _RANGES.values() for end in ends)]


def read_training(call: Call) -> dict[str, Any]:
    """Return the options of ``forest-net`` that the user set."""
    ranges = {name: (low.read(call), high.read(call)) for name, (low, high) in _RANGES.items()}
    settings = call.read(_SETTINGS)
    if settings["seed"] == SEED.default:  # Beside a given model, the library refuses any setting.
        del settings["seed"]
    return settings | {name: ends for name, ends in ranges.items() if ends != (None, None)}
