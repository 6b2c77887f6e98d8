"""A GAMMA parameter file, and what it says of its image: the radar grid, the orbit and the pixel type."""

import math
import re
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.geometry.block_polynomial import polynomial
from tomosar_plugin.geometry.earth import dot, length, to_ecef
from tomosar_plugin.geometry.orbit_view import FEWEST_STATE_VECTORS, Tracks
from tomosar_plugin.io.dates import only_date
from tomosar_plugin.io.text import read_text
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.stack import LARGEST_SIDE
from tomosar_plugin.records.stack_geometry import Orbit, OrbitGeometry
from tomosar_plugin.records.stack_sources import RawBand

LARGEST_HEADER_BYTES = 2**20

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)

_LIGHT_M_PER_S = 299_792_458.0
_DAY_S = 86_400.0
_MOST_STATE_VECTORS = 10_000
_ORBIT_OVERHANG_S = 10.0
_SPARSE_INTERVAL_S = 20.0
_PLENTY_OF_VECTORS = 8
_EXTENT_TOLERANCE_PIXELS = 2.0
_EXTENT_TOLERANCE = 1e-3

_PIXEL_BYTES = {"FCOMPLEX": 8, "SCOMPLEX": 4}
_PROBES, _PROBE_BYTES = 32, 2048
_PLAUSIBLE = (1e-12, 1e12)
_CLEAR_LEAD = 1.1


class Header:
    """The ``keyword: value`` lines of the file at `path`. Keywords match in any letter case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"The header {path} does not exist. Put it back, or leave that date out.")
        if path.stat().st_size > LARGEST_HEADER_BYTES:
            raise InputError(f"{path} is larger than {LARGEST_HEADER_BYTES >> 20} MB. Give a GAMMA header.")
        self._values: dict[str, set[str]] = {}
        for line in read_text(path).splitlines():
            keyword, _, value = line.partition(":")
            self._values.setdefault(keyword.strip().lower(), set()).add(" ".join(value.split()))

    def text(self, keyword: str) -> str:
        """Return a value, which is empty if absent."""
        first, *others = sorted(self._values.get(keyword, {""}))
        if others:
            raise InputError(f"{self.path} gives {keyword} as both {first!r} and {others[0]!r}. Keep one.")
        return first

    def numbers(self, keyword: str, count: int, low: float, high: float) -> list[float]:
        """Return the first `count` numbers of a value, which must lie between two limits."""
        words = self.text(keyword).replace("\u2212", "-").split()[:count]
        values = [float(word) if _NUMBER.fullmatch(word) else math.nan for word in words]
        if len(values) < count or not all(low <= value <= high for value in values):
            amount = "a number" if count == 1 else f"a row of {count} numbers"
            raise self.fault(keyword, f"{amount} from {low:.10g} to {high:.10g}")
        return values

    def number(self, keyword: str, low: float, high: float) -> float:
        """Return a value that is one number between two limits."""
        return self.numbers(keyword, 1, low, high)[0]

    def count(self, keyword: str, low: int, high: int) -> int:
        """Return a value that is one whole number between two limits."""
        value = self.number(keyword, low, high)
        if not value.is_integer():
            raise self.fault(keyword, "a whole number")
        return int(value)

    def day(self) -> date:
        """Return the date of the acquisition."""
        words = self.text("date").split()
        if not (day := only_date(" ".join(words[:3]))):
            raise self.fault("date", "a year, month and day such as 2020 06 25")
        return day

    def fault(self, keyword: str, expected: str) -> InputError:
        """Return the error for a value that is not what it must be."""
        found = repr(self.text(keyword)[:80]) if self.text(keyword) else "missing"
        return InputError(
            f"In {self.path}, {keyword} is {found}, where {expected} is needed. Write the header again."
        )


def shape(header: Header) -> tuple[int, int]:
    """Return the image's rows and columns."""
    return header.count("azimuth_lines", 1, LARGEST_SIDE), header.count("range_samples", 1, LARGEST_SIDE)


def wavelength_m(header: Header) -> float:
    """Return the radar's wavelength."""
    return _LIGHT_M_PER_S / header.number("radar_frequency", 1e7, 3e11)


def read_geometry(header: Header) -> OrbitGeometry:
    """Return one image's grid with its own orbit, which is timed from its first row."""
    if header.text("image_geometry").upper() not in ("SLANT_RANGE", ""):
        raise header.fault("image_geometry", "SLANT_RANGE")
    if header.text("azimuth_deskew").upper() == "OFF":
        raise InputError(f"{header.path} has azimuth_deskew OFF. Focus the images to zero Doppler.")
    geometry = OrbitGeometry(
        orbits=(_orbit(header),),
        first_row_time_s=0.0,
        row_interval_s=header.number("azimuth_line_time", 1e-7, 10),
        near_range_m=header.number("near_range_slc", 10, 5e7),
        range_spacing_m=header.number("range_pixel_spacing", 1e-3, 1e4),
        look_side="right",
        height_m=0.0,
    )
    rows, columns = shape(header)
    _check_extent(header, ("near_range_slc", "far_range_slc"), geometry.range_spacing_m, columns)
    _check_extent(header, ("start_time", "end_time"), geometry.row_interval_s, rows)
    return replace(geometry, look_side=_look_side(header, geometry))


def centre_offset_rows(header: Header, geometry: OrbitGeometry) -> float:
    """Return how far from the middle row the header's orbit sees the header's own centre."""
    track, centre_ecef, middle_s = _centre(header, geometry)
    return float(track.zero_doppler_time(centre_ecef)[0, 0] - middle_s) / geometry.row_interval_s


def _centre(header: Header, geometry: OrbitGeometry) -> tuple[Tracks, Floats, float]:
    middle_s = (shape(header)[0] - 1) / 2 * geometry.row_interval_s
    place = np.array(
        [[header.number("center_longitude", -360, 360)], [header.number("center_latitude", -90, 90)]]
    )
    return Tracks(geometry.orbits, [middle_s], 2 * middle_s), to_ecef(place[0], place[1], 0.0), middle_s


def _look_side(header: Header, geometry: OrbitGeometry) -> str:
    """Return the side of the track on which the scene's centre lies, which ``azimuth_angle`` must confirm."""
    track, centre_ecef, middle_s = _centre(header, geometry)
    sensor_ecef, velocity = (track.state(np.array([[middle_s]]), order)[:, 0] for order in (0, 1))
    line_of_sight = centre_ecef - sensor_ecef
    side = "right" if dot(line_of_sight, np.cross(velocity, sensor_ecef, axis=0))[0] > 0 else "left"
    if not header.text("azimuth_angle"):
        return side
    stated = "right" if np.sin(np.radians(header.number("azimuth_angle", -360, 360))) > 0 else "left"
    if stated != side and length(line_of_sight)[0] < 2 * geometry.near_range_m:
        raise InputError(
            f"{header.path} contradicts itself: azimuth_angle looks {stated}, but center_latitude and "
            f"center_longitude lie {side} of the track. Correct the one that is wrong."
        )
    return stated


def _check_extent(header: Header, ends: tuple[str, str], step: float, count: int) -> None:
    if not header.text(ends[1]):
        return
    first, last = (header.number(keyword, -_DAY_S, 5e7) for keyword in ends)
    spanned = (_within_half_a_day(last - first) if ends[0] == "start_time" else last - first) / step + 1
    if abs(spanned - count) > _EXTENT_TOLERANCE_PIXELS + _EXTENT_TOLERANCE * count:
        raise InputError(
            f"{header.path} contradicts itself: {ends[0]} and {ends[1]} span {spanned:.0f} pixels, but the "
            f"image has {count}. Give the header that was written with this image, with any bursts mosaicked."
        )


def _within_half_a_day(seconds: float) -> float:
    """GAMMA's times are seconds of the day, and may start again at midnight."""
    return seconds - _DAY_S * round(seconds / _DAY_S)


def _orbit(header: Header) -> Orbit:
    count = header.count("number_of_state_vectors", FEWEST_STATE_VECTORS, _MOST_STATE_VECTORS)
    first_s, start_s = (
        header.number(keyword, -_DAY_S, 2 * _DAY_S)
        for keyword in ("time_of_first_state_vector", "start_time")
    )
    interval_s = header.number("state_vector_interval", 1e-4, 1000)
    times_s = _within_half_a_day(first_s - start_s) + interval_s * np.arange(count)
    duration_s = shape(header)[0] * header.number("azimuth_line_time", 1e-7, 10)
    if times_s[0] > _ORBIT_OVERHANG_S or times_s[-1] < duration_s - _ORBIT_OVERHANG_S:
        raise InputError(
            f"The state vectors of {header.path} span {times_s[0]:.0f} to {times_s[-1]:.0f} s from its "
            f"start_time, but the image spans 0 to {duration_s:.0f} s. Apply that date's orbit file again."
        )
    positions_m = _vectors(header, "position", count)
    if count < _PLENTY_OF_VECTORS and interval_s > _SPARSE_INTERVAL_S:
        times_s, positions_m = _densified(times_s, positions_m, _vectors(header, "velocity", count))
    return Orbit(tuple(times_s.tolist()), tuple((x, y, z) for x, y, z in positions_m.tolist()))


def _vectors(header: Header, kind: str, count: int) -> Floats:
    return np.array([header.numbers(f"state_vector_{kind}_{n + 1}", 3, -1e8, 1e8) for n in range(count)])


def _densified(times_s: Floats, positions_m: Floats, velocities: Floats) -> tuple[Floats, Floats]:
    """Return more positions along a fit that uses the velocities too. Few positions alone miss by metres."""
    half_s, degree = np.ptp(times_s) / 2, _PLENTY_OF_VECTORS - 1
    powers = polynomial.polyvander(np.linspace(-1, 1, len(times_s)), degree)
    slopes = np.roll(powers, 1, axis=1) * np.arange(degree + 1)
    known = np.vstack([positions_m, velocities * half_s])
    terms = np.linalg.lstsq(np.vstack([powers, slopes]), known, rcond=None)[0]
    dense = np.linspace(-1, 1, 4 * len(times_s))
    return times_s.mean() + half_s * dense, polynomial.polyvander(dense, degree) @ terms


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
