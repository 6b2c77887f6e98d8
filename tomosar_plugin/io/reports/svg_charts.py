"""Two plain charts as SVG, for every inversion and the inspector, which must not wait for matplotlib."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from html import escape
from typing import NamedTuple

import numpy as np

from tomosar_plugin.io.reports.html_page import COLOURS
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.search import Span

_WIDTH, _COLUMNS, _BINS = 990, 3, 40
_LEFT, _TOP, _RIGHT, _BOTTOM = 62, 28, 18, 48
"""The margins around a panel, in pixels."""


class Series(NamedTuple):
    """Dots, or a line through them. Its colour is an index of `COLOURS`. With a name it is in the legend."""

    x: Floats
    y: Floats
    colour: int
    name: str = ""
    joined: bool = False


def series_chart(
    series: Sequence[Series],
    x_label: str,
    y_label: str,
    size: tuple[int, int] = (_WIDTH, 380),
    *,
    dated: bool = False,
) -> bytes:
    """Return a chart of so many pixels across and down. One series at least must have a point.

    If it is `dated`, x counts days as `date.toordinal` does. Points whose y is NaN are left out.
    """
    series = [each._replace(x=each.x[~np.isnan(each.y)], y=each.y[~np.isnan(each.y)]) for each in series]
    all_x, all_y = (np.concatenate([getattr(each, axis) for each in series]) for axis in "xy")
    panel = _Panel(size, _span(all_x, 0), _span(all_y, 0))
    parts, left, dot = [panel.axes(x_label, y_label, dated=dated)], _LEFT, 2 if len(all_x) > 5000 else 6
    for each in series:
        places = [f"{x:.1f} {y:.1f}" for x, y in zip(panel.x(each.x), panel.y(each.y), strict=True)]
        path = "M" + "L".join(places) if each.joined else "".join(f"M{place}h.1" for place in places)
        pen = f'stroke="{COLOURS[each.colour]}" fill="none" stroke-linecap="round" stroke-width='
        parts.append(f'<path d="{path}" {pen}"{1.5 if each.joined else dot}"/>')
        if each.name:
            key = f'h12" {pen}"2"' if each.joined else f'm8 0h.2" {pen}"8"'
            parts += [f'<path d="M{left} 13{key}/>', _label(left + 17, 17, each.name, "start")]
            left += 32 + 7 * len(each.name)
    return _document(parts, size)


def histogram_chart(columns: Mapping[str, Floats]) -> bytes:
    """Return a histogram of each named column. The outermost values are counted in the end bars."""
    parts, size = [], (_WIDTH // _COLUMNS, 220)
    for index, (name, values) in enumerate(columns.items()):
        span = _span(values, 0.2)
        counts, edges = np.histogram(np.clip(values, *span), _BINS, span)
        shares = 100 * counts / len(values)
        panel = _Panel(size, span, (0, 1.05 * shares.max()))
        steps = "".join(f"V{y:.1f}H{x:.1f}" for x, y in zip(panel.x(edges[1:]), panel.y(shares), strict=True))
        floor = size[1] - _BOTTOM
        parts.append(
            f'<g transform="translate({index % _COLUMNS * size[0]} {index // _COLUMNS * size[1]})">'
            f"{panel.axes(name, 'Points (%)')}"
            f'<path d="M{_LEFT} {floor}{steps}V{floor}Z" fill="{COLOURS[0]}"/></g>'
        )
    return _document(parts, (_WIDTH, math.ceil(len(columns) / _COLUMNS) * size[1]))


class _Panel:
    def __init__(self, size: tuple[int, int], x_span: Span, y_span: Span) -> None:
        self._right, self._floor = size[0] - _RIGHT, size[1] - _BOTTOM
        self._x_span, self._y_span = x_span, y_span

    def x(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self._x_span, (_LEFT, self._right)))

    def y(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self._y_span, (self._floor, _TOP)))

    def axes(self, x_label: str, y_label: str, *, dated: bool = False) -> str:
        lines, labels = [], []
        width = self._right - _LEFT
        named = (
            _date_ticks(self._x_span, width)
            if dated
            else {tick: f"{tick:g}" for tick in _ticks(self._x_span, width / 50)}
        )
        for name, x in zip(named.values(), self.x(np.array(list(named))), strict=True):
            lines.append(f"M{x:.1f} {_TOP}V{self._floor}")
            labels.append(
                _label(min(x, self._right + _RIGHT - 4 * len(name)) if dated else x, self._floor + 17, name)
            )
        ticks = _ticks(self._y_span, (self._floor - _TOP) / 28)
        for tick, y in zip(ticks, self.y(ticks), strict=True):
            lines.append(f"M{_LEFT} {y:.1f}H{self._right}")
            labels.append(_label(_LEFT - 6, y + 4, f"{tick:g}", "end"))
        return (
            f'<path d="{"".join(lines)}" stroke="#e6e6e6"/>{"".join(labels)}'
            f'<path d="M{_LEFT} {_TOP}V{self._floor}H{self._right}" stroke="#444" fill="none"/>'
            f"{_label((_LEFT + self._right) / 2, self._floor + 37, x_label)}"
            f'<g transform="rotate(-90)">{_label(-(_TOP + self._floor) / 2, 16, y_label)}</g>'
        )


def _span(values: Floats, tail_percent: float) -> Span:
    low, high = np.percentile(values.astype(float), [tail_percent, 100 - tail_percent]).tolist()
    margin = 0.02 * (high - low) if high - low > 1e-3 else 0.5 + 1e-6 * abs(high)
    return low - margin, high + margin


def _ticks(span: Span, most: float) -> Floats:
    least = (span[1] - span[0]) / most
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(size * decade for size in (1, 2, 5, 10, 20) if size * decade >= least)
    return np.arange(math.ceil(span[0] / step), math.floor(span[1] / step) + 1) * step


def _date_ticks(span: Span, width: float) -> dict[float, str]:
    """Return the labels of days, months or years that fit into so many pixels, by their day's number."""
    days = [date.fromordinal(day) for day in range(math.ceil(span[0]), math.floor(span[1]) + 1)]
    firsts = [day for day in days if day.day == 1]
    if len(firsts) < 2:
        return {day.toordinal(): str(day) for day in days[:: math.ceil(len(days) * 110 / width)]}
    least = len(firsts) * 70 / width
    months = next((step for step in (1, 2, 3, 4, 6) if step >= least), 12 * math.ceil(least / 12))
    chosen = [day for day in firsts if (12 * day.year + day.month - 1) % months == 0]
    return {day.toordinal(): f"{day:%Y-%m}" if months < 12 else str(day.year) for day in chosen}


def _label(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def _document(parts: Sequence[str], size: tuple[int, int]) -> bytes:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size[0]} {size[1]}" '
        f'font-family="sans-serif" font-size="13">{"".join(parts)}</svg>'
    ).encode()
