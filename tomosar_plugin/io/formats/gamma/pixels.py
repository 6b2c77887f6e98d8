"""The pixel type and byte order of a GAMMA image."""

from pathlib import Path

import numpy as np

from tomosar_plugin.io.formats.gamma.geometry import shape
from tomosar_plugin.io.formats.gamma.header import Header
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack_sources import RawBand

_PIXEL_BYTES = {"FCOMPLEX": 8, "SCOMPLEX": 4}
_PROBES, _PROBE_BYTES = 32, 2048
_PLAUSIBLE = (1e-12, 1e12)
_CLEAR_LEAD = 1.1


def complex_band(image: Path, header: Header) -> RawBand:
    """Return how an image is stored. Big-endian, as GAMMA writes it, unless its values say otherwise."""
    kind = header.text("image_format").upper()
    if kind not in _PIXEL_BYTES:
        raise header.fault("image_format", "FCOMPLEX or SCOMPLEX")
    if header.text("line_header_size") and header.number("line_header_size", 0, 1e6):
        raise header.fault("line_header_size", "0")
    rows, columns = shape(header)
    probe = _probe(image, header, rows * columns * _PIXEL_BYTES[kind])
    fitness = _share_of_plausible_floats if kind == "FCOMPLEX" else _smallness_of_integers
    order = "<" if fitness(probe, "<") > _CLEAR_LEAD * fitness(probe, ">") else ">"
    return RawBand(image, f"{order}c{_PIXEL_BYTES[kind]}")


def _probe(image: Path, header: Header, expected_bytes: int) -> bytes:
    """Return whole pixels from all over an image, which must have its header's size."""
    try:
        if (found := image.stat().st_size) != expected_bytes:
            rows, columns = shape(header)
            raise InputError(
                f"The image {image} has {found} bytes, but the {rows} by {columns} "
                f"{header.text('image_format')} pixels of {header.path.name} take {expected_bytes}. "
                + ("It is truncated. Copy it again." if found < expected_bytes else "Give its own header.")
            )
        with image.open("rb") as file:
            pieces = []
            for start in np.random.default_rng(0).integers(max(1, found // 8), size=_PROBES):
                file.seek(8 * int(start))
                pieces.append(file.read(_PROBE_BYTES))
    except OSError as error:
        raise InputError(
            f"The image {image} of {header.path.name} cannot be read ({error.strerror}). "
            "Put it back, or leave that date out."
        ) from error
    return b"".join(pieces)


def _share_of_plausible_floats(probe: bytes, order: str) -> float:
    """Swapped bytes give exponents of any size, or, from whole numbers, vanishing ones."""
    with np.errstate(invalid="ignore"):
        sizes = abs(np.frombuffer(probe, f"{order}f4"))
        return float(np.mean((_PLAUSIBLE[0] < sizes) & (sizes < _PLAUSIBLE[1])))


def _smallness_of_integers(probe: bytes, order: str) -> float:
    """Swapped bytes fill the whole range of 16 bits, which echoes do not."""
    return 1 / (1 + float(abs(np.frombuffer(probe, f"{order}i2").astype(float)).mean()))
