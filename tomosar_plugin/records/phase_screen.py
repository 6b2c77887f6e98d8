"""A stack's calibration: the atmospheric phase screen of each image, and its value at any pixel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.window import Window


@dataclass(frozen=True, eq=False)
class PhaseScreen:
    """The phase error of each image, on a regular lattice of pixels.

    Readers interpolate the phasors bilinearly, normalise them, and multiply the samples by their
    conjugate. Beyond the outer nodes their values hold.

    Attributes:
        step_rows: Rows between nodes.
        step_columns: Columns between nodes.
        phasors: complex64, (images, node rows, node columns).
        first_row: The row of the first node.
        first_column: The column of the first node.
        coherence_before: Median temporal coherence of the persistent scatterers without it, if measured.
        coherence_after: The same with the screen removed.
        failed: The nodes, counted row by row, where calibration failed. The pixels nearest them are masked.
        zero: What height zero means once the screen is removed, if that is no longer the stack's terrain.
    """

    step_rows: int
    step_columns: int
    phasors: Complexes
    first_row: int = 0
    first_column: int = 0
    coherence_before: float | None = None
    coherence_after: float | None = None
    failed: tuple[int, ...] = ()
    zero: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "phasors", np.asarray(self.phasors, np.complex64))
        usable = self.phasors.ndim == 3 and self.phasors.size and np.isfinite(self.phasors).all()
        if not usable or min(self.step_rows, self.step_columns) < 1:
            raise InputError(
                "A phase screen needs steps of 1 or more and finite phasors shaped (images, rows, columns)."
            )
        if self.failed and not 0 <= min(self.failed) <= max(self.failed) < self.phasors[0].size:
            raise InputError("A phase screen's failed nodes must lie on its lattice.")

    @cached_property
    def _failed_nodes(self) -> Flags:
        failed = np.zeros(self.phasors.shape[1:], bool)
        failed.flat[list(self.failed)] = True
        return failed

    def masked(self, window: Window) -> Flags:
        """Return which pixels of a window, row by row, lie nearest to a node that failed."""
        rows = (np.arange(window.rows) + window.row - self.first_row) / self.step_rows
        columns = (np.arange(window.columns) + window.column - self.first_column) / self.step_columns
        nodes = self._failed_nodes.take(np.rint(rows).astype(int), 0, mode="clip")
        return np.asarray(nodes.take(np.rint(columns).astype(int), 1, mode="clip").ravel())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, PhaseScreen)
            and (self.step_rows, self.step_columns) == (other.step_rows, other.step_columns)
            and (self.first_row, self.first_column) == (other.first_row, other.first_column)
            and np.array_equal(self.phasors, other.phasors)
            and self.failed == other.failed
        )

    def __hash__(self) -> int:
        return hash((self.step_rows, self.step_columns, self.phasors.shape))


def screen_correction(screen: PhaseScreen, window: Window) -> Complexes:
    """Return the unit phasors that remove the screen from a window, as (pixels, images)."""
    rows = (np.arange(window.rows) + window.row - screen.first_row) / screen.step_rows
    columns = (np.arange(window.columns) + window.column - screen.first_column) / screen.step_columns
    rows = np.clip(rows, 0, screen.phasors.shape[1] - 1)
    nodes = screen.phasors[:, int(rows[0]) : int(rows[-1]) + 2].transpose(2, 1, 0)
    along_columns = _interpolated(nodes, np.clip(columns, 0, len(nodes) - 1)).conj()
    phasors = _interpolated(np.ascontiguousarray(along_columns.transpose(1, 0, 2)), rows - int(rows[0]))
    power = phasors.real**2 + phasors.imag**2
    cancelled = power == 0
    phasors[cancelled], power[cancelled] = 1, 1
    phasors *= 1 / np.sqrt(power)
    return phasors.reshape(-1, len(screen.phasors))


def _interpolated(nodes: Complexes, places: Floats) -> Complexes:
    """Interpolate linearly along the first axis."""
    before = places.astype(int)
    weight = (places - before).astype(np.float32)[:, None, None]
    return np.asarray(nodes[before] * (1 - weight) + nodes[np.minimum(before + 1, len(nodes) - 1)] * weight)
