"""Estimate vertical profiles from covariance matrices that are already in memory."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomosar_plugin.forest.estimator import Estimator, checked_heights
from tomosar_plugin.forest.methods import estimator_of
from tomosar_plugin.forest.network import (
    LATENT_SIZE,
    RANGE_OPTIONS,
    VARIANTS,
    CorrelationNetwork,
    ForestNet,
    variant_of,
)
from tomosar_plugin.forest.network_training import USUAL_LOOKS, TrainingPlan, usual_steps
from tomosar_plugin.forest.training_examples import PRESETS, ForestGeometry, preset_for
from tomosar_plugin.io.model_file import cached_model, read_fitting_model
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.trained_model import Model
from tomosar_plugin.signal.covariance import mean_power
from tomosar_plugin.signal.feasibility import check_kz, warn_of_ambiguity_height
from tomosar_plugin.workflows.running.threads import map_tiles, one_blas_thread

_BATCH = 2048
_KZ_SAMPLES = 1024
_ASYMMETRY = 1e-3
_LOOKS_FACTOR = 2.0
"""How far either way a model serves other looks than its own: the span that the default network learns."""


def profiles(
    covariance: ArrayLike,
    kz: ArrayLike,
    heights_m: ArrayLike,
    method: str = "capon",
    *,
    looks: float | None = None,
    options: Mapping[str, Any] | None = None,
    model: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    feedback: Feedback | None = None,
    **keywords: Any,
) -> Floats:
    """Return the power at each height in each pixel, float32, (pixels, heights).

    Args:
        covariance: The mean of ``g g^H``, (pixels, images, images), where a layer at height h has
            ``g = exp(+j kz h)``. A pixel that is all zero, or not finite, is no-data and gets NaN.
        kz: In rad/m, (images,) or (pixels, images).
        heights_m: Where to estimate the power, rising.
        method: ``beamforming``, ``capon``, ``wavelet-cs`` or ``forest-net``.
        looks: How many pixels a covariance is the mean of. If given, too few are warned of.
        options: The method's own settings by name, such as Capon's `loading`, a share of the mean diagonal.
        model: For a network, its model file. If None, one is trained.
        threads: How many cores to use. All, if None. The result does not depend on it.
        feedback: Takes messages and progress, and may cancel.
        **keywords: Options may also be given one by one, as in ``loading=0.5``.

    Examples:
        One layer at 20 m, in white noise:

        >>> import tomosar_plugin as ts
        >>> import numpy as np
        >>> kz, heights_m = np.linspace(0, 0.5, 6), np.arange(-10, 41)
        >>> echo = np.exp(1j * kz * 20)
        >>> covariance = np.outer(echo, echo.conj()) + 0.1 * np.eye(6)
        >>> power = ts.profiles(covariance[None], kz, heights_m, method="capon")
        >>> int(heights_m[power[0].argmax()])
        20
    """
    feedback = feedback or Feedback()
    matrices, wavenumbers = _checked_arrays(covariance, kz)
    known = wavenumbers[np.isfinite(wavenumbers).all(axis=1)]
    estimator = plan_estimator(
        known[np.linspace(0, len(known) - 1, min(len(known), _KZ_SAMPLES)).astype(int)].astype(float),
        heights_m,
        method=method,
        looks=looks,
        options=joined_options(options, **keywords),
        model=model,
        feedback=feedback.part(0, 0.2),
    ).estimator(feedback)
    wavenumbers = np.broadcast_to(wavenumbers, matrices.shape[:2])
    result = np.empty((len(matrices), len(estimator.heights_m)), np.float32)

    def estimate(first: int) -> None:
        part = slice(first, first + _BATCH)
        _check_hermitian(matrices[part], first)
        result[part] = estimator.profiles(matrices[part], wavenumbers[part])

    for _ in map_tiles(estimate, range(0, len(matrices), _BATCH), feedback.part(0.2, 1), threads):
        pass
    return result


@dataclass(frozen=True, eq=False)
class EstimatorPlan:
    """A method with its checked settings and its model, as values that another process can be sent."""

    method: str
    heights_m: Floats
    settings: Mapping[str, Any]
    trained: Model | None

    @property
    def record(self) -> dict[str, Any]:
        """What an output's provenance says of the method."""
        model = {"model": self.trained.record} if self.trained else {}
        return {"method": self.method, "options": dict(self.settings), **model}

    def estimator(self, feedback: Feedback) -> Estimator:
        """Return the estimator. Nothing is trained."""
        if self.trained:
            return ForestNet(self.heights_m, self.trained, feedback)
        return estimator_of(self.method)(self.heights_m, self.settings, feedback)


def plan_estimator(
    kz_samples: Floats,
    heights_m: ArrayLike,
    *,
    method: str,
    looks: float | None = None,
    options: Mapping[str, Any] | None = None,
    model: str | os.PathLike[str] | None = None,
    feedback: Feedback | None = None,
) -> EstimatorPlan:
    """Check the settings against the geometry, and find a network's model.

    Args:
        kz_samples: In rad/m, (points, images), from all over the scene.
        heights_m: Where to estimate the power, rising.
        method: The estimator's name.
        looks: How many pixels a covariance is the mean of, if known.
        options: The estimator's options. Those left out, or None, take their default.
        model: For a network, its model file.
        feedback: Takes messages and progress, and may cancel.
    """
    feedback = feedback or Feedback()
    kind, heights = estimator_of(method), checked_heights(heights_m)
    settings = kind.checked(joined_options(options))
    check_kz(kz_samples)
    looks = check_number("number of looks", looks, 1)
    warn_of_ambiguity_height(kz_samples, heights, feedback)
    if model is not None and kind is not ForestNet:
        raise InputError(f"{method} is not a network, so it takes no model. Leave the model out.")
    trained = (
        _forest_model(kz_samples, heights, settings, looks, model, feedback) if kind is ForestNet else None
    )
    plan = EstimatorPlan(method, heights, settings, trained)
    estimator = plan.estimator(feedback)
    if looks is not None:
        estimator.check_looks(looks, kz_samples.shape[1])
    return plan


def joined_options(options: Mapping[str, Any] | None, /, **keywords: Any) -> dict[str, Any]:
    """Return the options that were given as a mapping and as keywords, or refuse one that is set in both."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"The options are {options!r}. Give a dictionary of names and values.")
    joined = dict(options or {})
    for name, value in keywords.items():
        if joined.get(name) is None:
            joined[name] = value
        elif value is not None:
            raise InputError(f"{name} is given both as a keyword and in the options. Leave one out.")
    return joined


def _checked_arrays(covariance: ArrayLike, kz: ArrayLike) -> tuple[Complexes, Floats]:
    matrices, wavenumbers = np.asarray(covariance), np.asarray(kz)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or matrices.dtype.kind not in "cfiu":
        raise InputError(
            f"The covariance is {matrices.dtype} shaped {matrices.shape}. "
            "Give complex numbers as (pixels, images, images)."
        )
    if wavenumbers.dtype.kind not in "fiu" or wavenumbers.shape not in (
        matrices.shape[:2],
        matrices.shape[2:],
    ):
        raise InputError(
            f"kz is {wavenumbers.dtype} shaped {wavenumbers.shape}, but the covariance is {matrices.shape}. "
            "Give real numbers as (images,) or (pixels, images)."
        )
    return matrices, np.atleast_2d(wavenumbers)


def _check_hermitian(matrices: Complexes, first: int) -> None:
    rows, columns = np.tril_indices(matrices.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        apart = matrices[:, rows, columns] - matrices[:, columns, rows].conj()
        gaps = np.sqrt(np.einsum("pi,pi->p", apart, apart.conj()).real)
        wrong = np.flatnonzero(np.isfinite(gaps) & (gaps > _ASYMMETRY * mean_power(matrices)))
    if len(wrong):
        raise InputError(
            f"The matrix of pixel {first + wrong[0]} is not a covariance: it is not Hermitian, or its "
            "power is negative. Give the mean of g g^H, with both triangles filled."
        )


def _forest_model(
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
    training = _training_plan(kz_samples, heights_m, settings, looks)
    (ground_low, ground_high), (canopy_low, canopy_high) = training.ranges.ground_m, training.ranges.canopy_m
    feedback.info(
        f"The network expects the ground at {ground_low:g} to {ground_high:g} m and the canopy's centre at "
        f"{canopy_low:g} to {canopy_high:g} m. For another forest, change the preset or its ranges."
    )

    def train() -> Model:
        feedback.info(
            f"Training {ForestNet.name} ({training.variant.name}) for this geometry and "
            f"{training.looks} looks: {training.steps:,} steps. The model is kept for later runs."
        )
        with one_blas_thread():
            return training.trained(feedback)

    return cached_model([ForestNet.name, training.variant.geometry.record, training.record], train, feedback)


def _training_plan(
    kz_samples: Floats, heights_m: Floats, settings: Mapping[str, Any], looks: float | None
) -> TrainingPlan:
    if len(heights_m) < 2:
        raise InputError(
            f"{ForestNet.name} learns whole profiles, but one height is given. Give a range of heights."
        )
    geometry = ForestGeometry.of(kz_samples, heights_m)
    kind = VARIANTS[settings.get("variant", CorrelationNetwork.name)]
    variant = kind(geometry, settings.get("latent_size", LATENT_SIZE))
    preset = PRESETS[preset_for(settings.get("preset"), geometry.height_m)]
    ranges = preset.edited({name: settings.get(name) for name in RANGE_OPTIONS}).within(geometry.height_m)
    steps = settings.get("steps", usual_steps(variant))
    return TrainingPlan(variant, ranges, round(looks or USUAL_LOOKS), steps, settings.get("seed", 0))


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

    return read_fitting_model(path, ForestNet.name, misfit)
