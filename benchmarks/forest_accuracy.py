"""The error of each forest method on simulated profiles, and the effect of the latent size.

Usage: ``python -m benchmarks.forest_accuracy TRANSECT.mat [--latent | --real] [--trainings N] [--steps N]``

The file gives kz as ``kz_sel``, (pixels, images). The pixels are simulated look by look, as the paper does,
with no code in common with the networks' training. ``--real`` uses the file's own covariances, ``Rsp``.
"""

import argparse
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

import tomosar_plugin as ts
from tomosar_plugin.records.arrays import Complexes, Floats

HEIGHTS_M = np.linspace(-10, 30, 128)
LOOKS = 100
LATENT_SIZES = (3, 4, 5, 6, 8, 10, 15, 20)
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "capon": [{"loading": value} for value in (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)],
    "wavelet-cs": [{"regularisation": value} for value in (0.001, 0.01, 0.1, 1, 3, 10, 30)],
}

Layer = tuple[tuple[float, float], tuple[float, float]]
"""The ranges of a Gaussian's centre and standard deviation, in metres."""

GROUND: Layer = ((-5, 5), (0.5, 2))
CANOPY: Layer = ((5, 25), (1, 5))


class Case(NamedTuple):
    """A kind of forest, and what spoils its measurement."""

    layers: Sequence[Layer] = (GROUND, CANOPY)
    noise: float = 0.0
    coherence: float = 1.0
    phase_error_rad: float = 0.0
    looks: int = LOOKS


CASES = {
    "Two layers": Case(),
    "Ground alone": Case([GROUND]),
    "Three layers": Case([GROUND, ((8, 14), (1, 2)), ((19, 25), (1, 2))]),
    "SNR 5 dB, coherence 0.8": Case(noise=10**-0.5, coherence=0.8),
    "20 looks": Case(looks=20),
    "Phase errors of 15 degrees": Case(phase_error_rad=np.radians(15)),
    "Ground at -9 to -7 m": Case([((-9, -7), (0.5, 1)), CANOPY]),
    "Layers 0.2 m wide": Case([(GROUND[0], (0.2, 0.2)), (CANOPY[0], (0.2, 0.2))]),
}


class Pixels(NamedTuple):
    """Measurements, and the true profiles at `HEIGHTS_M`."""

    covariance: Complexes
    kz: Floats
    truth: Floats

    def error(self, method: str, **options: Any) -> float:
        """Return a method's mean squared error, once each profile is given its best scale."""
        found = ts.profiles(self.covariance, self.kz, HEIGHTS_M, method, threads=1, **options).astype(float)
        scale = (found * self.truth).sum(axis=1) / np.maximum((found**2).sum(axis=1), 1e-300)
        return float(np.mean((found * scale[:, None] - self.truth) ** 2))

    def least_error(self, method: str) -> tuple[float, dict[str, Any]]:
        """Return the error at the setting that is best for these very pixels, and that setting."""
        return min(
            ((self.error(method, **each), each) for each in SETTINGS[method]), key=lambda pair: pair[0]
        )


def simulate(case: Case, kz: Floats, seed: int) -> Pixels:
    """Return a pixel for each row of kz. Its scatterers go on beyond the heights that are estimated."""
    random, margin = np.random.default_rng(seed), 32
    heights_m = HEIGHTS_M[0] + np.arange(-margin, len(HEIGHTS_M) + margin) * (HEIGHTS_M[1] - HEIGHTS_M[0])
    power = np.zeros((len(kz), len(heights_m)))
    ground = random.uniform(0.1, 0.9, (len(kz), 1))
    for index, layer in enumerate(case.layers):
        centre, width = (random.uniform(*span, (len(kz), 1)) for span in layer)
        bell = np.exp(-np.minimum(((heights_m - centre) / width) ** 2 / 2, 50))
        share = (1 - ground) / (len(case.layers) - 1) if index else ground
        power += share * bell / bell.sum(axis=1, keepdims=True)
    power /= power.sum(axis=1, keepdims=True)
    covariance = [_measured(case, *pixel, heights_m, random) for pixel in zip(kz, power, strict=True)]
    return Pixels(np.array(covariance), kz, power[:, margin:-margin])


def _measured(case: Case, kz: Floats, power: Floats, heights_m: Floats, random: np.random.Generator) -> Any:
    def white(rows: int) -> Complexes:
        return np.asarray(random.standard_normal((rows, 2 * case.looks)).view(complex) * 0.5**0.5)

    echoes = (np.exp(1j * np.outer(kz, heights_m)) * np.sqrt(power)) @ white(len(power))
    echoes = case.coherence**0.5 * echoes + (1 - case.coherence + case.noise) ** 0.5 * white(len(kz))
    echoes *= np.exp(1j * random.normal(0, case.phase_error_rad, (len(kz), 1)))
    return echoes @ echoes.conj().T / case.looks


def compare_methods(kz: Floats, steps: int | None) -> None:
    """Print each method's error as a share of beamforming's."""
    print("| Forest | Capon | Wavelet CS | Encoder-decoder | Correlation |\n|---|---|---|---|---|")
    for seed, (name, case) in enumerate(CASES.items(), 1000):
        pixels = simulate(case, kz, seed)
        unit = pixels.error("beamforming")
        best = [pixels.least_error(method) for method in SETTINGS]
        cells = [f"{error / unit:.3f} ({next(iter(setting.values())):g})" for error, setting in best]
        for variant in ("encoder-decoder", "correlation"):
            cells.append(f"{pixels.error('forest-net', variant=variant, steps=steps) / unit:.3f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def compare_latent_sizes(kz: Floats, trainings: int, steps: int | None) -> None:
    """Print the paper's table I: the encoder-decoder's error as a share of beamforming's."""
    pixels = simulate(Case(), kz, 1000)
    unit = pixels.error("beamforming")
    print("| Latent size | Mean | Standard deviation |\n|---|---|---|")
    for size in LATENT_SIZES:
        options = {"variant": "encoder-decoder", "latent_size": size, "steps": steps}
        errors = [pixels.error("forest-net", seed=seed, **options) / unit for seed in range(trainings)]
        print(f"| {size} | {np.mean(errors):.3f} | {np.std(errors, ddof=1):.3f} |", flush=True)


def real_peaks(transect: Any, method: str, lift_m: float = 0, **options: Any) -> tuple[Floats, Floats, float]:
    """Return the strongest heights below 5 m and above 7 m, and the share of cells that peak in an end bin.

    The forest is first lifted by `lift_m`, and the heights are given above its lifted ground.
    """
    kz, heights_m = transect["kz_sel"], HEIGHTS_M - lift_m
    lifted = transect["Rsp"] * np.exp(1j * lift_m * (kz[:, :, None] - kz[:, None, :]))
    power = ts.profiles(lifted, kz, HEIGHTS_M, method, threads=1, **options)
    ground, canopy = (
        heights_m[part][power[:, part].argmax(axis=1)] for part in (heights_m < 5, heights_m > 7)
    )
    return ground, canopy, float(np.isin(power.argmax(axis=1), [0, len(HEIGHTS_M) - 1]).mean())


def compare_on_real_data(transect: Any, steps: int | None) -> None:
    """Print how often each method finds the ground, which is at 0 m."""
    print("| Method | Ground within 2 m | Sunk 3 m | Lifted 3 m | End bin | Medians |\n" + "|---" * 6 + "|")
    for name in ("capon", "encoder-decoder", "correlation"):
        method, options = (name, {}) if name == "capon" else ("forest-net", {"variant": name, "steps": steps})
        peaks = [real_peaks(transect, method, lift_m, **options) for lift_m in (0, -3, 3)]
        found = " | ".join(f"{np.mean(np.abs(each[0]) < 2):.0%}" for each in peaks)
        ground, canopy, ends = peaks[0]
        print(f"| {name} | {found} | {ends:.1%} | {np.median(ground):.1f}, {np.median(canopy):.1f} |")


def main(arguments: Sequence[str] | None = None) -> None:
    """Print one of the three tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("transect", help="a MATLAB file with kz_sel")
    parser.add_argument("--latent", action="store_true", help="compare latent sizes in place of methods")
    parser.add_argument("--real", action="store_true", help="compare methods on the real covariances")
    parser.add_argument("--trainings", type=int, default=20, help="for each latent size, 2 or more")
    parser.add_argument("--steps", type=int, help="of each training; the product's default if left out")
    given = parser.parse_args(arguments)
    logging.getLogger("tomosar_plugin").setLevel(logging.ERROR)
    transect = loadmat(given.transect)
    kz = transect["kz_sel"]
    if given.real:
        compare_on_real_data(transect, given.steps)
    elif given.latent:
        compare_latent_sizes(kz, given.trainings, given.steps)
    else:
        compare_methods(kz, given.steps)


if __name__ == "__main__":
    main()
