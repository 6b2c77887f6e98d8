"""Train the forest network for a stack, and write its model file and its loss curve."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from tomosar_plugin.forest.network import ForestNet, variant_of
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.signal.feasibility import check_kz, warn_of_ambiguity_height
from tomosar_plugin.workflows.forests.profiles import joined_options, trained_model
from tomosar_plugin.workflows.forests.tomogram_plan import height_ends, plan_heights
from tomosar_plugin.workflows.inversion.train_network import stack_kz_samples
from tomosar_plugin.workflows.training_outputs import TrainingOutputs, TrainingResult


@repeats_warnings
def train_forest_network(
    stack: Stack | str | os.PathLike[str] | Floats,
    output: str | os.PathLike[str],
    *,
    height_m: tuple[float | None, float | None] | None = None,
    looks: float | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    seed: int = 0,
    feedback: Feedback | None = None,
) -> TrainingResult:
    """Train ``forest-net`` on forests simulated with a stack's kz, for the `model` of later runs.

    The stack's images are not used, so it need not be calibrated. A failure or a cancel keeps earlier files.

    Args:
        stack: A stack, the path of its layer, or an array of kz in rad/m, (images,) or (pixels, images).
        output: The model, ending in ``.npz``. The loss curve is written beside it as ``<model>_loss.png``.
        height_m: The lowest and the highest height of the profiles. Either or both may be None,
            to be drawn from the stack.
        looks: How many independent pixels a covariance will be the mean of. If None, 100.
        options: `variant` (``correlation`` or ``encoder-decoder``); `preset` (``boreal``, ``tropical`` or
            ``mixed``); its ranges as pairs, `ground_m`, `ground_width_m`, `canopy_m`, `canopy_width_m` and
            `ground_share`; and the encoder-decoder's `latent_size`.
        steps: How many batches to learn from. If None, as many as take some seconds.
        seed: Chooses the simulated forests. The same seed gives the same model.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The two files, and the loss before and after.

    Raises:
        InputError: An input, a setting or an output cannot be used.
        CancelledError: `feedback` cancelled the work.

    Examples:
        >>> import tomosar_plugin as ts
        >>> trained = ts.train_forest_network("forest.tif", "forest-net.npz", steps=200)
        >>> trained.loss_after < trained.loss_before / 2
        True
    """
    feedback, looks = feedback or Feedback(), check_number("number of looks", looks, 1)
    settings = ForestNet.checked(joined_options(options, steps=steps, seed=seed or None))
    outputs, kz_samples = TrainingOutputs(output), stack_kz_samples(stack, feedback)
    check_kz(kz_samples)
    bands = plan_heights(kz_samples, height_m, None)[[0, -1]]
    heights = np.array(
        [band if end is None else end for end, band in zip(height_ends(height_m), bands, strict=True)], float
    )
    warn_of_ambiguity_height(kz_samples, heights, feedback)
    model = trained_model(kz_samples, heights, settings, looks, feedback.part(0, 0.97))
    title = (
        f"{model.method} ({model.training['variant']}): {kz_samples.shape[1]} images, "
        f"heights of {heights[0]:g} to {heights[-1]:g} m"
    )
    return outputs.write(model, title, variant_of(model).loss_name, feedback)
