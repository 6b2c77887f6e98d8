"""The geometry that an urban network is trained for, and which stacks it fits.

A scale of kz is a scale of height, and a shift of the search is a phase of each image. So a network
serves every stack with its pattern of kz over the images, and every search of no more resolution cells.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.search import Span
from tomosar_plugin.signal.steering import Grid, Space
from tomosar_plugin.urban.kz_groups import KzGroups

_MOST_CELLS = 128
_MOST_PATTERNS = 16
_PHASE_ERROR = 0.3
"""How far a stack's pattern may be from those trained for, in radians, root mean square."""
_SPARE_CELLS = 0.5
"""How much longer than the network's a search may be. The refinement reaches that far."""


@dataclass(frozen=True, eq=False)
class NetworkGeometry:
    """What a network was trained for.

    Attributes:
        kz: In rad/m about its mean: the pattern of the scene's middle, at the scene's largest scale.
        height_m: The range of heights.
        atoms: How many atoms divide that range.
        patterns: `kz`, then the scene's other patterns at that scale, (patterns, images).
        drift_rad: The largest phase error within the scene against the nearest of those.
    """

    kz: Floats
    height_m: Span
    atoms: int
    patterns: Floats
    drift_rad: float

    @classmethod
    def of(cls, kz_samples: Floats, height_m: Span, usual_atoms: int) -> "NetworkGeometry":
        """Return the geometry that serves a scene's (points, images) kz.

        It has eight atoms to a resolution cell up to `usual_atoms`, and never fewer than four.
        """
        middle = KzGroups(kz_samples, np.abs(height_m).max()).middle
        kz = middle * _rescaled(middle, kz_samples)[0].max()
        cells = _cells(kz, height_m)
        if cells > _MOST_CELLS:
            raise InputError(
                f"The height range spans {cells:.0f} resolution cells, and a network can learn at most "
                f"{_MOST_CELLS}. Narrow the range, or choose hyperlista-abt."
            )
        atoms = int(np.ceil(max(np.clip(8 * cells, 16, usual_atoms), 4 * cells)))
        alike, patterns = _rescaled(kz, kz_samples)[1], kz[None]
        errors = _phase_errors(patterns, alike, height_m)
        while errors.max() > _PHASE_ERROR / 2 and len(patterns) < _MOST_PATTERNS:
            patterns = np.vstack([patterns, alike[errors.argmax()]])
            errors = _phase_errors(patterns, alike, height_m)
        return cls(kz, height_m, atoms, patterns, float(errors.max()))

    @classmethod
    def from_record(cls, record: Any) -> "NetworkGeometry":
        """Return the geometry that `record` gave. Raise KeyError, TypeError or ValueError if it gave none."""
        kz, (low, high) = np.array(record["kz_rad_m"], float), map(float, record["height_m"])
        patterns = np.array([kz, *record["other_kz_rad_m"]], float)
        found = cls(kz, (low, high), int(record["atoms"]), patterns, float(record["drift_rad"]))
        finite = kz.ndim == 1 and np.isfinite([*patterns.flat, low, high, found.drift_rad]).all()
        if not (finite and np.ptp(kz) > 0 and low < high and found.atoms >= 16):
            raise ValueError("its geometry is impossible")
        return found

    @property
    def record(self) -> dict[str, Any]:
        """The geometry as JSON values."""
        return {
            "kz_rad_m": self.kz.tolist(),
            "other_kz_rad_m": self.patterns[1:].tolist(),
            "height_m": list(self.height_m),
            "atoms": self.atoms,
            "drift_rad": self.drift_rad,
        }

    @property
    def grid(self) -> Grid:
        """The network's atoms, about a height of zero."""
        return self.grids[0]

    @property
    def grids(self) -> list[Grid]:
        """Those atoms as each pattern sees them."""
        bounds = np.ptp(self.height_m) * np.array([[-0.5, 0.5]])
        return [Grid(Space(kz[None], bounds), (self.atoms,)) for kz in self.patterns]

    def grid_in(self, space: Space) -> Grid:
        """Return where the network's atoms lie in a search: about its centre, at the scale of its kz."""
        half_m = np.ptp(self.height_m) / 2 / _rescaled(self.kz, space.rates)[0][0]
        return Grid(Space(space.rates, space.bounds.mean() + np.array([[-half_m, half_m]])), (self.atoms,))

    def misfit(self, kz_samples: Floats, height_m: Span) -> str | None:
        """Return why the network cannot serve a scene's (points, images) kz and a search, or None."""
        if kz_samples.shape[1] != len(self.kz):
            return f"it was trained for {len(self.kz)} images, and the stack has {kz_samples.shape[1]}"
        scales, alike = _rescaled(self.kz, kz_samples)
        if _phase_errors(self.patterns, alike, self.height_m).max() > self.drift_rad + _PHASE_ERROR:
            return "it was trained for other baselines, or for these in another order or with the other sign"
        cells, trained = _cells(self.kz * scales.max(), height_m), _cells(self.kz, self.height_m)
        if cells > trained + _SPARE_CELLS:
            return (
                f"it covers {np.ptp(self.height_m) / scales.max():.4g} m of height on this stack, "
                f"and the search spans {np.ptp(height_m):.4g} m"
            )
        return None


def _cells(kz: Floats, height_m: Span) -> float:
    return float(np.ptp(height_m) * np.ptp(kz) / (2 * np.pi))


def _rescaled(kz: Floats, kz_samples: Floats) -> tuple[Floats, Floats]:
    """Return how many times the spread of `kz` each sample's is, and the samples brought to that spread."""
    centred = kz_samples - kz_samples.mean(axis=1, keepdims=True, dtype=float)
    scales = centred.std(axis=1) / kz.std()
    return scales, centred / scales[:, None]


def _phase_errors(patterns: Floats, alike: Floats, height_m: Span) -> Floats:
    """Return each sample's phase error against the nearest pattern, at the ends of the range."""
    nearest = np.min([(alike - kz).std(axis=1) for kz in patterns], axis=0)
    return np.asarray(nearest * np.ptp(height_m) / 2)
