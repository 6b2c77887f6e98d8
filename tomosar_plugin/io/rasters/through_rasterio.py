"""Rasters through rasterio, for installations that have no GDAL bindings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import rasterio
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tomosar_plugin.records.raster_layout import RECORDS_DOMAIN, RasterLayout
from tomosar_plugin.records.window import Window


@contextmanager
def _checked() -> Iterator[None]:
    try:
        yield
    except RasterioError as error:
        raise OSError(str(error.__cause__ or error)) from error


class Dataset:
    """An open rasterio dataset."""

    def __init__(self, path: str, mode: str, **profile: Any) -> None:
        with _checked(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            self.source = rasterio.open(path, mode, **profile)

    def band_count(self) -> int:
        """Return the number of bands."""
        return int(self.source.count)

    def pixel_layout(self) -> RasterLayout:
        """Return the size, the type, the no-data value and the bands' names."""
        source = self.source
        return RasterLayout(
            rows=source.height,
            columns=source.width,
            dtype="complex64" if source.dtypes[0].startswith("complex_int") else source.dtypes[0],
            nodata=source.nodata,
            bands=tuple(description or "" for description in source.descriptions),
        )

    def layout(self) -> RasterLayout:
        """Return the size, place and meaning."""
        source = self.source
        return replace(
            self.pixel_layout(),
            crs_wkt=source.crs.to_wkt() if source.crs else None,
            transform=None if source.transform.is_identity else source.transform.to_gdal(),
            unit=source.units[0] or "",
            tags=source.tags(),
            records=source.tags(ns=RECORDS_DOMAIN),
        )

    def files(self) -> list[str]:
        """Return every file that belongs to the dataset."""
        return list(self.source.files)

    def interleaves_pixels(self) -> bool:
        """Return whether the bands of a pixel are stored together."""
        return bool(self.source.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE") == "PIXEL")

    def band_tags(self, band: int) -> dict[str, str]:
        """Return a band's own metadata."""
        return dict(self.source.tags(band))

    def scaling(self, band: int) -> tuple[float, float]:
        """Return a band's scale and offset."""
        return self.source.scales[band - 1], self.source.offsets[band - 1]

    def read(self, window: Window, band: int, dtype: str) -> NDArray[Any]:
        """Return a window of a band."""
        with _checked():
            values: NDArray[Any] = self.source.read(band, window=_extent(window))
        if values.shape != window.shape:
            raise OSError(f"{window} reaches beyond it")
        return values.astype(dtype, copy=False)

    def write(self, window: Window, band: int, values: NDArray[Any]) -> None:
        """Store a window of a band."""
        with _checked():
            self.source.write(values, band, window=_extent(window))

    def build_overviews(self, factors: list[int], resampling: str) -> None:
        """Add reduced copies inside the file."""
        with _checked():
            self.source.build_overviews(factors, Resampling[resampling])

    def close(self) -> None:
        """Write what is pending and release the file."""
        with _checked():
            self.source.close()


def cache_bytes() -> int:
    """Return the size to which the process's cache of blocks may grow."""
    return int(get_gdal_config("GDAL_CACHEMAX"))


def set_cache_bytes(size_bytes: int) -> None:
    """Set that size."""
    set_gdal_config("GDAL_CACHEMAX", size_bytes)


def open_dataset(path: str) -> Dataset:
    """Open a raster for reading."""
    return Dataset(path, "r")


def create_dataset(path: str, layout: RasterLayout, options: dict[str, str]) -> Dataset:
    """Create a GeoTIFF."""
    dataset = Dataset(
        path,
        "w",
        driver="GTiff",
        width=layout.columns,
        height=layout.rows,
        count=len(layout.bands),
        dtype=layout.dtype,
        crs=layout.crs_wkt,
        transform=rasterio.Affine.from_gdal(*layout.transform) if layout.transform else None,
        nodata=layout.nodata,
        **options,
    )
    dataset.source.update_tags(**layout.tags)
    dataset.source.update_tags(ns=RECORDS_DOMAIN, **layout.records)
    dataset.source.descriptions = layout.bands
    dataset.source.units = (layout.unit,) * len(layout.bands)
    return dataset


def _extent(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.row, window.row + window.rows), (window.column, window.column + window.columns)
