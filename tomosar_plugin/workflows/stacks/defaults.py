"""Search ranges that suit a stack."""

import math
import os

import numpy as np

from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.search import Search, Span
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import LevelTerrain
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.resolution import ambiguity, rayleigh_resolution
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_HEIGHTS_OVER_DEM_M = (-30.0, 170.0)
_HEIGHTS_OVER_LEVEL_M = (-100.0, 200.0)
_FEWEST_FOR_VELOCITY, _FEWEST_FOR_SEASONAL = 12, 18
_THERMAL_MM_PER_C = (-0.5, 1.5)
"""Steel and concrete grow by about 1 mm per degree for each 100 m."""
_LEAST_TEMPERATURE_SPAN_C = 10
_LEAST_OWN_SHARE = 0.2
"""The share of a motion term's phase variance that the terms before it must leave unexplained."""


def default_search(
    stack: Stack | str | os.PathLike[str],
    *,
    velocity: bool | None = None,
    seasonal: bool | None = None,
    thermal: bool | None = None,
) -> Search:
    """Return ranges that suit a city and that the stack can resolve without ambiguity.

    Args:
        stack: A stack, or the path of its layer.
        velocity: Whether to estimate linear motion. If None, it is estimated with 12 images or more
            over at least half a year, unless the dates mimic the baselines.
        seasonal: Whether to estimate seasonal motion. If None, it is estimated with 18 images or more
            over at least a year, unless the seasons are poorly sampled or mimic the other terms.
        thermal: Whether to estimate thermal motion in place of seasonal motion. If None, it is estimated
            with 18 images or more whose temperatures span 10 degrees, unless they mimic the other terms.

    Examples:
        >>> import tomosar_plugin as ts
        >>> search = ts.default_search("city.tif", seasonal=False)
        >>> search.height_m, search.seasonal_mm
        ((-30.0, 170.0), None)
    """
    stack = as_stack(stack)
    with StackReader(stack) as reader:
        samples = reader.kz_samples()
    if not samples.size or not np.ptp(samples):
        raise InputError("The stack has no spread of baselines, so it holds no heights. Check its baselines.")
    kz = samples[np.ptp(samples, axis=1).argmax()].astype(float)
    heights_m = _HEIGHTS_OVER_LEVEL_M if isinstance(stack.terrain, LevelTerrain) else _HEIGHTS_OVER_DEM_M
    return search_for(kz, stack.timing, heights_m, velocity=velocity, seasonal=seasonal, thermal=thermal)


def warn_if_above_ground(stack: Stack, heights_m: Span, feedback: Feedback) -> None:
    """Warn of heights that look like altitudes. Over a level surface the ground may truly be up there."""
    if heights_m[0] > 0 and not isinstance(stack.terrain, LevelTerrain):
        feedback.warn(
            f"The heights of {heights_m[0]:g} to {heights_m[1]:g} m leave out the ground. They count from "
            "the stack's terrain, not from sea level, so start below 0."
        )


def search_for(
    kz: Floats,
    timing: Timing,
    heights_m: Span,
    *,
    velocity: bool | None = None,
    seasonal: bool | None = None,
    thermal: bool | None = None,
) -> Search:
    """Return `default_search` for one set of kz and the heights wished for."""
    wavelength_mm, years, images = 1000 * timing.wavelength_m, float(np.ptp(timing.years)), len(kz)
    full = Search(heights_m, (-wavelength_mm / 2, wavelength_mm / 2), (-wavelength_mm / 4, wavelength_mm / 4))
    linear, cyclic = timing.motion_rates(full)
    if velocity is None:
        velocity = images >= _FEWEST_FOR_VELOCITY and years >= 0.5 and _distinct(linear, [kz])
    before = [kz, linear] if velocity else [kz]
    if thermal is None:
        degrees = np.array(timing.temperatures_c or [0.0])
        sampled = images >= _FEWEST_FOR_SEASONAL and np.ptp(degrees) >= _LEAST_TEMPERATURE_SPAN_C
        thermal = not seasonal and bool(sampled) and _distinct(degrees, before)
    if seasonal is None:
        sampled = images >= _FEWEST_FOR_SEASONAL and years >= 1 and np.ptp(cyclic) > 4 * np.pi / wavelength_mm
        seasonal = not thermal and bool(sampled) and _distinct(cyclic, before)
    warming = (
        timing.motion_rates(Search(heights_m, thermal_mm_per_c=_THERMAL_MM_PER_C))[0] if thermal else None
    )
    return Search(
        _fitted(heights_m, kz),
        _fitted(full.spans["velocity_mm_yr"], linear) if velocity else None,
        _fitted(full.spans["seasonal_mm"], cyclic) if seasonal else None,
        thermal_mm_per_c=None if warming is None else _fitted(_THERMAL_MM_PER_C, warming),
    )


def _distinct(rates: Floats, others: list[Floats]) -> bool:
    known = np.column_stack([np.ones(len(rates)), *others])
    unexplained = rates - known @ np.linalg.lstsq(known, rates, rcond=None)[0]
    return bool(unexplained.var() > _LEAST_OWN_SHARE * rates.var())


def _fitted(wished: Span, rates: Floats) -> Span:
    """Scale a range about zero to two resolution cells or more, but within the ambiguity."""
    if not np.ptp(rates):
        return wished
    length = wished[1] - wished[0]
    scale = min(max(length, 2 * float(rayleigh_resolution(rates))), 0.9 * ambiguity(rates)) / length
    return _rounded(wished[0] * scale), _rounded(wished[1] * scale)


def _rounded(value: float) -> float:
    return round(value, 1 - math.floor(math.log10(abs(value))))
