"""What a forest network learns from: a scene's geometry, the forests to expect, and their speckled echoes."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.errors import InputError

HEIGHTS = 128
_MOST_PATTERNS, _MOST_COMPARED = 128, 2048
_SCALE_JITTER = 0.03
_TOLERANCE_RAD = 0.1
Range = tuple[float, float]
_TALLEST_BOREAL_M = 40.0
_LIMITS = {"ground_width_m": (0, 1000), "canopy_width_m": (0, 1000), "ground_share": (0, 1)}
_LAYER_ODDS = (0.15, 0.55, 0.3)
_SIGNAL_TO_NOISE_DB = (3.0, 30.0)
_MOST_CANOPY_LOSS, _MOST_GROUND_LOSS = 0.3, 0.1
_MOST_PHASE_RAD = math.radians(25)
_MOST_TRACK_LOSS, _MOST_TIME_LOSS = 0.3, 0.5
_MOST_BASELINE_LOSS = 0.4
"""The longest baseline over the critical one."""
_FAULT_ODDS, _OFF_GROUND_ODDS, _UNDERSTOREY_ODDS, _FAULTLESS_ODDS = 0.5, 0.1, 0.5, 0.2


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


@dataclass(frozen=True)
class ForestRanges:
    """The least and greatest value of what describes a forest of Gaussian layers.

    Attributes:
        ground_m: The height of the ground above the reference surface.
        ground_width_m: The standard deviation of the ground's layer.
        canopy_m: The height of the canopy's centre above the reference surface.
        canopy_width_m: The standard deviation of the canopy's layer.
        ground_share: The ground's share of the power.
    """

    ground_m: Range
    ground_width_m: Range
    canopy_m: Range
    canopy_width_m: Range
    ground_share: Range

    def edited(self, changes: Mapping[str, Any]) -> "ForestRanges":
        """Return these ranges with a user's changes. None, for a range or either end, changes nothing."""
        usual = asdict(self)
        return replace(self, **{name: _checked(name, changes[name], usual[name]) for name in changes})

    def within(self, height_m: Range) -> "ForestRanges":
        """Return the ranges without the heights that the profiles leave out."""
        inside = {}
        for name, (low, high) in {"ground_m": self.ground_m, "canopy_m": self.canopy_m}.items():
            inside[name] = (max(low, height_m[0]), min(high, height_m[1]))
            if inside[name][0] > inside[name][1]:
                raise InputError(
                    f"The network expects the {name.removesuffix('_m')} at {low:g} to {high:g} m, outside "
                    f"the heights of {height_m[0]:g} to {height_m[1]:g} m. Widen the heights, or change "
                    f"that range ({name})."
                )
        return replace(self, **inside)


PRESETS = {
    "boreal": ForestRanges((-5.0, 5.0), (0.5, 2.0), (5.0, 25.0), (1.0, 5.0), (0.1, 0.9)),
    "tropical": ForestRanges((-10.0, 10.0), (0.5, 3.0), (10.0, 45.0), (2.0, 8.0), (0.05, 0.7)),
    "mixed": ForestRanges((-10.0, 10.0), (0.5, 3.0), (5.0, 45.0), (1.0, 8.0), (0.05, 0.9)),
}


def preset_for(preset: object, height_m: Range) -> str:
    """Return the name of a preset: the one given, or else the one that suits the top of the heights."""
    if preset is None:
        return "boreal" if height_m[1] <= _TALLEST_BOREAL_M else "mixed"
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"The preset is {preset!r}. Choose from {', '.join(PRESETS)}.")
    return preset


def _checked(name: str, given: Any, usual: Range) -> Range:
    least, most = _LIMITS.get(name, (-10_000, 10_000))
    try:
        ends = zip(usual if given is None else given, usual, strict=True)
        low, high = given = tuple(float(kept if end is None else end) for end, kept in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not least <= low <= high <= most:
        raise InputError(
            f"The range {name} is {given!r}. Give two numbers from {least} to {most}, the lower one first."
        )
    return low, high


class Forests(NamedTuple):
    """Pixels of unit power. Each array is (pixels, layers), with the ground first.

    Attributes:
        centres_m: The heights of the layers.
        widths_m: Their standard deviations.
        powers: Their powers. What they leave of 1 is thermal noise.
        coherences: The share of each layer that stays the same from image to image.
    """

    centres_m: Floats
    widths_m: Floats
    powers: Floats
    coherences: Floats

    def profiles(self, heights_m: Floats) -> Floats:
        """Return the power per metre, (pixels, heights)."""
        centres, widths, powers = (np.asarray(part[..., None], np.float32) for part in self[:3])
        squares = np.minimum(((heights_m.astype(np.float32) - centres) / widths) ** 2, 50)
        return np.asarray((np.exp(-squares / 2) * (powers / widths / (2 * np.pi) ** 0.5)).sum(axis=1))

    def covariance(self, kz: Floats) -> Complexes:
        """Return the expected covariance, (pixels, images, images), for kz as (pixels, images)."""
        lags = (kz[:, :, None] - kz[:, None, :]).astype(np.float32)
        total = np.zeros(lags.shape, complex)
        stable = self.powers * self.coherences
        for centre, width, power in zip(self.centres_m.T, self.widths_m.T, stable.T, strict=True):
            steering = np.exp(1j * kz * centre[:, None])
            fading = np.exp(-np.minimum((lags * width[:, None, None]) ** 2 / 2, 25))
            total += (power[:, None] * steering)[:, :, None] * steering.conj()[:, None, :] * fading
        return np.asarray(total + (1 - stable.sum(axis=1))[:, None, None] * np.eye(kz.shape[1]))


def two_layers(ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
    """Return the paper's forests: ground and canopy, with no noise and no decorrelation."""
    centres = [generator.uniform(*span, count) for span in (ranges.ground_m, ranges.canopy_m)]
    widths = [generator.uniform(*span, count) for span in (ranges.ground_width_m, ranges.canopy_width_m)]
    share = generator.uniform(*ranges.ground_share, count)
    return Forests(
        np.stack(centres, 1), np.stack(widths, 1), np.stack([share, 1 - share], 1), np.ones((count, 2))
    )


def varied_layers(ranges: ForestRanges, count: int, generator: np.random.Generator) -> Forests:
    """Return forests of one to three layers, with thermal noise and temporal decorrelation.

    The ground's height is triangular over its range, since small errors of a terrain model are the commonest.
    """
    first, second = two_layers(ranges, count, generator), two_layers(ranges, count, generator)
    layers = generator.choice([1, 2, 3], count, p=_LAYER_ODDS)
    ground = np.where(layers == 1, generator.random(count) < 0.6, first.powers[:, 0])
    third = (1 - ground) * np.where(layers == 3, generator.uniform(0.2, 0.5, count), 0)
    signal = 1 / (1 + 10 ** (-generator.uniform(*_SIGNAL_TO_NOISE_DB, (count, 1)) / 10))
    loss = generator.random((count, 1)) ** 2 * [_MOST_GROUND_LOSS, _MOST_CANOPY_LOSS, _MOST_CANOPY_LOSS]
    ground_m = (first.centres_m[:, 0] + second.centres_m[:, 0]) / 2
    return Forests(
        np.column_stack([ground_m, first.centres_m[:, 1], second.centres_m[:, 1]]),
        np.column_stack([first.widths_m, second.widths_m[:, 1]]),
        np.column_stack([ground, 1 - ground - third, third]) * signal,
        1 - loss,
    )


def with_understorey(forests: Forests, generator: np.random.Generator) -> Forests:
    """Return the forests with a further layer in some: trunks and undergrowth, from the ground upwards."""
    count, ground_m = len(forests.centres_m), forests.centres_m[:, 0]
    rise_m = np.maximum(forests.centres_m[:, 1] - ground_m, 0) * generator.uniform(0.1, 0.6, count)
    share = generator.uniform(0, 0.7, count) * (generator.random(count) < _UNDERSTOREY_ODDS)
    ground, crowns = forests.powers[:, 0], forests.powers[:, 1:]
    return Forests(
        np.column_stack([forests.centres_m, ground_m + rise_m]),
        np.column_stack([forests.widths_m, np.maximum(rise_m / 2, forests.widths_m[:, 0])]),
        np.column_stack([ground, crowns * (1 - share[:, None]), crowns.sum(axis=1) * share]),
        np.column_stack([forests.coherences, forests.coherences[:, 1]]),
    )


def off_ground(forests: Forests, ranges: ForestRanges, generator: np.random.Generator) -> Forests:
    """Return the forests with some lifted or sunk whole, as by an error of the terrain model."""
    shape, (low, high) = (len(forests.centres_m), 1), ranges.ground_m
    shift = generator.normal(0, (high - low) / 2, shape) * (generator.random(shape) < _OFF_GROUND_ODDS)
    return forests._replace(centres_m=forests.centres_m + shift)


def partly_faultless(forests: Forests, generator: np.random.Generator) -> Forests:
    """Return the forests with some free of noise and decorrelation, so that good data keeps its sharpness."""
    chosen = generator.random((len(forests.powers), 1)) < _FAULTLESS_ODDS
    return forests._replace(
        powers=forests.powers / np.where(chosen, forests.powers.sum(axis=1, keepdims=True), 1),
        coherences=np.where(chosen, 1, forests.coherences),
    )


def disturbed(covariance: Complexes, kz: Floats, generator: np.random.Generator) -> Complexes:
    """Return covariances with the faults of real stacks, which keep each image's power.

    These are the phase that calibration leaves, and coherence lost by single tracks, with the time between
    tracks, and with their baseline. A pixel has any mix of them.
    """

    def severity(most: float) -> Floats:
        shape = (len(kz), 1)
        return np.asarray(most * generator.random(shape) ** 2 * (generator.random(shape) < _FAULT_ODDS))

    def gaps(values: Floats) -> Floats:
        return np.asarray(np.abs(values[:, :, None] - values[:, None, :]))

    phases = severity(_MOST_PHASE_RAD) * generator.standard_normal(kz.shape)
    tracks = np.sqrt(1 - severity(_MOST_TRACK_LOSS) * generator.random(kz.shape)) * np.exp(1j * phases)
    factors = tracks[:, :, None] * tracks.conj()[:, None, :]
    baselines = kz / np.maximum(np.ptp(kz, axis=1), 1e-9)[:, None]
    # Aircraft and drifting orbits often take their tracks in the order of the baselines.
    times = np.where(generator.random((len(kz), 1)) < 0.5, baselines, generator.random(kz.shape))
    factors *= np.exp(-gaps(severity(_MOST_TIME_LOSS) * times))
    factors *= 1 - gaps(generator.uniform(0, _MOST_BASELINE_LOSS, (len(kz), 1)) * baselines)
    return np.asarray(covariance * np.where(np.eye(kz.shape[1], dtype=bool), 1, factors))


def speckled(covariance: Complexes, looks: Integers, generator: np.random.Generator) -> Complexes:
    """Return sample covariances of so many independent looks each.

    Bartlett's decomposition draws them at a cost that does not grow with the looks.
    """
    count, images = covariance.shape[:2]
    index = np.arange(images)
    factor = np.tril(generator.standard_normal((count, images, 2 * images)).view(complex), -1) * 0.5**0.5
    freedom = np.maximum(looks[:, None] - index, 0)
    factor[:, index, index] = np.sqrt(generator.standard_gamma(freedom))
    root = np.linalg.cholesky(covariance + 1e-5 * np.eye(images)) @ (factor * (freedom > 0)[:, None, :])
    return np.asarray(root @ root.conj().transpose(0, 2, 1) / looks[:, None, None])
