"""Where a stack's pixels, terrain heights and table of acquisitions come from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tomosar_plugin.records.errors import InputError


@dataclass(frozen=True)
class RasterBand:
    """A band, counted from 1, of a raster that GDAL opens."""

    path: Path
    band: int = 1


@dataclass(frozen=True)
class RawBand:
    """A band of a headerless file of the stack's size, stored row by row.

    Attributes:
        path: The file.
        dtype: NumPy's code of the pixel type with its byte order, such as ``>f4``.
            Also ``>c4`` or ``<c4`` for complex numbers of two 16-bit integers.
        band: Which of the file's bands, counted from 1.
        band_count: How many the file holds.
        interleave: How they take turns: by band (``bsq``), by row (``bil``) or by pixel (``bip``).
    """

    path: Path
    dtype: str
    band: int = 1
    band_count: int = 1
    interleave: str = "bsq"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[<>]([iu][124]|f[48]|c4|c8|c16)", self.dtype):
            raise InputError(f"{self.path} has the pixel type {self.dtype!r}. Give a number, such as '>f4'.")
        if not 1 <= self.band <= self.band_count or self.interleave not in ("bsq", "bil", "bip"):
            raise InputError(
                f"{self.path} has no band {self.band} of {self.band_count} in the order {self.interleave!r}. "
                "Count from 1, and give bsq, bil or bip."
            )


@dataclass(frozen=True)
class Hdf5Band:
    """A two-dimensional dataset of an HDF5 file or, with `index`, a slice of a three-dimensional one.

    `mask` names a dataset on the same pixels that is 0 or 255 where there is no data, as NISAR's is.
    """

    path: Path
    dataset: str
    index: int | None = None
    mask: str | None = None


@dataclass(frozen=True)
class LutBand:
    """A layer of a look-up table (LUT) in an HDF5 file, interpolated bilinearly to the stack's pixels.

    Attributes:
        path: The file.
        dataset: The values at the nodes, (rows, columns).
        axes: The datasets that place the nodes' rows and columns. The first node is the first pixel.
        intervals: From one row of pixels to the next, and one column to the next, in the axes' units.
        period: That of values that wrap, as phases and longitudes do.
    """

    path: Path
    dataset: str
    axes: tuple[str, str]
    intervals: tuple[float, float]
    period: float | None = None


@dataclass(frozen=True)
class PolarBand:
    """Complex pixels that are stored as an amplitude and a phase in radians.

    Attributes:
        path: The raster of amplitudes.
        phase_path: That of phases.
        band: The band of both, counted from 1.
        nodata: What marks a missing pixel in either.
        screens: Phases that are added as the pixels are read.
    """

    path: Path
    phase_path: Path
    band: int
    nodata: float | None = None
    screens: tuple[LutBand, ...] = ()


Band = RasterBand | RawBand | Hdf5Band | LutBand | PolarBand


@dataclass(frozen=True)
class Image:
    """One complex image: a complex band, or a real band with its imaginary partner."""

    band: Band
    imaginary: Band | None = None


@dataclass(frozen=True)
class LevelTerrain:
    """A surface at one height above the WGS 84 ellipsoid."""

    height_m: float


@dataclass(frozen=True)
class DemTerrain:
    """An elevation model on a map.

    Attributes:
        path: The raster.
        datum: What its heights count from: ``ellipsoid``, ``egm96``, ``egm2008`` or a vertical CRS.
            If None, what its CRS says, or else the ellipsoid.
        unit: That of its heights, ``m`` or ``ft``. If None, what the raster states, or else the datum's.
    """

    path: Path
    datum: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class PixelTerrain:
    """An ellipsoidal height in metres for each pixel of the stack, or `nodata` where there is none."""

    band: Band
    nodata: float | None = None


Terrain = LevelTerrain | DemTerrain | PixelTerrain


@dataclass(frozen=True)
class Table:
    """The cells of a spreadsheet, a database table or a data frame.

    Attributes:
        rows: The headings, then each row. Cells are text, numbers, dates or None.
        name: What messages call it.
        path: Its file, if it has one. The files that it names are relative to that.
    """

    rows: Sequence[Sequence[object]]
    name: str = "(unnamed)"
    path: Path | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path) if self.path else None)

    def __str__(self) -> str:
        return self.name
