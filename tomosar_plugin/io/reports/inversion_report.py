"""The short report of an inversion, drawn from its cloud."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomosar_plugin.io.clouds.las import read_header, sample_cloud
from tomosar_plugin.io.reports.html_page import bullets, heading, page, percent, picture, table, text
from tomosar_plugin.io.reports.svg_charts import Series, histogram_chart, series_chart
from tomosar_plugin.records.search import AXIS_WORDS, MOST_SCATTERERS

_DOTS = 12_000
_HISTOGRAMS = {
    "height_above_ref": "Height above the reference (m)",
    "velocity": "Velocity (mm/yr)",
    "seasonal": "Seasonal motion (mm)",
    "thermal": "Thermal motion (mm per degree)",
    "height_std": "Std. deviation of height (m)",
    "snr_db": "Signal to noise (dB)",
    "coherence": "Coherence",
}
_KINDS = ("Alone in its pixel", "One of two", "One of three")


def write_inversion_report(
    cloud_path: Path, report_path: Path, *, pixels: int, warnings: Sequence[str] = ()
) -> None:
    """Write the HTML page for a cloud that was found in so many `pixels`, with the run's warnings."""
    cloud = sample_cloud(cloud_path)
    total = cloud.header.point_count
    record = read_header(cloud_path)[1]
    parts = [
        text(f"{total:,} points were found in {pixels:,} pixels. {record.get('relative_to', '')}".strip())
    ]
    parts += [heading("Warnings"), bullets(list(warnings))] if warnings else []
    parts += _shares(cloud.header, pixels)
    if total:
        parts += [*_side_view(cloud), *_histograms(cloud)]
    else:
        advice = "Calibrate the stack, check that the ranges and the area hold the scene, or allow more"
        parts.append(text(f"There is nothing to draw. {advice} false alarms."))
    content = page(f"The inversion {cloud_path.name}", [*parts, *_settings(record)])
    report_path.write_text(content, "utf-8", "replace")


def _shares(header: Any, pixels: int) -> list[str]:
    """A pixel with n scatterers has the returns 1 to n, so the header counts the pixels with n or more."""
    at_least = np.array([pixels, *header.number_of_points_by_return[:MOST_SCATTERERS], 0], np.int64)
    # The edge of an area of interest can drop a pixel's first return and keep its second.
    counts = -np.diff(np.maximum.accumulate(at_least[::-1])[::-1])
    rows = [
        ["Pixels", *(f"{count:,}" for count in counts)],
        ["Share", *(percent(count / max(1, counts.sum())) for count in counts)],
    ]
    return [
        heading("Scatterers per pixel"),
        table(["Scatterers", *map(str, range(len(counts)))], rows),
        text("Pixels without data, or whose points stand outside the area of interest, count as 0."),
    ]


def _side_view(cloud: Any) -> list[str]:
    shown = np.random.default_rng(0).permutation(len(cloud.points))[:_DOTS]
    x, y, z, returns = (np.asarray(cloud[name])[shown] for name in ("x", "y", "z", "number_of_returns"))
    along, side, way = (x, "south", "East") if np.ptp(x) >= np.ptp(y) else (y, "east", "North")
    along = along - along.min()
    series = [
        Series(along[returns == index + 1], z[returns == index + 1], index, kind)
        for index, kind in enumerate(_KINDS)
    ]
    chart = series_chart(series, f"{way}wards from the first point (map units)", "Z")
    return [
        heading("Side view"),
        text(f"{len(shown):,} of the points, seen from the {side}. The two axes have their own scales."),
        picture("Side view", chart, "svg+xml"),
    ]


def _histograms(cloud: Any) -> list[str]:
    points = cloud.points.array
    columns = {label: points[name] for name, label in _HISTOGRAMS.items() if name in points.dtype.names}
    columns = {label: each[np.isfinite(each)] for label, each in columns.items() if np.isfinite(each).any()}
    source = "all" if len(points) == cloud.header.point_count else f"a sample of {len(points):,}"
    words = (
        f"From {source} points. Motion is positive towards the sensor. A spike at an end of a searched "
        "range means that the range is too narrow."
    )
    return [heading("Histograms"), text(words), picture("Histograms", histogram_chart(columns), "svg+xml")]


def _settings(record: dict[str, Any]) -> list[str]:
    rows = {
        "Stack": record.get("stack", {}).get("layer"),
        "Method": record.get("method"),
        "False-alarm rate": record.get("detection", {}).get("false_alarm"),
        "Most scatterers in a pixel": record.get("detection", {}).get("max_scatterers"),
        "Z counts from": record.get("vertical_datum"),
    }
    if record.get("as_published"):
        rows["False-alarm rate"] = "None: as published, BIC chooses among the solver's own candidates"
    for axis, (name, unit) in AXIS_WORDS.items():
        if span := record.get("search", {}).get(axis):
            rows[f"Range of {name}"] = f"{span[0]:g} to {span[1]:g} {unit}"
    known = [[name, str(value)] for name, value in rows.items() if value is not None]
    return [heading("Settings"), table(["Setting", "Value"], known)]
