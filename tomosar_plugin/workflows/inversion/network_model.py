"""Find the model for an urban network: the user's, a cached one, or a new one."""

import os

from tomosar_plugin.io.model_file import cached_model, read_fitting_model
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.search import AXIS_WORDS, Search
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.urban.methods import METHODS
from tomosar_plugin.urban.networks.coverage import NetworkGeometry
from tomosar_plugin.urban.networks.network import Network
from tomosar_plugin.workflows.running.tiles import one_blas_thread


def network_of(method: str, search: Search) -> type[Network]:
    """Return the network that a `method` names, or refuse another method or a search for motion."""
    networks = {name: solver for name, solver in METHODS.items() if issubclass(solver, Network)}
    if method not in networks:
        raise InputError(f"The method {method!r} has no trained model. Only {' and '.join(networks)} do.")
    if motion := [AXIS_WORDS[axis][0] for axis in search.spans][1:]:
        raise InputError(
            f"{method} estimates height only, but the search includes {' and '.join(motion)}. "
            "Leave motion out of the search, or choose hyperlista-abt."
        )
    return networks[method]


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
        feedback.info(
            f"The profile's error on held-out pixels went from {losses[0]:.3f} to {losses.min():.3f}."
        )
        return model

    return cached_model([network.name, geometry.record, depth, length, int(seed)], train, feedback)
