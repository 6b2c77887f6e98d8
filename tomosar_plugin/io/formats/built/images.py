"""Find the complex images in rasters: complex bands, or real bands in pairs of I and Q."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomosar_plugin.io.rasters.raster import Raster, read_layout
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import MOST_IMAGES
from tomosar_plugin.records.stack_sources import Image, RasterBand
from tomosar_plugin.records.window import Window

_PART = re.compile(r"(?<![a-z0-9])(?:(i|re|real)|q|im|imag|imaginary)(?![a-z])", re.IGNORECASE)
_SAMPLE_SIDE = 128
_FEWEST_SAMPLES = 100


@dataclass(frozen=True)
class Layer:
    """A band, or a pair of them, with the names by which a table may call it.

    Attributes:
        band: The band, or the real part.
        description: Its name in the raster.
        alone: Whether its file holds no other layer.
        imaginary: The imaginary part, if that is a layer of its own.
    """

    band: RasterBand
    description: str
    alone: bool
    imaginary: "Layer | None" = None

    @property
    def image(self) -> Image:
        """The complex image."""
        return Image(self.band, self.imaginary.band if self.imaginary else None)

    def __str__(self) -> str:
        return str(self.band.path) + ("" if self.alone else f" (band {self.band.band})")


def find_layers(paths: Sequence[Path]) -> list[Layer]:
    """Return every band of the rasters."""
    layers = []
    for path in paths:
        names = read_layout(path, pixels_only=True).bands
        layers += [Layer(RasterBand(path, band), name, len(names) == 1) for band, name in enumerate(names, 1)]
        if len(layers) > 2 * MOST_IMAGES:
            raise InputError(f"With {path} there are {len(layers)} bands. Give at most {MOST_IMAGES} images.")
    return layers


def find_images(paths: Sequence[Path], feedback: Feedback) -> list[Layer]:
    """Return the rasters' complex images, in the order of their files and bands."""
    layers = find_layers(paths)
    real_files = {path for path in paths if np.dtype(read_layout(path, pixels_only=True).dtype).kind != "c"}
    real = [layer for layer in layers if layer.band.path in real_files]
    pairs = _named_pairs(real) or _pairs_in_order(real, feedback)
    images = [pairs.get(layer, layer) for layer in layers if layer in pairs or layer not in real]
    files = [image.band.path for image in dict.fromkeys(images)]
    return [replace(image, alone=files.count(image.band.path) == 1) for image in images]


def without_part(name: str) -> str:
    """Return a name without the word that makes it an I or a Q."""
    found = list(_PART.finditer(name))
    if not found:
        return name
    before, after = name[: found[-1].start()], name[found[-1].end() :]
    return before[:-1] + after if before else after.lstrip("_-. ")


def imaginary_files(path: Path) -> list[Path]:
    """Return the files beside the file of a real part that are named as its imaginary part."""
    if _is_real_part(path.stem) is not True:
        return []
    return [
        other
        for other in sorted(path.parent.iterdir())
        if other.suffix == path.suffix
        and _is_real_part(other.stem) is False
        and without_part(other.stem) == without_part(path.stem)
    ]


def _is_real_part(name: str) -> bool | None:
    found = _PART.findall(name)
    return bool(found[-1]) if found else None


def _named_pairs(layers: Sequence[Layer]) -> dict[Layer, Layer]:
    """Return each real part with its pair. Nothing, if no name tells a part."""
    parts: dict[tuple[object, ...], list[tuple[bool | None, Layer]]] = {}
    for layer in layers:
        path = layer.band.path
        if _is_real_part(path.stem) is not None and (layer.alone or _is_real_part(layer.description) is None):
            name, key = path.stem, (path.parent, without_part(path.stem), layer.band.band)
        else:
            name, key = layer.description, (path, without_part(layer.description), 0)
        parts.setdefault(key, []).append((_is_real_part(name), layer))
    if all(real is None for found in parts.values() for real, _ in found):
        return {}
    pairs: dict[Layer, Layer] = {}
    for found in parts.values():
        real, imaginary = ([layer for part, layer in found if part is wanted] for wanted in (True, False))
        if not len(real) == len(imaginary) == len(found) / 2:
            raise _real_valued(found[0][1], "has no partner")
        pairs |= {one: replace(one, imaginary=other) for one, other in zip(real, imaginary, strict=True)}
    return pairs


def _pairs_in_order(layers: Sequence[Layer], feedback: Feedback) -> dict[Layer, Layer]:
    pairs: dict[Layer, Layer] = {}
    for path in dict.fromkeys(layer.band.path for layer in layers):
        bands = [layer for layer in layers if layer.band.path == path]
        if len(bands) % 2:
            raise _real_valued(bands[-1], "has no partner")
        pairs |= {
            one: replace(one, imaginary=other) for one, other in zip(bands[::2], bands[1::2], strict=True)
        }
    for pair in pairs.values():
        feedback.check()
        _check_signed(pair)
    if pairs:
        feedback.warn("The real bands are not named as I and Q, so they are taken in the order I, Q, I, Q.")
    return pairs


def _check_signed(pair: Layer) -> None:
    """Refuse amplitudes, intensities and amplitude with phase, whose first band is never negative."""
    with Raster(pair.band.path) as raster:
        sizes = raster.layout.rows, raster.layout.columns
        corner = (max(0, (size - _SAMPLE_SIDE) // 2) for size in sizes)
        window = Window(*corner, *(min(size, _SAMPLE_SIDE) for size in sizes))
        values = raster.read_values(window, pair.band.band)
    if (values > 0).sum() >= _FEWEST_SAMPLES and not (values < 0).any():
        raise _real_valued(pair, "is never negative, like an amplitude")


def _real_valued(layer: Layer, fault: str) -> InputError:
    return InputError(
        f"The image {layer} is real-valued and {fault}, so it has no phase. Give complex images, or "
        "pairs named like i_20200105 and q_20200105, and no amplitudes or intensities."
    )


def check_real(path: Path, *, alone: bool) -> None:
    """Refuse a complex raster and, if its band must be `alone`, one with several."""
    layout = read_layout(path, pixels_only=True)
    if np.dtype(layout.dtype).kind == "c" or (alone and len(layout.bands) > 1):
        raise InputError(
            f"{path} has {len(layout.bands)} band(s) of {layout.dtype}. Give real numbers for kz, and one "
            "real band each for longitude, latitude and height."
        )
