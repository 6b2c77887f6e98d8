"""Read rasters and write GeoTIFFs, window by window.

GDAL is reached through `osgeo` where that is installed, as in QGIS, and through rasterio elsewhere.
The two are never loaded together: each brings its own copy of GDAL.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window

BLOCK = 256
"""The side of a written GeoTIFF's tiles. Windows aligned to it are written fastest."""


class _Dataset(Protocol):
    """An open file of either binding. Failures are raised as `OSError`."""

    def band_count(self) -> int: ...
    def layout(self) -> RasterLayout: ...
    def pixel_layout(self) -> RasterLayout: ...
    def files(self) -> list[str]: ...
    def interleaves_pixels(self) -> bool: ...
    def band_tags(self, band: int) -> dict[str, str]: ...
    def scaling(self, band: int) -> tuple[float, float]: ...
    def read(self, window: Window, band: int, dtype: str) -> NDArray[Any]: ...
    def write(self, window: Window, band: int, values: NDArray[Any]) -> None: ...
    def build_overviews(self, factors: list[int], resampling: str) -> None: ...
    def close(self) -> None: ...


@cache
def binding() -> Any:
    """Return the module through which GDAL is reached."""
    try:
        return import_module("tomosar_plugin.io.rasters.through_osgeo")
    except ImportError:
        return import_module("tomosar_plugin.io.rasters.through_rasterio")


class Raster:
    """A raster open for reading. Threads may share it. Bands count from 1.

    With `pixels_only`, the layout has no place, unit or metadata. Looking up a CRS takes most of the time
    that opening takes.

    Attributes:
        path: The file.
        layout: Its size, place and meaning.
        files: The file and its sidecars or, for a virtual raster, its sources.
        interleaves_pixels: Whether reading one band decodes the same pixels of all the others.
    """

    def __init__(self, path: str | os.PathLike[str], *, pixels_only: bool = False) -> None:
        self.path = Path(path)
        self._lock = threading.Lock()
        if not self.path.exists():
            raise InputError(f"The raster {self.path} does not exist. Check its path.")
        with self._explained():
            self._dataset: _Dataset = binding().open_dataset(str(self.path))
            if not self._dataset.band_count():
                self._dataset.close()
                raise InputError(
                    f"The raster {self.path} has no bands of its own. If it holds subdatasets, as HDF5 and "
                    "NetCDF files do, wrap each in a VRT with 'gdal_translate -of VRT', and give those."
                )
            self.layout = self._dataset.pixel_layout() if pixels_only else self._dataset.layout()
            self.files = tuple(Path(name) for name in self._dataset.files())
            self.interleaves_pixels = self._dataset.interleaves_pixels()

    def read(self, window: Window | None = None, band: int = 1, dtype: str | None = None) -> NDArray[Any]:
        """Return the stored values of a window, or of the whole band, as (rows, columns)."""
        window = window or Window(0, 0, self.layout.rows, self.layout.columns)
        with self._lock, self._explained():
            return self._dataset.read(window, band, dtype or self.layout.dtype)

    def read_values(self, window: Window | None = None, band: int = 1) -> Floats:
        """Return a real band as float64, with its scale and offset applied and NaN for no data."""
        stored = self.read(window, band)
        with self._lock:
            scale, offset = self._dataset.scaling(band)
        values = stored.astype(float) * scale + offset
        if self.layout.nodata is not None:
            with np.errstate(over="ignore"):
                values[stored == np.array(self.layout.nodata, np.result_type(stored, np.float32))] = np.nan
        return np.asarray(values)

    def band_tags(self, band: int) -> dict[str, str]:
        """Return a band's own metadata."""
        with self._lock:
            return self._dataset.band_tags(band)

    def close(self) -> None:
        """Release the file."""
        with self._lock:
            self._dataset.close()

    def __enter__(self) -> "Raster":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The raster {self.path} cannot be read ({error}). "
                "Check that it is complete and that GDAL opens it."
            ) from error


def read_layout(path: str | os.PathLike[str], *, pixels_only: bool = False) -> RasterLayout:
    """Return the size, place and meaning of a raster. `pixels_only` is as in `Raster`."""
    with Raster(path, pixels_only=pixels_only) as raster:
        layout: RasterLayout = raster.layout
    return layout


class RasterWriter:
    """A tiled, compressed GeoTIFF being written, as a context manager. Threads may share it.

    Pixels never written hold the no-data value. Leaving the context without an error adds overviews.

    Args:
        path: The file to create, whatever its extension.
        layout: Its size, place and meaning.
        resampling: How overviews are made: ``average``, ``nearest`` or ``mode``. None makes none.
    """

    def __init__(
        self, path: str | os.PathLike[str], layout: RasterLayout, resampling: str | None = "average"
    ) -> None:
        self.path, self.layout, self._resampling = Path(path), layout, resampling
        self._lock = threading.Lock()
        options = {
            "TILED": "YES",
            "BLOCKXSIZE": str(BLOCK),
            "BLOCKYSIZE": str(BLOCK),
            "COMPRESS": "DEFLATE",
            "ZLEVEL": "1",
            "PREDICTOR": {"f": "3", "c": "1"}.get(np.dtype(layout.dtype).kind, "2"),
            "INTERLEAVE": "BAND",
            "BIGTIFF": "IF_SAFER",
        }
        with self._explained():
            self._dataset: _Dataset = binding().create_dataset(str(self.path), layout, options)

    def write(self, values: NDArray[Any], window: Window | None = None, band: int = 1) -> None:
        """Store `values`, (rows, columns), in a window or in the whole band."""
        window = window or Window(0, 0, self.layout.rows, self.layout.columns)
        if values.shape != window.shape:
            raise ValueError(f"Values of shape {values.shape} do not fit {window}.")
        with self._lock, self._explained():
            self._dataset.write(window, band, np.ascontiguousarray(values, self.layout.dtype))

    def __enter__(self) -> "RasterWriter":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        side = max(self.layout.rows, self.layout.columns)
        factors = [2**level for level in range(1, 32) if level == 1 or side > BLOCK * 2 ** (level - 1)]
        with self._lock, self._explained():
            try:
                if failure is None and self._resampling and side > 1:
                    self._dataset.build_overviews(factors, self._resampling)
            finally:
                self._dataset.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TomoSARError(
                f"The raster {self.path} cannot be written ({error}). Check the folder and its free space."
            ) from error


class _Shares:
    """What the runs in progress asked for, and the size that the first of them found."""

    lock = threading.Lock()
    asked: ClassVar[list[int]] = []
    found = 0


@contextmanager
def bounded_cache(size_bytes: int) -> Iterator[None]:
    """Hold the cache to a size, never above the host's own. Runs that overlap add their sizes."""
    with _Shares.lock:
        if not _Shares.asked:
            _Shares.found = binding().cache_bytes()
        _Shares.asked.append(size_bytes)
        binding().set_cache_bytes(min(_Shares.found, sum(_Shares.asked)))
    try:
        yield
    finally:
        with _Shares.lock:
            _Shares.asked.remove(size_bytes)
            binding().set_cache_bytes(min(_Shares.found, sum(_Shares.asked) or _Shares.found))
