"""Train an urban network for a stack, or find its model: the user's, a cached one, or a new one."""

import os

import numpy as np

from tomosar_plugin.io.model_file import cached_model, read_fitting_model
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.settings import check_count
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.signal.feasibility import check_kz, search_space, warn_of_ambiguity
from tomosar_plugin.urban.methods import NETWORKS
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.network import Network
from tomosar_plugin.workflows.running.threads import one_blas_thread
from tomosar_plugin.workflows.stacks.import_stack import open_stack
from tomosar_plugin.workflows.training_outputs import TrainingOutputs, TrainingResult


@repeats_warnings
def train_network(
    stack: Stack | str | os.PathLike[str] | Floats,
    search: Search,
    output: str | os.PathLike[str],
    *,
    method: str = "cv-lista",
    layers: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    feedback: Feedback | None = None,
) -> TrainingResult:
    """Train a network on pixels simulated from a stack's baselines, for the `model` of an inversion.

    The stack's images are not used, so it need not be calibrated. A failure or a cancel keeps earlier files.

    Args:
        stack: A stack, the path of its layer, or an array of kz in rad/m, (images,) or (pixels, images).
        search: The range of heights, without motion.
        output: The model, ending in ``.npz``. The loss curve is written beside it as ``<model>_loss.png``.
        method: ``cv-lista``, ``gamma-net``, ``alista`` or ``cv-smgu``.
        layers: The network's depth, 1 to 30. If None, 8, 12, 24 and 6 for those methods.
        steps: How many batches to learn from. If None, as many as take some seconds.
        seed: Chooses the simulated pixels. The same seed gives the same model.
        feedback: Gets messages and progress, and may cancel.

    Returns:
        The two files, and the loss before and after.

    Raises:
        InputError: An input, a setting or an output cannot be used.
        CancelledError: `feedback` cancelled the work.

    Examples:
        >>> import tomosar_plugin as ts
        >>> trained = ts.train_network("city.tif", ts.Search(height_m=(-15, 140)), "model.npz", steps=50)
        >>> trained.loss_after < trained.loss_before
        True
    """
    feedback, network = feedback or Feedback(), network_of(method, search)
    check_count("number of layers", 1 if layers is None else layers, 1, 30)
    check_count("number of steps", 1 if steps is None else steps, 1, 1_000_000)
    check_count("seed", seed, 0, 2**32 - 1)
    outputs, kz_samples = TrainingOutputs(output), stack_kz_samples(stack, feedback)
    check_kz(kz_samples)
    geometry = NetworkGeometry.of(kz_samples, search.height_m, network.usual_atoms)
    warn_of_ambiguity(search_space(geometry.kz, None, search), tuple(search.spans), feedback)
    model = trained_model(network, geometry, feedback.part(0, 0.97), layers=layers, steps=steps, seed=seed)
    low_m, high_m = search.height_m
    title = f"{method}: {len(geometry.kz)} images, heights of {low_m:g} to {high_m:g} m"
    return outputs.write(model, title, network.loss_name, feedback)


def stack_kz_samples(stack: Stack | str | os.PathLike[str] | Floats, feedback: Feedback) -> Floats:
    """Return the kz, (points, images), of a stack, of its layer, or as given."""
    if isinstance(stack, str | os.PathLike):
        stack = open_stack(stack, feedback=feedback)
    if isinstance(stack, Stack):
        with StackReader(stack) as reader:
            return reader.kz_samples()
    kz = np.asarray(stack)
    if kz.dtype.kind not in "fiu" or kz.ndim not in (1, 2):
        raise InputError(
            f"kz is {kz.dtype} shaped {kz.shape}. "
            "Give a stack, or real numbers as (images,) or (pixels, images)."
        )
    return np.atleast_2d(kz).astype(float)


def network_of(method: str, search: Search) -> type[Network]:
    """Return the network that a `method` names, or refuse another method or a search for motion."""
    if method not in NETWORKS:
        raise InputError(f"The method {method!r} has no trained model. Only these do: {', '.join(NETWORKS)}.")
    if motion := [AXIS_WORDS[axis][0] for axis in search.spans][1:]:
        raise InputError(
            f"{method} estimates height only, but the search includes {' and '.join(motion)}. "
            "Leave motion out of the search, or choose hyperlista-abt."
        )
    return NETWORKS[method]


def model_for(
    network: type[Network],
    path: str | os.PathLike[str] | None,
    kz_samples: Floats,
    search: Search,
    feedback: Feedback,
) -> Model:
    """Return the model in a file if it fits the scene's kz, or with no file a trained one."""
    if path is None:
        geometry = NetworkGeometry.of(kz_samples, search.height_m, network.usual_atoms)
        return trained_model(network, geometry, feedback)
    return read_fitting_model(
        path, network.name, lambda model: network.check(model).misfit(kz_samples, search.height_m)
    )


def trained_model(
    network: type[Network],
    geometry: NetworkGeometry,
    feedback: Feedback,
    *,
    layers: int | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Model:
    """Return a model for a geometry. Training is seeded, so its result is cached."""
    depth = int(layers or network.layers)
    length = int(steps or network.usual_steps(geometry, depth))

    def train() -> Model:
        feedback.info(
            f"Training {network.name} for this geometry: {depth} layers, {geometry.atoms} heights, "
            f"{length:,} steps. The model is kept for later runs."
        )
        with one_blas_thread():
            model = network.trained(geometry, depth, length, int(seed), feedback)
        losses = model.losses.validation
        feedback.info(f"The loss on held-out pixels went from {losses[0]:.3f} to {losses.min():.3f}.")
        return model

    return cached_model([network.name, geometry.record, depth, length, int(seed)], train, feedback)
