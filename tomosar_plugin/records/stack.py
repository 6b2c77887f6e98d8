"""The description of a stack of co-registered images. It holds no pixels."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import date
from pathlib import Path

from tomosar_plugin.records.arrays import Complexes, Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.network_maps import NetworkMaps
from tomosar_plugin.records.phase_screen import PhaseScreen
from tomosar_plugin.records.stack_geometry import Geometry, OrbitGeometry, keep_tracks, track_count
from tomosar_plugin.records.stack_sources import Image, Terrain
from tomosar_plugin.records.timing import Timing
from tomosar_plugin.records.window import Window

FEWEST_IMAGES = 3
MOST_IMAGES = 1000

LARGEST_SIDE = 1_000_000
"""The most rows, and the most columns, of a stack."""

POLARISATIONS = ("HH", "VV", "HV", "VH")
"""In the order in which they suit work on a single one."""

UNDATED = date.min
"""Stands for the date of every image in a stack that has no dates."""


@dataclass(frozen=True)
class Stack:
    """Co-registered complex images, with all that is needed to read and geocode them.

    Attributes:
        rows: Height of every image.
        columns: Width of every image.
        window: The pixels to process.
        images: One per date. If the reference's is None, the others are interferograms:
            the reference times their own conjugate.
        timing: The dates and the wavelength.
        reference_index: The image whose kz is zero.
        geometry: How the radar saw the pixels.
        terrain: The reference surface, from which heights are counted.
        flattened_to: The surface whose phase the stored images have already lost, if any.
        centre: Longitude and latitude of the middle of the images, in degrees.
        pixel_size_m: Ground distance from one row to the next, and from one column to the next.
        headers: The tables and headers from which this description was made.
        screen: The calibration, if there is one.
        path: The stack layer, if there is one.
        conjugated: Whether the stored phase has the opposite of its usual sign, and is turned as it is read.
        gains_db: Each image's gain, which is removed as it is read. None if it has not been estimated.
        network: What the calibration found besides its screens.
        polarisations: Their names, if known. The first is that of `images`, which serves where one is needed.
        other_images: The images of each further polarisation. All share the geometry and the calibration.
    """

    rows: int
    columns: int
    window: Window
    images: tuple[Image | None, ...]
    timing: Timing
    reference_index: int
    geometry: Geometry
    terrain: Terrain
    flattened_to: Terrain | None
    centre: tuple[float, float]
    pixel_size_m: tuple[float, float]
    headers: tuple[Path, ...] = ()
    screen: PhaseScreen | None = None
    path: Path | None = None
    conjugated: bool = False
    gains_db: tuple[float, ...] | None = None
    network: NetworkMaps | None = field(default=None, compare=False)
    polarisations: tuple[str, ...] = ()
    other_images: tuple[tuple[Image, ...], ...] = ()

    def __post_init__(self) -> None:
        window = self.window
        counts = {self.image_count, len(self.timing.dates), track_count(self.geometry)}
        counts |= {len(self.timing.temperatures_c)} if self.timing.temperatures_c else set()
        counts |= {len(self.screen.phasors)} if self.screen else set()
        counts |= {len(self.gains_db)} if self.gains_db else set()
        absent = {index for index, image in enumerate(self.images) if image is None}
        if len(counts) > 1 or not absent <= {self.reference_index} <= set(range(self.image_count)):
            raise InputError("A stack needs one image, date, track and screen per acquisition.")
        if not (
            0 <= window.row < window.row + window.rows <= self.rows
            and 0 <= window.column < window.column + window.columns <= self.columns
        ):
            raise InputError(f"{window} is not within the stack's {self.rows} by {self.columns} pixels.")
        viewing = None if isinstance(self.geometry, OrbitGeometry) else self.geometry.viewing
        if viewing and viewing.wavelength_m != self.timing.wavelength_m:
            raise InputError("A stack's timing and its viewing geometry need the same wavelength.")
        self._check_polarisations()

    def _check_polarisations(self) -> None:
        names = self.polarisations
        if len(set(names) & set(POLARISATIONS)) < len(names):
            raise InputError(f"The polarisations are {names}. Give any of HH, HV, VH and VV, each once.")
        counts = {len(images) for images in self.other_images} | {self.image_count}
        if len(self.other_images) != len(names[1:]) or len(counts) > 1:
            raise InputError("Each polarisation of a stack needs a name, and one image per acquisition.")
        if self.other_images and self.interferograms:
            raise InputError(
                "Interferograms have lost the phase between polarisations. "
                "Give single-look images, or one polarisation."
            )

    def polarisation(self, name: str) -> "Stack":
        """Return the stack of one polarisation, with the same calibration. It has no layer yet.

        Raises:
            InputError: If the stack lacks it.
        """
        if name.upper() not in self.polarisations:
            held = ", ".join(self.polarisations) or "one without a name"
            raise InputError(f"The stack has no polarisation {name}. It has {held}.")
        images = (self.images, *self.other_images)[self.polarisations.index(name.upper())]
        return replace(self, images=images, polarisations=(name.upper(),), other_images=(), path=None)

    @property
    def image_count(self) -> int:
        """The number of acquisitions, the reference included."""
        return len(self.images)

    @property
    def interferograms(self) -> bool:
        """Whether the stored images are interferograms with the reference."""
        return self.images[self.reference_index] is None

    @property
    def uncalibrated(self) -> "Stack":
        """The stack without all that calibration adds."""
        return replace(self, screen=None, gains_db=None, network=None)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the stack is read from, its own layer included."""
        images = self.images, self.other_images
        parts = images, self.geometry, self.terrain, self.flattened_to, self.headers, self.path
        return tuple(dict.fromkeys(_paths(parts)))

    @property
    def period(self) -> str:
        """The first and last date, for people."""
        first, last = min(self.timing.dates), max(self.timing.dates)
        return "without dates" if last == UNDATED else f"{first} to {last}"

    def label(self, index: int) -> str:
        """Return an image's name for people: its date, or its number from 1 where dates do not tell."""
        day = self.timing.dates[index]
        return str(day) if self.timing.dates.count(day) == 1 else f"image {index + 1}"

    def keep(self, indices: Iterable[int]) -> "Stack":
        """Return the stack of only these images, in its own order. It has no layer yet.

        Raises:
            InputError: If the reference is not among them, or too few are left.
        """
        kept = sorted({range(self.image_count)[index] for index in indices})
        if self.reference_index not in kept:
            raise InputError(
                f"The reference, {self.label(self.reference_index)}, cannot be left out: the geometry of "
                "all other images counts from it. Keep it, or make the stack again with another reference."
            )
        if len(kept) < FEWEST_IMAGES:
            raise InputError(f"Only {len(kept)} image(s) are left. Keep at least {FEWEST_IMAGES}.")
        dates, temperatures_c = self.timing.dates, self.timing.temperatures_c
        return replace(
            self,
            images=tuple(self.images[index] for index in kept),
            other_images=tuple(tuple(images[index] for index in kept) for images in self.other_images),
            timing=replace(
                self.timing,
                dates=tuple(dates[index] for index in kept),
                temperatures_c=temperatures_c and tuple(temperatures_c[index] for index in kept),
            ),
            reference_index=kept.index(self.reference_index),
            geometry=keep_tracks(self.geometry, kept),
            screen=self.screen and replace(self.screen, phasors=self.screen.phasors[kept]),
            gains_db=self.gains_db and tuple(self.gains_db[index] for index in kept),
            path=None,
        )


@dataclass(frozen=True)
class StackTile:
    """The pixels of a window, row by row.

    Attributes:
        samples: complex64, (pixels, images), flattened and calibrated. Zero on a date that a pixel lacks.
            From `read_polarisations`, (pixels, polarisations, images).
        kz: float32, (pixels, images), in rad/m. Always finite.
    """

    samples: Complexes
    kz: Floats

    def take(self, pixels: Integers) -> "StackTile":
        """Return a copy of some pixels."""
        return StackTile(self.samples[pixels], self.kz[pixels])


@dataclass(frozen=True)
class Located:
    """Where scatterers are, on WGS 84. NaN where a pixel has no geometry.

    Attributes:
        longitude: Degrees east.
        latitude: Degrees north.
        height_m: Height above the ellipsoid.
        elevation_m: Distance from the pixel's reference surface, normal to the line of sight.
    """

    longitude: Floats
    latitude: Floats
    height_m: Floats
    elevation_m: Floats


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _paths(item)
    elif is_dataclass(value):
        yield from _paths(tuple(getattr(value, each.name) for each in fields(value)))
