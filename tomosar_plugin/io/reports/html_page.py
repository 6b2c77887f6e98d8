"""The parts of a report: one HTML page that needs no other file. Every argument in words is plain text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from tomosar_plugin.io.provenance import SOFTWARE

SUFFIXES = (".html", ".htm")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D")
"""Distinct to most colour-blind readers."""

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white }
h1, p, li { overflow-wrap: anywhere }
img { width: 100% }
table { border-collapse: collapse; font-size: 0.9rem }
th, td { padding: 0.25rem 0.7rem; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
"""


def page(title: str, parts: Iterable[str]) -> str:
    """Return the page of `parts`, which the other functions here have made."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
        *parts,
        text(f"Made by {SOFTWARE}."),
        "</body></html>\n",
    ]
    return "\n".join(lines)


def heading(words: str) -> str:
    """Return a section's heading."""
    return f"<h2>{escape(words)}</h2>"


def text(words: str) -> str:
    """Return a paragraph."""
    return f"<p>{escape(words)}</p>"


def bullets(items: Iterable[str]) -> str:
    """Return a list."""
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table."""
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def picture(words: str, content: bytes, kind: str = "png") -> str:
    """Return a picture, of the kind ``png`` or ``svg+xml``, that `words` stand in for."""
    return f'<img alt="{escape(words)}" src="data:image/{kind};base64,{b64encode(content).decode()}">'


def percent(share: float) -> str:
    """Return a share in per cent, with more decimals the smaller it is."""
    return f"{100 * share:.{2 if share < 0.01 else 1 if share < 0.1 else 0}f}%" if np.isfinite(share) else ""
