"""Give each pixel those of its window's layers, and of its own scatterers, that explain it best.

A layer comes cheaply where the pixels around hold it too, and dearly beyond its edge. A scatterer that the
pixel found alone stays unless a layer explains the pixel nearly as well, so a mast keeps its own place.
"""

from dataclasses import replace

import numpy as np

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.scatterers import Scatterers, std_name
from tomosar_plugin.signal.steering import unit_power
from tomosar_plugin.urban.detector import GlrtDetector
from tomosar_plugin.urban.neighbours.layers import LayerFinder
from tomosar_plugin.urban.neighbours.oriented_looks import Aspect
from tomosar_plugin.urban.neighbours.subsets import best_subset
from tomosar_plugin.urban.neighbours.windows import BASIS, CORE, HALO, OFFSETS, PLACES, SIDE, Layers, Windows
from tomosar_plugin.urban.surroundings import Surroundings

_INNER = np.flatnonzero(np.abs(OFFSETS).max(axis=1) < CORE / 2)
_APART = np.abs(OFFSETS[_INNER, None] - OFFSETS).max(axis=2)
_AROUND = ((_APART == 1) / 8 * 0.6 + (_APART == 2) / 16 * 0.4).astype(np.float32)
"""The weight of each pixel of a window in the support for each of its core."""
_PRODUCTS = (BASIS[_INNER, :, None] * BASIS[_INNER, None]).reshape(-1, 9)

_WITHIN, _BEYOND = 0.5, 5.0
"""A layer's price in log-likelihood amid pixels that hold it, and away from any."""
_FULL_SUPPORT = 0.6
_STRENGTH_ALLOWANCE = 2.0
"""A strong layer also costs its `strength` less this: a pixel that held it would show it clearly."""
_ROUGH_CELLS, _ROUGH_PRICE = 0.05, 3.0
"""A layer whose pixels scatter by more resolution cells may be two surfaces, and costs more."""
_REFLECTOR = 2.0
"""The log of how many times its layer's usual power a pixel has, from which on it is trusted more."""
_OWN_PRICE = 5.0
"""That of a pixel's own scatterer, before one more for each axis."""


def with_neighbours(
    detector: GlrtDetector, found: Scatterers, around: Surroundings, aspect: Aspect
) -> Scatterers:
    """Return a block's scatterers, improved by the surfaces that its pixels share.

    Args:
        detector: The method.
        found: What it found in the block's pixels, each alone.
        around: The block, with `HALO` pixels around it.
        aspect: How the radar sees it.
    """
    space, most = detector.space, detector.orders.most
    if found.looks is None:
        found = replace(found, looks=np.where(np.isfinite(found.height_m), 1, np.nan))
    windows = _windows(around, np.stack([getattr(found, axis)[:, :most] for axis in detector.axes], axis=2))
    if not len(windows.members):
        return found
    pixels_per_look = _pixels_per_look(windows.samples[:-1].reshape(*around.window.shape, -1))
    finder = LayerFinder(space, most, detector.detection.false_alarm, aspect, pixels_per_look, detector.days)
    layers = finder.find(windows)
    rows = np.flatnonzero(np.isfinite(layers.planes[:, 0, 0]))
    if len(rows):
        layers, cores = Layers._make(each[rows] for each in layers), windows.members[rows][:, _INNER]
        in_block = np.full(len(windows.dates), -1)
        in_block[around.own] = np.arange(len(found.count))
        _fuse(finder, layers, windows, cores, in_block[cores], found, detector.axes)
    return found


def _windows(around: Surroundings, own: Floats) -> Windows:
    """Return the windows with a usable pixel in their core. `own` is what the block's pixels found alone."""
    samples, kz = (np.concatenate([each, np.zeros_like(each[:1])]) for each in (around.samples, around.kz))
    dates = np.count_nonzero(samples, axis=1)
    samples, power = unit_power(samples)
    usable = (2 * dates >= samples.shape[1]) & np.isfinite(power)
    kz = (kz - kz.mean(axis=1, keepdims=True)).astype(np.float32, copy=False)
    samples[~usable] = kz[~usable] = 0
    seeds = np.full((len(kz), *own.shape[1:]), np.nan)
    seeds[around.own] = own

    block, window = around.block, around.window
    down, across = (
        np.arange(start, start + length, CORE)[:, None] + np.arange(SIDE) - HALO
        for start, length in (
            (block.row - window.row, block.rows),
            (block.column - window.column, block.columns),
        )
    )
    down, across = down[:, None, :, None], across[None, :, None, :]
    within = (down >= 0) & (down < window.rows) & (across >= 0) & (across < window.columns)
    members = np.full((len(within) * within.shape[1], PLACES), -1)
    members[:, : SIDE**2] = np.where(within, down * window.columns + across, -1).reshape(-1, SIDE**2)
    scale, dates = np.where(usable, power, 1).astype(np.float32), (dates * usable).astype(np.float32)
    return Windows(samples, kz, scale, dates, seeds, members[usable[members[:, _INNER]].any(axis=1)])


def _pixels_per_look(image: Complexes) -> float:
    """Return the summed squared correlation of a pixel with all others, from (rows, columns, images)."""
    image, total = image[..., :: 1 + image.shape[2] // 8], 1.0
    energy = np.sum(np.abs(image) ** 2, axis=(0, 1)) + 1e-9
    for lines in (image, image.swapaxes(0, 1)):
        lags = range(1, min(4, len(lines)))
        products = [
            np.sum(lines[lag:] * lines[:-lag].conj(), axis=(0, 1)) * len(lines) / (len(lines) - lag)
            for lag in lags
        ]
        total *= 1 + 2 * sum(np.mean(np.abs(each / energy) ** 2) for each in products)
    return float(total)


def _fuse(
    finder: LayerFinder,
    layers: Layers,
    windows: Windows,
    cores: Integers,
    pixels: Integers,
    found: Scatterers,
    axes: tuple[str, ...],
) -> None:
    """Choose among the layers and the own scatterers of the windows' cores, which are `pixels` of `found`."""
    most, (low, high) = finder.most, finder.space.bounds.T
    shared, own = layers.positions(np.arange(len(cores)), most, _INNER), windows.seeds[cores]
    shared[((shared < low) | (shared > high)).any(axis=3)] = np.nan
    support = np.minimum(_AROUND @ layers.present[..., : SIDE**2].swapaxes(1, 2) / _FULL_SUPPORT, 1)
    prices = np.maximum(
        _BEYOND - (_BEYOND - _WITHIN) * support,
        np.minimum(layers.strength[:, None] - _STRENGTH_ALLOWANCE, _BEYOND),
    )
    doubt = (layers.roughness[..., 0] + layers.covariance[..., 0, 0]) / (
        _ROUGH_CELLS * finder.space.resolution[0]
    ) ** 2
    prices = np.maximum(prices, np.minimum(_ROUGH_PRICE * (doubt - 1), _BEYOND)[:, None])
    prices = np.concatenate([prices, np.full(prices.shape, _OWN_PRICE + len(axes))], axis=2)
    noise = layers.noise[:, _INNER]
    atoms = np.concatenate([shared, own], axis=2)
    subset = best_subset(windows.samples, windows.kz, cores, finder.rates, atoms, prices, noise, most)
    offsets, variances = subset.offsets, subset.variances * noise[..., None, None]

    # A layer and the pixel's own measurement are weighed by their variances.
    prior = np.empty(shared.shape, np.float32)
    prior[..., 0] = _PRODUCTS @ layers.covariance.reshape(-1, most, 9).swapaxes(1, 2)
    prior[..., 1:] = layers.variances[:, None]
    rough, variances = layers.roughness[:, None], np.minimum(variances[:, :, :most], 1e6)
    # A pixel far brighter than its layer holds a reflector, which need not lie on it.
    excess = subset.gains[..., :most] / noise[..., None] / np.exp(layers.strength[:, None] + _REFLECTOR)
    excess *= np.count_nonzero(subset.powers, axis=2, keepdims=True) == 1
    allowed = rough + finder.priors.least_roughness + variances * np.maximum(excess - 1, 0)[..., None]
    trust = allowed / (allowed + variances)
    positions = np.concatenate([np.clip(shared + trust * offsets[:, :, :most], low, high), own], axis=2)
    stds = np.sqrt((1 - trust) ** 2 * (rough + prior) + trust**2 * variances)
    looks = np.maximum(layers.present.sum(axis=2) / finder.pixels_per_look, 1)

    # Pixels that hold no layer stay as they were.
    chosen = subset.powers > 0
    changed = (pixels >= 0) & chosen[..., :most].any(axis=2)
    rows, chosen = pixels[changed], chosen[changed]
    ranks = np.argsort(np.where(chosen, -positions[changed][..., 0], np.inf), axis=1, kind="stable")[:, :most]
    held = np.take_along_axis(chosen, ranks, axis=1)

    def enter(name: str, of_layers: Floats, of_own: Floats | None = None) -> None:
        column = getattr(found, name)
        values = np.concatenate(
            [of_layers[changed], column[rows, :most] if of_own is None else of_own[changed]], axis=1
        )
        column[rows, :most] = np.where(held, np.take_along_axis(values, ranks, axis=1), np.nan)

    for index, axis in enumerate(axes):
        enter(axis, positions[:, :, :most, index])
        enter(std_name(axis), stds[..., index])
    enter("looks", np.broadcast_to(looks[:, None], stds.shape[:3]))
    enter("amplitude", *np.split(np.sqrt(subset.powers * windows.scale[cores, None]), 2, axis=2))
    enter("snr_db", *np.split(10 * np.log10(subset.powers / (noise[..., None] + 1e-20) + 1e-30), 2, axis=2))
    found.count[rows], found.coherence[rows] = held.sum(axis=1), np.minimum(subset.coherence[changed], 1)
