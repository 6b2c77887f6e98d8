"""A block with the pixels around it, and the detectors that use them."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.records.window import Window


class IsoHeightLines(NamedTuple):
    """Sets of pixels that would show one wall at one height. A pixel may lie on lines of several walls.

    Attributes:
        members: Each line's pixels, as indices into the surroundings, (lines, most). Filled up with -1.
        surface_m: The height of each pixel's reference surface, up to a constant.
    """

    members: Integers
    surface_m: Floats


class Surroundings(NamedTuple):
    """A block grown by a halo and clipped to the stack's window. It is the same for any tile size.

    Attributes:
        samples: complex64, (pixels of `window`, images), row by row. Zero on the dates that a pixel lacks.
        kz: In rad/m, float32, likewise.
        window: Where these pixels lie in the whole image.
        block: The part of `window` whose scatterers are wanted.
        lines: Those that reach the block, if there are footprints.
    """

    samples: Complexes
    kz: Floats
    window: Window
    block: Window
    lines: IsoHeightLines | None = None

    @property
    def own(self) -> Integers:
        """The index of the block's pixels, row by row."""
        rows, columns = np.mgrid[self.block.slices].reshape(2, -1)
        return np.asarray((rows - self.window.row) * self.window.columns + columns - self.window.column)

    @property
    def own_pixels(self) -> tuple[Complexes, Floats]:
        """Their samples and kz."""
        own = slice(None) if self.block == self.window else self.own
        return self.samples[own], self.kz[own]


@runtime_checkable
class NeighbourDetector(Protocol):
    """A detector that uses the neighbours. Its plan's `halo` says how many it is given."""

    def detect_among(self, around: Surroundings) -> Scatterers:
        """Return the scatterers of the block's own pixels, with their `looks`."""
