"""Invert pixels that are already in memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import date

import numpy as np
from numpy.typing import ArrayLike

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.records.search import Detection, Search
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.signal.feasibility import check_kz
from tomosar_plugin.urban.methods import pixel_method_named
from tomosar_plugin.workflows.inversion.detector_plan import prepare_detector
from tomosar_plugin.workflows.running.threads import map_tiles

_BATCH = 4096
_KZ_SAMPLES = 1024


def invert_pixels(
    samples: ArrayLike,
    kz: ArrayLike,
    search: Search,
    method: str = "hyperlista-abt",
    detection: Detection | None = None,
    *,
    dates: Sequence[date] | None = None,
    wavelength_m: float | None = None,
    temperatures_c: ArrayLike | None = None,
    neighbourhoods: ArrayLike | None = None,
    options: Mapping[str, float | None] | None = None,
    model: str | os.PathLike[str] | None = None,
    extra_starts: bool = True,
    as_published: bool = False,
    threads: int | None = None,
    feedback: Feedback | None = None,
) -> Scatterers:
    """Find the scatterers of flattened, calibrated pixels.

    Args:
        samples: Complex, (pixels, images). A scatterer at height h has the phase ``+kz * h``.
            A pixel that is all zero, or not finite, gets no scatterer.
        kz: In rad/m, (images,) or (pixels, images).
        search: The ranges to search.
        method: The solver's name.
        detection: How sure to be.
        dates: Of each image. Needed for motion. The seasons are northern unless `search` has a peak day.
        wavelength_m: Needed for motion.
        temperatures_c: Of each image. Needed for thermal motion.
        neighbourhoods: A whole number for each pixel. Pixels with the same number share their noise
            estimate as far as they agree. If None, each pixel's noise comes from that pixel alone.
        options: The solver's options. Those left out are tuned or take their default.
        model: For a method that is a network, a file from `train_network`. If None, one is trained.
        extra_starts: False leaves the solver with its own candidates only, to judge it.
        as_published: Whether to do that, and also to choose the number of scatterers by BIC, as in `invert`.
        threads: How many cores to use. All, if None. The result does not depend on it.
        feedback: Takes messages and progress, and may cancel.

    Examples:
        >>> import tomosar_plugin as ts
        >>> import numpy as np
        >>> kz = np.linspace(-0.08, 0.08, 25)
        >>> samples = [3 * np.exp(1j * kz * 40) + 2 * np.exp(1j * kz * 75)]
        >>> found = ts.invert_pixels(samples, kz, ts.Search(height_m=(0, 200)), "sl1mmer")
        >>> found.height_m[0, : found.count[0]].round().tolist()
        [75.0, 40.0]
    """
    feedback = feedback or Feedback()
    pixels, wavenumbers = _checked_arrays(samples, kz)
    groups = _checked_groups(neighbourhoods, len(pixels))
    detector = prepare_detector(
        wavenumbers[:: max(1, len(wavenumbers) // _KZ_SAMPLES)],
        _timing(dates, wavelength_m, temperatures_c, pixels.shape[1]),
        search,
        method=pixel_method_named(method).name,
        detection=detection,
        options=options,
        model=model,
        extra_starts=extra_starts,
        as_published=as_published,
        threads=threads,
        feedback=feedback.part(0, 0.2),
    )
    wavenumbers = np.broadcast_to(wavenumbers.astype(np.float32), pixels.shape)
    found = Scatterers.none(len(pixels), detector.detection.max_scatterers, detector.axes)

    def invert(rows: Integers) -> None:
        part = detector.detect(pixels[rows], wavenumbers[rows], None if groups is None else groups[rows])
        for field in fields(part):
            if getattr(part, field.name) is not None:
                getattr(found, field.name)[rows] = getattr(part, field.name)

    batches = _batches(np.arange(len(pixels)) if groups is None else groups)
    for _ in map_tiles(invert, batches, feedback.part(0.2, 1), threads):
        pass
    return found


def _checked_arrays(samples: ArrayLike, kz: ArrayLike) -> tuple[Complexes, Floats]:
    pixels, wavenumbers = np.asarray(samples), np.asarray(kz)
    if pixels.ndim != 2 or pixels.dtype.kind != "c":
        raise InputError(
            f"The samples are {pixels.dtype} shaped {pixels.shape}. Give complex numbers as (pixels, images)."
        )
    if wavenumbers.dtype.kind not in "fiu" or wavenumbers.shape not in (pixels.shape, pixels.shape[1:]):
        raise InputError(
            f"kz is {wavenumbers.dtype} shaped {wavenumbers.shape}, but the samples are {pixels.shape}. "
            "Give real numbers as (images,) or (pixels, images)."
        )
    wavenumbers = np.atleast_2d(wavenumbers).astype(float)
    check_kz(wavenumbers)
    return pixels, wavenumbers


def _checked_groups(neighbourhoods: ArrayLike | None, pixels: int) -> Integers | None:
    if neighbourhoods is None:
        return None
    groups = np.asarray(neighbourhoods)
    if groups.shape != (pixels,) or groups.dtype.kind not in "iu":
        raise InputError(
            f"The neighbourhoods are {groups.dtype} shaped {groups.shape}. Give {pixels} whole numbers."
        )
    return groups


def _timing(
    dates: Sequence[date] | None, wavelength_m: float | None, temperatures_c: ArrayLike | None, images: int
) -> Timing | None:
    if dates is None or wavelength_m is None:
        return None
    days = tuple(
        day.astype("datetime64[D]").item() if isinstance(day, np.datetime64) else day for day in dates
    )
    if len(days) != images or not all(isinstance(day, date) for day in days):
        raise InputError(
            f"The {len(days)} dates do not fit {images} images. Give one datetime.date for each."
        )
    if not 0 < wavelength_m < np.inf:
        raise InputError(f"The wavelength is {wavelength_m!r}. Give a positive number of metres.")
    if temperatures_c is None:
        return Timing(days, float(wavelength_m))
    degrees = np.asarray(temperatures_c)
    if degrees.shape != (images,) or degrees.dtype.kind not in "fiu" or not np.isfinite(degrees).all():
        raise InputError(f"The temperatures do not fit {images} images. Give one finite number for each.")
    return Timing(days, float(wavelength_m), temperatures_c=tuple(degrees.astype(float).tolist()))


def _batches(groups: Integers) -> list[Integers]:
    """Return the pixels in batches that part no group."""
    order = np.argsort(groups, kind="stable")
    ranked = groups[order]
    cuts = np.unique(np.searchsorted(ranked, ranked[_BATCH::_BATCH]))
    return [batch for batch in np.split(order, cuts) if len(batch)]
