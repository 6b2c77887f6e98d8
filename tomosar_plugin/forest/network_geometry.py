"""The baselines and heights that a forest network is trained for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosar_plugin.records.arrays import Floats

HEIGHTS = 128
_MOST_PATTERNS, _MOST_COMPARED = 128, 2048
_SCALE_JITTER = 0.03
_TOLERANCE_RAD = 0.1


@dataclass(frozen=True, eq=False)
class ForestGeometry:
    """A scene's kz and a range of heights.

    Attributes:
        kz: Patterns of kz about their means, (patterns, images), from the narrowest to the widest.
        height_m: The lowest and the highest height.
        drift_rad: The greatest phase error between the scene's kz and the patterns.
    """

    kz: Floats
    height_m: tuple[float, float]
    drift_rad: float = 0.0

    @classmethod
    def of(cls, kz_samples: Floats, heights_m: Floats) -> "ForestGeometry":
        """Return the geometry of a scene whose kz is sampled as (points, images)."""
        patterns = _spread(kz_samples, _MOST_PATTERNS).round(5)
        span = (float(heights_m.min()), float(heights_m.max()))
        return cls(patterns, span, round(cls(patterns, span)._error_rad(kz_samples), 3))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "ForestGeometry":
        """Return the geometry of a model file, or raise `ValueError`."""
        kz, (low, high) = np.array(record["kz_rad_m"], float), map(float, record["height_m"])
        drift = float(record["drift_rad"])
        if not (kz.ndim == 2 and kz.any() and low < high and np.isfinite([*kz.flat, low, high, drift]).all()):
            raise ValueError("its geometry is impossible")
        return cls(kz, (low, high), drift)

    @property
    def record(self) -> dict[str, Any]:
        """The geometry as JSON values."""
        return {"kz_rad_m": self.kz.tolist(), "height_m": list(self.height_m), "drift_rad": self.drift_rad}

    @property
    def heights_m(self) -> Floats:
        """The heights of the network's output."""
        return np.linspace(*self.height_m, HEIGHTS)

    @property
    def step_m(self) -> float:
        """The distance between them."""
        return (self.height_m[1] - self.height_m[0]) / (HEIGHTS - 1)

    def draw_kz(self, count: int, generator: np.random.Generator) -> Floats:
        """Return the kz of random pixels: between neighbouring patterns, and slightly rescaled."""
        place = generator.uniform(0, len(self.kz) - 1, count)
        below, above = self.kz[np.floor(place).astype(int)], self.kz[np.ceil(place).astype(int)]
        scale = 1 + generator.uniform(-_SCALE_JITTER, _SCALE_JITTER, (count, 1))
        return np.asarray((below + (place % 1)[:, None] * (above - below)) * scale)

    def misfit(self, kz_samples: Floats, heights_m: Floats) -> str | None:
        """Return why a model of this geometry cannot serve a scene, if it cannot."""
        low, high = self.height_m
        if kz_samples.shape[1] != self.kz.shape[1]:
            return f"it is for {self.kz.shape[1]} images, and the stack has {kz_samples.shape[1]}"
        if heights_m.min() < low - self.step_m or heights_m.max() > high + self.step_m:
            return (
                f"it is for heights of {low:g} to {high:g} m, "
                f"not {heights_m.min():g} to {heights_m.max():g} m"
            )
        if (error := self._error_rad(kz_samples)) > self.drift_rad + _TOLERANCE_RAD:
            return f"it is for other baselines (kz), whose phases differ by up to {error:.2f} rad"
        return None

    def _error_rad(self, kz_samples: Floats) -> float:
        """Return the worst phase error to what training draws, over half the heights, as RMS over images."""
        kz, least = _spread(kz_samples, _MOST_COMPARED), np.array(np.inf)
        for start, end in zip(self.kz, [*self.kz[1:], self.kz[-1]], strict=True):
            along = end - start
            share = np.clip((kz - start) @ along / max(along @ along, 1e-20), 0, 1)
            least = np.minimum(least, np.std(kz - start - share[:, None] * along, axis=1))
        return float(least.max() * (self.height_m[1] - self.height_m[0]) / 2)


def _spread(kz_samples: Floats, most: int) -> Floats:
    """Return evenly ranked rows about their means, from the narrowest to the widest."""
    order = np.argsort(kz_samples.std(axis=1), kind="stable")
    kz = kz_samples[order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]]
    kz = kz[np.r_[True, np.diff(kz, axis=0).any(axis=1)]].astype(float)
    return np.asarray(kz - kz.mean(axis=1, keepdims=True))
