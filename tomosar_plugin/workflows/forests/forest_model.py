"""Find the model for the forest network: the user's, a cached one, or a new one."""

import os
from collections.abc import Mapping
from typing import Any

from tomosar_plugin.forest.network import RANGE_OPTIONS, variant_of
from tomosar_plugin.forest.network_geometry import ForestGeometry
from tomosar_plugin.forest.network_ranges import PRESETS, preset_for
from tomosar_plugin.forest.network_training import METHOD, USUAL_LOOKS, Lesson, usual_steps
from tomosar_plugin.forest.network_variants import LATENT_SIZE, VARIANTS, CorrelationNetwork
from tomosar_plugin.io.model_file import cached_model, read_fitting_model
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.workflows.running.tiles import one_blas_thread

_LOOKS_FACTOR = 2.0
"""How far either way a model serves other looks than its own: the span that the default network learns."""


def forest_model(
    kz_samples: Floats,
    heights_m: Floats,
    settings: Mapping[str, Any],
    looks: float | None,
    path: str | os.PathLike[str] | None,
    feedback: Feedback,
) -> Model:
    """Return the model in a file if it fits the scene, or with no file a trained one."""
    if path is None:
        return trained_model(kz_samples, heights_m, settings, looks, feedback)
    if settings:
        raise InputError(
            f"A model is given, so it is too late to set {', '.join(settings)}. "
            "Leave out the model to train with that, or leave that out."
        )
    return _fitting_model(path, kz_samples, heights_m, looks, feedback)


def trained_model(
    kz_samples: Floats,
    heights_m: Floats,
    settings: Mapping[str, Any],
    looks: float | None,
    feedback: Feedback,
) -> Model:
    """Return a model for a scene and checked settings. Training is seeded, so its result is cached."""
    lesson = _lesson(kz_samples, heights_m, settings, looks)
    (ground_low, ground_high), (canopy_low, canopy_high) = lesson.ranges.ground_m, lesson.ranges.canopy_m
    feedback.info(
        f"The network expects the ground at {ground_low:g} to {ground_high:g} m and the canopy's centre at "
        f"{canopy_low:g} to {canopy_high:g} m. For another forest, change the preset or its ranges."
    )

    def train() -> Model:
        feedback.info(
            f"Training {METHOD} ({lesson.variant.name}) for this geometry and {lesson.looks} looks: "
            f"{lesson.steps:,} steps. The model is kept for later runs."
        )
        with one_blas_thread():
            return lesson.trained(feedback)

    return cached_model([METHOD, lesson.variant.geometry.record, lesson.record], train, feedback)


def _lesson(
    kz_samples: Floats, heights_m: Floats, settings: Mapping[str, Any], looks: float | None
) -> Lesson:
    if len(heights_m) < 2:
        raise InputError(f"{METHOD} learns whole profiles, but one height is given. Give a range of heights.")
    geometry = ForestGeometry.of(kz_samples, heights_m)
    kind = VARIANTS[settings.get("variant", CorrelationNetwork.name)]
    variant = kind(geometry, settings.get("latent_size", LATENT_SIZE))
    preset = PRESETS[preset_for(settings.get("preset"), geometry.height_m)]
    ranges = preset.edited({name: settings.get(name) for name in RANGE_OPTIONS}).within(geometry.height_m)
    steps = settings.get("steps", usual_steps(variant))
    return Lesson(variant, ranges, round(looks or USUAL_LOOKS), steps, settings.get("seed", 0))


def _fitting_model(
    path: str | os.PathLike[str],
    kz_samples: Floats,
    heights_m: Floats,
    looks: float | None,
    feedback: Feedback,
) -> Model:
    def misfit(model: Model) -> str | None:
        geometry, learned = variant_of(model).geometry, float(model.training["looks"])
        reason = geometry.misfit(kz_samples, heights_m)
        if not reason and looks and not learned / _LOOKS_FACTOR <= looks <= learned * _LOOKS_FACTOR:
            feedback.warn(
                f"The model {path} was trained for {learned:g} looks, but the window holds {looks:g}, so its "
                f"profiles will be less accurate. Train one for {looks:g} looks, or change the window."
            )
        return reason

    return read_fitting_model(path, METHOD, misfit)
