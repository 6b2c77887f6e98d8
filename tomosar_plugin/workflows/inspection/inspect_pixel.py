"""Look into one pixel: its reflectivity profile, its scatterers and their motion."""

import os
from dataclasses import fields
from datetime import date
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from tomosar_plugin.io.clouds.las import read_header
from tomosar_plugin.io.provenance import recorded, why_not_inverted
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.products.series import REACH, follow_series, untied_places
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, WarnOnce
from tomosar_plugin.records.inspection import Inspection
from tomosar_plugin.records.scatterers import Scatterers, date_numbers
from tomosar_plugin.records.search import Detection, Search
from tomosar_plugin.records.stack import Stack, StackTile
from tomosar_plugin.records.window import NEIGHBOURHOOD, Window
from tomosar_plugin.urban.surroundings import Surroundings
from tomosar_plugin.workflows.inversion.block_scatterers import block_scatterers
from tomosar_plugin.workflows.inversion.detector_plan import plan_detector
from tomosar_plugin.workflows.running.threads import one_blas_thread
from tomosar_plugin.workflows.stacks.defaults import default_search
from tomosar_plugin.workflows.stacks.images_by_date import levelled
from tomosar_plugin.workflows.stacks.import_stack import as_stack

_METHOD = "sl1mmer"
"""It needs neither tuning nor training."""
_HEIGHTS, _REACH = 600, 2


def inspect_pixel(
    stack: Stack | str | os.PathLike[str],
    row: int,
    column: int,
    *,
    cloud: str | os.PathLike[str] | None = None,
    search: Search | None = None,
    feedback: Feedback | None = None,
) -> Inspection:
    """Invert one pixel, and return its profile, its scatterers and their motion history.

    Args:
        stack: A calibrated stack, or the path of its layer.
        row: From 0, as in a cloud's field of that name. `find_pixel` gives it for a place on the map.
        column: Likewise.
        cloud: An urban inversion of this stack. Its method and settings are used, so as to find its points.
        search: The ranges to search. If None, those of `cloud`, or else `default_search`.
        feedback: Gets messages and progress, and may cancel.

    Raises:
        InputError: The pixel is outside the stack or has no data, or an input cannot be used.
        CancelledError: `feedback` cancelled the work.

    Examples:
        A pixel in which a building is laid over the ground:

        >>> import tomosar_plugin as ts
        >>> pixel = ts.inspect_pixel("city.tif", 33, 42, cloud="city.laz")
        >>> [round(scatterer["height_m"]) for scatterer in pixel.scatterers]
        [21, 0]
    """
    feedback = feedback or Feedback()
    stack = levelled(as_stack(stack, feedback))
    block, record = _block(stack, row, column), _record(Path(cloud).expanduser(), stack) if cloud else {}
    search = search or (recorded(Search, record) if record else default_search(stack))
    index = (row - block.row) * block.columns + column - block.column
    with StackReader(stack) as reader:
        tile, kz_samples = reader.read(block), reader.kz_samples()
        if not tile.samples[index].any():
            raise InputError(f"The pixel in row {row}, column {column} has no data. Choose another.")
        around = None if len(search.spans) > 1 else reader.read(_around(stack, row, column))
        settings = _settings(record, feedback)
        once = WarnOnce(feedback)
        plan = plan_detector(kz_samples, stack.timing, search, feedback=once, **settings)
        detector, blocks = plan.detector(once), {}
        near = Window(int(row), int(column), 1, 1).grown(REACH, REACH).clipped(stack.window)
        corners = product(*((limits.start, limits.stop - 1) for limits in near.slices))
        for each in dict.fromkeys(_block(stack, *corner) for corner in corners):
            window = each.grown(plan.halo, plan.halo).clipped(stack.window)
            read = reader.read(window)
            feedback.check()
            with one_blas_thread():  # Whole blocks, since their pixels share their noise estimate.
                surroundings = Surroundings(read.samples, read.kz, window, each)
                blocks[each] = block_scatterers(detector, reader, [surroundings], neighbours=plan.neighbours)[
                    0
                ]
        found, history = _of_pixel(blocks[block], index), _history(reader, search, blocks, (row, column))
    pixel = StackTile(tile.samples[[index]], tile.kz[[index]])
    positions = np.reshape([[each[axis] for axis in search.spans] for each in found], (-1, len(search.spans)))
    motion = positions[:, 1:] @ stack.timing.motion_rates(search)
    heights_m = np.linspace(*search.height_m, _HEIGHTS)
    return Inspection(
        int(row),
        int(column),
        search,
        settings["method"],
        heights_m,
        np.max([_profile(pixel, heights_m, phase) for phase in (motion if found else [0.0])], axis=0),
        _profile(around, heights_m, 0.0) if around else None,
        found,
        *history,
    )


def _block(stack: Stack, row: int, column: int) -> Window:
    """Return the pixels that an inversion takes together with this one."""
    for name, value, limits in zip(("row", "column"), (row, column), stack.window.slices, strict=True):
        if not (isinstance(value, Integral) and limits.start <= value < limits.stop):
            raise InputError(
                f"The {name} {value!r} is outside the stack. Give {limits.start} to {limits.stop - 1}."
            )
    top, left = (int(value) // NEIGHBOURHOOD * NEIGHBOURHOOD for value in (row, column))
    return Window(top, left, NEIGHBOURHOOD, NEIGHBOURHOOD).clipped(stack.window)


def _around(stack: Stack, row: int, column: int) -> Window:
    return Window(row, column, 1, 1).grown(_REACH, _REACH).clipped(Window(0, 0, stack.rows, stack.columns))


def _record(cloud: Path, stack: Stack) -> dict[str, Any]:
    record = read_header(cloud)[1]
    if fault := why_not_inverted(record, stack):
        raise InputError(f"The cloud {cloud} {fault}. Give one that was inverted from this stack, or none.")
    return record


def _settings(record: dict[str, Any], feedback: Feedback) -> dict[str, Any]:
    if not record:
        return {"method": _METHOD}
    detection = recorded(Detection, record)
    common = {"detection": detection, "neighbours": bool(record.get("neighbours"))}
    if "model" in record or "footprints" in record:
        lacks = "network" if "model" in record else "footprints"
        feedback.warn(f"The cloud does not hold its {lacks}, so {_METHOD} stands in for {record['method']}.")
        return {"method": _METHOD, **common}
    common["as_published"] = bool(record.get("as_published"))
    return {"method": record["method"], "options": record["options"], **common}


def _of_pixel(found: Scatterers, index: int) -> tuple[dict[str, float], ...]:
    columns = {field.name: getattr(found, field.name) for field in fields(found) if field.name != "count"}
    return tuple(
        {
            name: float(values[index] if values.ndim == 1 else values[index, rank])
            for name, values in columns.items()
            if values is not None
        }
        for rank in range(found.count[index])
    )


def _profile(tile: StackTile, heights_m: Floats, motion: Floats | float) -> Floats:
    """Return the pixels' beamformed power, as a share of their power, with a motion's phase removed."""
    samples = tile.samples.astype(complex)
    beams = np.mean(samples * np.exp(-1j * (heights_m[:, None, None] * tile.kz + motion)), axis=2)
    return np.asarray(np.mean(abs(beams) ** 2, axis=1) / np.mean(abs(samples) ** 2))


def _history(
    reader: StackReader, search: Search, blocks: dict[Window, Scatterers], pixel: tuple[int, int]
) -> tuple[tuple[date, ...], Floats, Floats, tuple[bool, ...]]:
    """Return the dates, and the pixel's measured and fitted motion and doubts. Neighbours help."""
    timing, parts, before = reader.stack.timing, [], 0
    dates = date_numbers(timing.dates)
    order = np.argsort(dates, kind="stable") if len(set(timing.dates)) > 1 else np.empty(0, int)
    for block, found in blocks.items():
        tile, held = reader.read(block), np.arange(found.height_m.shape[1]) < found.count[:, None]
        pixels, ranks = np.nonzero(held)
        positions = np.column_stack([getattr(found, axis)[held] for axis in search.spans])
        within = np.ones((len(pixels), len(dates)), bool)
        if found.first_date is not None and found.last_date is not None:
            within = (found.first_date[held][:, None] <= dates) & (dates <= found.last_date[held][:, None])
        rows, columns = np.mgrid[block.slices].reshape(2, -1)[:, pixels]
        places = untied_places(rows, columns, ranks + 1)
        height, motion = positions[:, :1] * tile.kz[pixels], positions[:, 1:] @ timing.motion_rates(search)
        parts.append((tile.samples, height, motion, before + pixels, places, within))
        before += len(tile.samples)
    samples, height, motion, pixels, places, within = (
        np.concatenate(each) for each in zip(*parts, strict=True)
    )
    own, days = (places.round() == pixel).all(axis=1), tuple(timing.dates[index] for index in order)
    if not own.any():
        return days, np.empty((0, len(days))), np.empty((0, len(days))), ()
    series = follow_series(samples, height, motion, pixels, places, within, timing)
    fitted_mm = np.where(within, series.fitted_mm, np.nan)
    return days, series.mm[own][:, order], fitted_mm[own][:, order], tuple(series.doubtful[own].tolist())
