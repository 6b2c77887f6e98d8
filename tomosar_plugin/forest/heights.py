"""Read the ground, the canopy top and the peaks from vertical profiles of power."""

from dataclasses import dataclass

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers

LEAST_PEAK = 0.2
"""The share of the strongest peak that another must reach: above the side lobes of evenly spaced tracks."""

LEAST_STRAY_PEAK = 0.5
"""The same for a peak where none is expected."""

_BARE_RATIO_DB = 3.0
"""A deep crown may be faint beside a sharp ground peak, and yet hold half as much power."""
_RATIO_LIMIT_DB = 20.0
_FLANK_SHARES = 0.5, 0.2
"""Where the upper flank is measured. Side lobes disturb it lower down."""
_LONGEST_TAPER = 0.5
"""Of the height at half power. A longer flank is noise or a second storey."""
_FLANK_ERROR, _HEIGHT_ERROR, _LEAST_ERROR_M = 0.4, 0.04, 0.8
"""The parts of the stated error: a share of the flank's width, a share of the height, and a floor."""
_UNSPLIT_ERROR = 1.4
"""The factor on it where the ground's peak hides part of the volume."""


@dataclass(frozen=True)
class HeightRule:
    """How heights are read from a profile.

    Attributes:
        canopy_loss_db: How far the power at the canopy top is below the volume's highest peak. A symmetric
            blur leaves the edge of an even layer at half its power, hence the default.
        ground_tolerance_m: How far from height zero, the stack's terrain, the ground is expected.
        crown_taper: Whether the top is raised by as much as the crowns taper.
    """

    canopy_loss_db: float = 3.0
    ground_tolerance_m: float = 3.0
    crown_taper: bool = True


@dataclass(frozen=True)
class ForestHeights:
    """What profiles say of the forest. Every array is (profiles,), and NaN where a profile does not tell.

    Attributes:
        ground_height: The ground's peak, in metres. NaN if it has none of its own.
        canopy_top: Where the power fades above the volume. The ground, if there is no volume.
        forest_height: The canopy top above the ground, or above zero where the two have merged.
        ground_to_volume: The ground's power over the power above it, in dB, within 20 either way.
        forest_height_std: The standard error of the forest height, in metres.
    """

    ground_height: Floats
    canopy_top: Floats
    forest_height: Floats
    ground_to_volume: Floats
    forest_height_std: Floats


def forest_heights(
    power: Floats, heights_m: Floats, rule: HeightRule, blur_m: Floats | float = np.inf
) -> ForestHeights:
    """Split profiles, (profiles, heights), into ground and volume, and find the top of the volume.

    Nothing lies beneath the ground, so the lower flank of its peak is the method's blur alone. Mirrored,
    that is the ground's share of the profile, and the rest is the volume. The heights must be evenly
    spaced. NaN counts as the profile's floor. `blur_m` is the `flank_width` that the method gives a
    sharp top. If it is not known, no taper is.
    """
    power = above_floor(power)
    peaks, ground, merged, lost = _peaks_and_ground(power, heights_m, rule)
    volume = np.where(lost[:, None], power, _volume(power, ground))
    top, ratio_db, std_m = _canopy(power, volume, ground, heights_m, rule, blur_m)
    ground_m, top_m = np.where(peaks.any(axis=1), _metres(np.array([ground, top]), heights_m), np.nan)
    hidden = merged | lost | np.isnan(ground_m)
    ratio_db = np.where(hidden, np.nan, ratio_db.clip(-_RATIO_LIMIT_DB, _RATIO_LIMIT_DB))
    trees_m = np.where(lost, np.nan, top_m - ground_m)
    return ForestHeights(
        np.where(hidden, np.nan, ground_m), top_m, trees_m, ratio_db, _UNSPLIT_ERROR * std_m + 0 * trees_m
    )


def split_heights(
    ground: Floats,
    volume: Floats,
    ratio_db: Floats,
    heights_m: Floats,
    rule: HeightRule,
    blur_m: Floats | float,
) -> ForestHeights:
    """Read the heights from profiles of the ground and of the volume, which polarimetry has set apart.

    The ground is its profile's strongest peak. If that is far above the terrain, the split has failed and
    the ground is lost. What the volume still holds of it is mirrored away, as in `forest_heights`.
    """
    ground, volume = above_floor(ground), above_floor(volume)
    peaks = np.where(maxima(ground), ground, 0)
    band = _refined(ground, np.arange(len(ground)), peaks.argmax(axis=1))
    lost = _metres(band, heights_m) > rule.ground_tolerance_m
    band = np.where(lost, abs(heights_m).argmin(), band)
    top, _, std_m = _canopy(volume, _volume(volume, band), band, heights_m, rule, blur_m)
    ground_m, top_m = np.where(
        peaks.any(axis=1) & np.isfinite(ratio_db), _metres(np.array([band, top]), heights_m), np.nan
    )
    ground_m[lost] = np.nan
    ratio_db = ratio_db.clip(-_RATIO_LIMIT_DB, _RATIO_LIMIT_DB) + 0 * ground_m
    return ForestHeights(ground_m, top_m, top_m - ground_m, ratio_db, std_m + 0 * (top_m - ground_m))


def flank_width(volume: Floats, heights_m: Floats) -> Floats:
    """Return the metres from half power to none, along the straight line through a volume's upper flank."""
    upper, lower = _FLANK_SHARES
    bands = (_top(volume, lower, upper) - _top(volume, upper)) * upper / (upper - lower)
    return np.asarray(bands * (heights_m[1] - heights_m[0]))


def _canopy(
    power: Floats, volume: Floats, ground: Floats, heights_m: Floats, rule: HeightRule, blur_m: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """Return the top's band, the ratio of the rest to the volume in dB, and the top's error in metres.

    Half power marks a sharp top, but only the middle of a taper. The flank's width is that of the taper
    and the method's blur, added in squares, so the taper's other half can be told from it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio_db = 10 * np.log10((power - volume).sum(axis=1) / volume.sum(axis=1))
    top, step_m = _top(volume, 10 ** (-rule.canopy_loss_db / 10)), heights_m[1] - heights_m[0]
    flank_m = np.nan_to_num(flank_width(volume, heights_m))
    taper_m = np.minimum(
        np.sqrt(np.maximum(flank_m**2 - blur_m**2, 0)), _LONGEST_TAPER * (top - ground) * step_m
    )
    std_m = np.hypot(_FLANK_ERROR * flank_m, _HEIGHT_ERROR * (top - ground) * step_m)
    wooded = (volume >= LEAST_PEAK * power.max(axis=1, keepdims=True)).any(axis=1) | (
        ratio_db < _BARE_RATIO_DB
    )
    top = np.where(wooded, top + rule.crown_taper * taper_m / step_m, ground)
    return top, ratio_db, np.hypot(np.where(wooded, std_m, 0), _LEAST_ERROR_M)


def profile_peaks(
    power: Floats, heights_m: Floats, rule: HeightRule
) -> tuple[Integers, Floats, Floats, Floats]:
    """Return each peak's profile, height, height above the ground and power, by profile and then upwards.

    The ground's own peak is exactly 0 above the ground. Where the ground is lost, that height is NaN.
    """
    lifted = above_floor(power)
    peaks, ground, _, lost = _peaks_and_ground(lifted, heights_m, rule)
    ground = np.where(lost, np.nan, ground)
    profile, band = np.nonzero(peaks)
    height_m = _metres(_refined(lifted, profile, band), heights_m)
    return profile, height_m, height_m - _metres(ground[profile], heights_m), power[profile, band]


def _peaks_and_ground(
    power: Floats, heights_m: Floats, rule: HeightRule
) -> tuple[Flags, Floats, Flags, Flags]:
    """Return the peaks that count, the ground's band, and whether the ground is merged, or else lost.

    The ground is the lowest peak. One far beneath the terrain must be strong to count. One far above it is
    no ground: a crown's underside looks the same. The two have merged at the terrain if there is power
    there, and no weaker peak beneath it that could be the ground.
    """
    deep, strongest = heights_m < -rule.ground_tolerance_m, power.max(axis=1, keepdims=True)
    clear = power >= LEAST_PEAK * strongest
    possible = maxima(power) & clear
    peaks = possible & (~deep | (power >= LEAST_STRAY_PEAK * strongest))
    lowest = _refined(power, np.arange(len(power)), peaks.argmax(axis=1))
    terrain = int(abs(heights_m).argmin())
    high = _metres(lowest, heights_m) > rule.ground_tolerance_m
    merged = high & clear[:, terrain] & ~possible[:, deep].any(axis=1) & (heights_m[0] <= 0 <= heights_m[-1])
    return peaks, np.where(merged, terrain, lowest), merged, high & ~merged


def above_floor(power: Floats) -> Floats:
    """Return profiles less their least value: noise and diagonal loading lift the whole profile."""
    return np.asarray(np.nan_to_num(power - np.fmin.reduce(power, axis=1, keepdims=True)))


def maxima(power: Floats) -> Flags:
    """Return where profiles peak. Their ends never do."""
    found = np.zeros(power.shape, bool)
    found[:, 1:-1] = (power[:, 1:-1] > power[:, :-2]) & (power[:, 1:-1] >= power[:, 2:])
    return found


def _refined(power: Floats, profile: Integers, band: Integers) -> Floats:
    """Return the vertices of the parabolas through maxima and their neighbours, in bands."""
    band = band.clip(1, power.shape[1] - 2)
    below, middle, above = (power[profile, band + step] for step in (-1, 0, 1))
    curvature = 2 * middle - below - above
    return np.asarray(band + (0.5 * (above - below) / np.where(curvature > 0, curvature, np.inf)).clip(-1, 1))


def _volume(power: Floats, ground: Floats) -> Floats:
    bands = np.arange(power.shape[1])
    mirrored = 2 * ground[:, None] - bands
    lower = np.floor(mirrored).astype(int).clip(0, len(bands) - 2)
    below, above = (np.take_along_axis(power, lower + step, axis=1) for step in (0, 1))
    blur = np.where(mirrored >= 0, below + (mirrored - lower) * (above - below), 0)
    return np.where(bands > ground[:, None], np.maximum(power - blur, 0), 0)


def _top(volume: Floats, share: float, least_peak: float = LEAST_PEAK) -> Floats:
    """Return the band at which the power has fallen to `share` of the highest peak. NaN if it never does."""
    profile, bands = np.arange(len(volume)), np.arange(volume.shape[1])
    peaks = maxima(volume) & (volume >= max(share, least_peak) * volume.max(axis=1, keepdims=True))
    crown = bands[-1] - peaks[:, ::-1].argmax(axis=1)
    level = share * volume[profile, crown]
    faded = (bands > crown[:, None]) & (volume < level[:, None])
    first = faded.argmax(axis=1)
    before, after = volume[profile, first - 1], volume[profile, first]
    return np.asarray(first - (level - after) / np.where(faded.any(axis=1), before - after, np.nan))


def _metres(bands: Floats, heights_m: Floats) -> Floats:
    return np.asarray(heights_m[0] + bands * (heights_m[1] - heights_m[0]))
