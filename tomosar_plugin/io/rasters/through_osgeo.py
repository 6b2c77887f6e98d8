"""Rasters through GDAL's own bindings, leaving its error handling as the host set it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from osgeo import gdal

from tomosar_plugin.records.raster_layout import RECORDS_DOMAIN, RasterLayout
from tomosar_plugin.records.window import Window

_GDAL_TYPES = {"uint8": "Byte", "uint16": "UInt16", "uint32": "UInt32", "uint64": "UInt64"}
_GDAL_TYPES |= {name: name.capitalize() for name in ("int8", "int16", "int32", "int64", "float32", "float64")}
_GDAL_TYPES |= {"complex64": "CFloat32", "complex128": "CFloat64"}
_NUMPY_TYPES = {theirs: ours for ours, theirs in _GDAL_TYPES.items()} | {"Float16": "float32"}


@contextmanager
def _checked() -> Iterator[None]:
    """Raise this thread's GDAL failures as `OSError`, whether or not the host turned exceptions on."""
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    gdal.ErrorReset()
    try:
        with gdal.ExceptionMgr(useExceptions=True) if hasattr(gdal, "ExceptionMgr") else nullcontext():
            yield
    except RuntimeError as error:
        raise OSError(str(error)) from error
    finally:
        gdal.PopErrorHandler()


def _require(succeeded: bool) -> None:
    if not succeeded:
        raise OSError(gdal.GetLastErrorMsg() or "GDAL gave no reason")


class Dataset:
    """An open GDAL dataset."""

    def __init__(self, dataset: Any) -> None:
        _require(dataset is not None)
        self._dataset = dataset

    def band_count(self) -> int:
        """Return the number of bands."""
        return int(self._dataset.RasterCount)

    def pixel_layout(self) -> RasterLayout:
        """Return the size, the type, the no-data value and the bands' names."""
        source = self._dataset
        bands = [source.GetRasterBand(number + 1) for number in range(source.RasterCount)]
        with _checked():
            return RasterLayout(
                rows=source.RasterYSize,
                columns=source.RasterXSize,
                dtype=_NUMPY_TYPES.get(gdal.GetDataTypeName(bands[0].DataType), "complex64"),
                nodata=bands[0].GetNoDataValue(),
                bands=tuple(band.GetDescription() for band in bands),
            )

    def layout(self) -> RasterLayout:
        """Return the size, place and meaning."""
        source = self._dataset
        with _checked():
            return replace(
                self.pixel_layout(),
                crs_wkt=source.GetProjection() or None,
                transform=source.GetGeoTransform(can_return_null=True),
                unit=source.GetRasterBand(1).GetUnitType(),
                tags=source.GetMetadata(),
                records=source.GetMetadata(RECORDS_DOMAIN),
            )

    def files(self) -> list[str]:
        """Return every file that belongs to the dataset."""
        with _checked():
            return list(self._dataset.GetFileList() or ())

    def interleaves_pixels(self) -> bool:
        """Return whether the bands of a pixel are stored together."""
        return bool(self._dataset.GetMetadataItem("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL")

    def band_tags(self, band: int) -> dict[str, str]:
        """Return a band's own metadata."""
        return dict(self._dataset.GetRasterBand(band).GetMetadata())

    def scaling(self, band: int) -> tuple[float, float]:
        """Return a band's scale and offset."""
        source = self._dataset.GetRasterBand(band)
        return source.GetScale() or 1.0, source.GetOffset() or 0.0

    def read(self, window: Window, band: int, dtype: str) -> NDArray[Any]:
        """Return a window of a band."""
        with _checked():
            source = self._dataset.GetRasterBand(band)
            _require(source is not None)
            stored = source.ReadRaster(*_extent(window), buf_type=_type_code(dtype))
            _require(stored is not None)
        values = np.frombuffer(stored, dtype).reshape(window.shape)
        return values if values.flags.writeable else values.copy()

    def write(self, window: Window, band: int, values: NDArray[Any]) -> None:
        """Store a window of a band."""
        with _checked():
            _require(not self._dataset.GetRasterBand(band).WriteRaster(*_extent(window), values.tobytes()))

    def build_overviews(self, factors: list[int], resampling: str) -> None:
        """Add reduced copies inside the file."""
        with _checked():
            _require(not self._dataset.BuildOverviews(resampling.upper(), factors))

    def close(self) -> None:
        """Write what is pending and release the file."""
        with _checked():
            self._dataset = None
            _require(gdal.GetLastErrorType() < gdal.CE_Failure)


def cache_bytes() -> int:
    """Return the size to which the process's cache of blocks may grow."""
    return int(gdal.GetCacheMax())


def set_cache_bytes(size_bytes: int) -> None:
    """Set that size."""
    gdal.SetCacheMax(size_bytes)


def open_dataset(path: str) -> Dataset:
    """Open a raster for reading."""
    with _checked():
        return Dataset(gdal.OpenEx(path, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR))


def create_dataset(path: str, layout: RasterLayout, options: dict[str, str]) -> Dataset:
    """Create a GeoTIFF."""
    shape = layout.columns, layout.rows, len(layout.bands), _type_code(layout.dtype)
    with _checked():
        target = gdal.GetDriverByName("GTiff").Create(path, *shape, [f"{k}={v}" for k, v in options.items()])
        dataset = Dataset(target)
        if layout.crs_wkt:
            _require(not target.SetProjection(layout.crs_wkt))
        if layout.transform:
            target.SetGeoTransform(layout.transform)
        target.SetMetadata(dict(layout.tags))
        target.SetMetadata(dict(layout.records), RECORDS_DOMAIN)
        for number, description in enumerate(layout.bands, 1):
            band = target.GetRasterBand(number)
            band.SetDescription(description)
            band.SetUnitType(layout.unit)
            if layout.nodata is not None:
                band.SetNoDataValue(float(layout.nodata))
    return dataset


def _type_code(dtype: str) -> int:
    return int(gdal.GetDataTypeByName(_GDAL_TYPES[dtype]))


def _extent(window: Window) -> tuple[int, int, int, int]:
    return int(window.column), int(window.row), int(window.columns), int(window.rows)
