"""Two plain charts as SVG, for every inversion and the inspector, which must not wait for matplotlib."""

import math
from collections.abc import Mapping, Sequence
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
    series: Sequence[Series], x_label: str, y_label: str, size: tuple[int, int] = (_WIDTH, 380)
) -> bytes:
    """Return a chart of so many pixels across and down. One series at least must have a point."""
    all_x, all_y = (np.concatenate([getattr(each, axis) for each in series]) for axis in "xy")
    panel = _Panel(size, _span(all_x, 0), _span(all_y, 0))
    parts, left, dot = [panel.axes(x_label, y_label)], _LEFT, 2 if len(all_x) > 5000 else 6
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

    def axes(self, x_label: str, y_label: str) -> str:
        lines, labels = [], []
        ticks = _ticks(self._x_span, (self._right - _LEFT) / 50)
        for tick, x in zip(ticks, self.x(ticks), strict=True):
            lines.append(f"M{x:.1f} {_TOP}V{self._floor}")
            labels.append(_label(x, self._floor + 17, f"{tick:g}"))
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


def _label(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'


def _document(parts: Sequence[str], size: tuple[int, int]) -> bytes:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size[0]} {size[1]}" '
        f'font-family="sans-serif" font-size="13">{"".join(parts)}</svg>'
    ).encode()
