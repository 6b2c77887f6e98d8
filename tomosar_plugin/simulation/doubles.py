"""The papers' double-scatterer test: what is simulated, what is measured, and the record of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Flags, Floats
from tomosar_plugin.records.scatterers import Scatterers
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.signal.trials import Trials, observe

_MARGIN = 0.1
"""The share of each range, at either end, that is kept clear so that no estimate is cut off there."""


def singles(space: Space, pixels: int, snr_db: float, generator: np.random.Generator) -> Trials:
    """Return pixels with one scatterer off the grid."""
    amplitudes = 10 ** (snr_db / 20) * np.exp(2j * np.pi * generator.random((pixels, 1)))
    return observe(space, _places(space, pixels, 1, 0.0, generator), amplitudes, generator)


def doubles(
    space: Space,
    pixels: int,
    snr_db: float,
    distance: float,
    generator: np.random.Generator,
    *,
    amplitude_ratio: float = 1.0,
    in_phase: bool = True,
) -> Trials:
    """Return pixels with two scatterers off the grid, highest first, which share their motion.

    Args:
        space: Where they may lie.
        pixels: How many trials.
        snr_db: The power of the stronger scatterer in one image, over the noise.
        distance: Between their heights, in Rayleigh cells.
        generator: The source of chance.
        amplitude_ratio: Of the stronger to the weaker, which is either of the two.
        in_phase: Whether they have the same phase where kz is zero: the hardest case, if kz is centred.
    """
    gap_m = distance * space.resolution[0]
    positions = _places(space, pixels, 2, gap_m, generator)
    positions[:, 0, 0] += gap_m
    sizes = generator.permuted(np.tile([1, 1 / amplitude_ratio], (pixels, 1)), axis=1) * 10 ** (snr_db / 20)
    turns = generator.random((pixels, 1 if in_phase else 2))
    at_mean_baseline = 2 * np.pi * turns + positions[..., 0] * space.rates[0].mean()
    return observe(space, positions, sizes * np.exp(1j * at_mean_baseline), generator)


def cramer_rao(space: Space, trials: Trials) -> Floats:
    """Return the bound on each position's standard deviation, from the exact Fisher matrix."""
    atoms = space.steering(trials.positions)[:, :, None]
    slopes = 1j * space.centred_rates * trials.amplitudes[..., None, None] * atoms
    jacobian = np.concatenate([slopes, atoms, 1j * atoms], axis=2).reshape(len(atoms), -1, space.images)
    fisher = 2 * (jacobian.conj() @ jacobian.swapaxes(1, 2)).real
    variances = np.diagonal(np.linalg.inv(fisher), axis1=1, axis2=2).reshape(*atoms.shape[:2], -1)
    return np.asarray(np.sqrt(variances[..., : space.axes]))


def effective(space: Space, trials: Trials, found: Scatterers, *, bounds_m: Floats | None = None) -> Flags:
    """Return where two were found, each within three bounds and half their distance of its height.

    `bounds_m` spares working out the heights' Cramér-Rao bounds again.
    """
    heights_m = trials.positions[..., 0]
    bounds_m = cramer_rao(space, trials)[..., 0] if bounds_m is None else bounds_m
    allowed_m = np.minimum(3 * bounds_m, np.ptp(heights_m, axis=1)[:, None] / 2)
    return np.asarray(
        (found.count == 2) & (np.abs(found.height_m[:, :2] - heights_m) <= allowed_m).all(axis=1)
    )


def _places(space: Space, pixels: int, order: int, gap_m: float, generator: np.random.Generator) -> Floats:
    room = np.ptp(space.bounds, axis=1) - gap_m * (np.arange(space.axes) == 0)
    shares = generator.uniform(_MARGIN, 1 - _MARGIN, (pixels, 1, space.axes))
    return np.repeat(space.bounds[:, 0] + shares * room, order, axis=1)


Detect = Callable[[Complexes], Scatterers]

REFERENCE = "maximum-likelihood"
"""The name of the exhaustive search among the methods."""

RELIABLE = 0.9
"""The share of pairs that must be found for their distance to count as resolved."""


class Contender(NamedTuple):
    """A method, the share of false doubles that it is asked for, and whether it gets the extra starts."""

    method: str
    false_alarm: float
    extra_starts: bool = True


class Pair(NamedTuple):
    """A kind of double scatterer, as `doubles` takes it."""

    snr_db: float
    amplitude_ratio: float = 1.0
    in_phase: bool = True

    @property
    def words(self) -> str:
        """The kind, for people."""
        sizes = "equal" if self.amplitude_ratio == 1 else f"amplitude ratio {self.amplitude_ratio:g}"
        return f"{self.snr_db:g} dB, {sizes}, {'in phase' if self.in_phase else 'any phase'}"


TYPICAL, ANY_PHASE = Pair(6), Pair(6, in_phase=False)
BY_SNR = (Pair(0), Pair(3), TYPICAL, Pair(10))
BY_RATIO = (Pair(6, 2), Pair(6, 4))
PAIRS = (*BY_SNR, *BY_RATIO, ANY_PHASE)
DISTANCES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.2, 1.5)


class PairScore(NamedTuple):
    """How one contender did on pairs at one distance. Heights count from the true lower scatterer.

    Attributes:
        detected: The share of effective detections.
        mean_m: Of the upper and the lower estimate in those. NaN if there were too few.
        std_m: Their standard deviations.
        bound_m: The Cramér-Rao bound on each.
    """

    detected: float
    mean_m: Floats
    std_m: Floats
    bound_m: Floats


class SingleScore(NamedTuple):
    """How one contender did on single scatterers of one strength.

    Attributes:
        false_doubles: The share called double.
        missed: The share in which nothing was found.
        rmse_m: Of the height, where exactly one was found.
        bound_m: The Cramér-Rao bound on it.
        coverage: The share of those errors within the reported standard deviation. NaN if none is reported.
    """

    false_doubles: float
    missed: float
    rmse_m: float
    bound_m: float
    coverage: float


@dataclass(frozen=True, eq=False)
class Benchmark:
    """What a benchmark measured. Every contender saw the same pixels.

    Attributes:
        space: The wavenumbers and the heights searched.
        contenders: The reference, then the methods in the order asked.
        distances: Between the two scatterers, in Rayleigh cells.
        trials: Pairs of each kind at each distance.
        pairs: A score at each distance, by contender and kind of pair.
        singles: A score by contender and SNR in dB.
    """

    space: Space
    contenders: tuple[Contender, ...]
    distances: tuple[float, ...]
    trials: int
    pairs: Mapping[tuple[Contender, Pair], tuple[PairScore, ...]]
    singles: Mapping[tuple[Contender, float], SingleScore]

    @property
    def resolution_m(self) -> float:
        """The Rayleigh resolution in height."""
        return float(self.space.resolution[0])

    @property
    def distances_m(self) -> Floats:
        """The distances in metres."""
        return np.array([distance * self.resolution_m for distance in self.distances])

    def lineup(self, *, extra_starts: bool = True) -> list[Contender]:
        """Return the reference, and the methods that ran at its false-alarm rate in this way."""
        reference, *others = self.contenders
        return [reference, *(each for each in others if each[1:] == (reference.false_alarm, extra_starts))]

    def detected(self, contender: Contender, pair: Pair) -> Floats:
        """Return the share of effective detections at each distance."""
        return np.array([score.detected for score in self.pairs[contender, pair]])

    def resolved_m(self, contender: Contender, pair: Pair) -> float | None:
        """Return the distance from which on 90% of the pairs are found, or None if the widest are not."""
        detected = self.detected(contender, pair)
        short = np.flatnonzero(detected < RELIABLE)
        if not len(short):
            return float(self.distances_m[0])
        if short[-1] == len(detected) - 1:
            return None
        crossing = slice(short[-1], short[-1] + 2)
        return float(np.interp(RELIABLE, detected[crossing], self.distances_m[crossing]))


SINGLES_PER_PAIR = 5
"""False doubles are rare, so singles get this many times the trials."""
_FEWEST_FOR_A_MEAN = 30


def score_pairs(
    space: Space, detectors: Mapping[Contender, Detect], pair: Pair, distance: float, trials: int
) -> dict[Contender, PairScore]:
    """Return each detector's score on the same seeded pairs, `distance` Rayleigh cells apart."""
    random = _seeded(*pair, distance)
    truth = doubles(
        space,
        trials,
        pair.snr_db,
        distance,
        random,
        amplitude_ratio=pair.amplitude_ratio,
        in_phase=pair.in_phase,
    )
    bounds_m = cramer_rao(space, truth)[..., 0]
    scores, bound_m = {}, np.sqrt(np.mean(bounds_m**2, axis=0))
    for contender, detect in detectors.items():
        found = detect(truth.samples)
        good = effective(space, truth, found, bounds_m=bounds_m)
        above_m = (found.height_m[:, :2] - truth.positions[:, 1:, 0])[good]
        if len(above_m) < _FEWEST_FOR_A_MEAN:
            above_m = np.full((1, 2), np.nan)
        scores[contender] = PairScore(float(good.mean()), above_m.mean(axis=0), above_m.std(axis=0), bound_m)
    return scores


def score_singles(
    space: Space, detectors: Mapping[Contender, Detect], snr_db: float, trials: int
) -> dict[Contender, SingleScore]:
    """Return each detector's score on the same seeded single scatterers."""
    truth = singles(space, trials, snr_db, _seeded(snr_db))
    scores, bound_m = {}, float(cramer_rao(space, truth).mean())
    for contender, detect in detectors.items():
        found = detect(truth.samples)
        one = found.count == 1
        errors_m, stds_m = (
            np.abs(found.height_m[one, 0] - truth.positions[one, 0, 0]),
            found.height_std_m[one, 0],
        )
        scores[contender] = SingleScore(
            float(np.mean(found.count > 1)),
            float(np.mean(found.count == 0)),
            float(np.sqrt(np.mean(errors_m**2))) if one.any() else np.nan,
            bound_m,
            float(np.mean(errors_m <= stds_m)) if np.isfinite(stds_m).any() else np.nan,
        )
    return scores


def _seeded(*case: float) -> np.random.Generator:
    """Seed by the case alone, so that its pixels do not depend on what else is measured."""
    return np.random.default_rng([round(1000 * value) % 2**32 for value in case])
