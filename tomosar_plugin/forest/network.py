"""Profiles from a trained network."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tomosar_plugin.forest.estimator import Estimator
from tomosar_plugin.forest.network_geometry import ForestGeometry
from tomosar_plugin.forest.network_ranges import ForestRanges, preset_for
from tomosar_plugin.forest.network_training import METHOD
from tomosar_plugin.forest.network_variants import LATENT_SIZE, OUTPUT_SUM, VARIANTS, Variant
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.settings import check_count
from tomosar_plugin.records.trained_model import Model

RANGE_OPTIONS = tuple(field.name for field in fields(ForestRanges))
_COUNTS = {"latent_size": (1, 32), "steps": (1, 1_000_000), "seed": (0, 2**32 - 1)}
_OPTIONS = ("variant", "preset", *RANGE_OPTIONS, *_COUNTS)


class ForestNet(Estimator):
    """Gives the power of the layers in each height's bin, so that a profile adds up to about their total."""

    name = METHOD

    def __init__(self, heights_m: Floats, model: Model, feedback: Feedback) -> None:
        super().__init__(heights_m, {}, feedback)
        self._variant, self._weights = variant_of(model), model.weights
        self._rebinning = _rebinning(self._variant.geometry, heights_m) / OUTPUT_SUM

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that a user set. Their defaults follow from the geometry."""
        if unknown := [name for name in given if name not in _OPTIONS]:
            raise InputError(f"{cls.name} has no option {unknown[0]!r}. It takes {', '.join(_OPTIONS)}.")
        settings = {name: value for name, value in given.items() if value is not None}
        if "variant" in settings and settings["variant"] not in list(VARIANTS):
            raise InputError(f"The variant is {settings['variant']!r}. Choose {' or '.join(VARIANTS)}.")
        if "latent_size" in settings and settings.get("variant") != "encoder-decoder":
            raise InputError("Only the variant encoder-decoder has a latent size. Choose it, or give none.")
        preset_for(settings.get("preset"), (0, 0))
        for name in _COUNTS.keys() & settings.keys():
            settings[name] = check_count(f"option {name}", settings[name], *_COUNTS[name])
        return settings

    def unit_profiles(self, covariance: Complexes, kz: Floats) -> Floats:
        """Return the network's profiles at the heights asked for."""
        outputs = self._variant.outputs(self._weights, self._variant.inputs(covariance, kz))
        return np.asarray(np.maximum(outputs, 0) @ self._rebinning, np.float32)


def variant_of(model: Model) -> Variant:
    """Return the network that runs a model, or raise `KeyError`, `TypeError` or `ValueError`."""
    if model.training["variant"] not in VARIANTS:
        raise ValueError(f"its variant, {model.training['variant']!r}, is unknown")
    geometry = ForestGeometry.from_record(model.geometry)
    variant = VARIANTS[model.training["variant"]](
        geometry, int(model.training.get("latent_size", LATENT_SIZE))
    )
    found = {name: values.shape for name, values in model.weights.items() if values.dtype == np.float32}
    if found != variant.shapes or len(found) != len(model.weights):
        raise ValueError("its weights do not fit its network")
    return variant


def _rebinning(geometry: ForestGeometry, heights_m: Floats) -> Floats:
    """Return the matrix that moves power from the network's heights to the bins around others.

    Wide bins take the sum of what they hold, so that a thin layer is not missed; narrow ones interpolate.
    """
    widths = np.gradient(heights_m) if len(heights_m) > 1 else np.array([geometry.step_m])
    reach = np.maximum(widths, geometry.step_m)
    offsets = np.abs(geometry.heights_m[:, None] - heights_m)
    overlap = np.clip(((reach + geometry.step_m) / 2 - offsets) / geometry.step_m, 0, 1)
    return np.asarray(overlap * widths / reach, np.float32)
