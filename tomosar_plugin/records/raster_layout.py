"""What a raster file holds, apart from its pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field

RECORDS_DOMAIN = "TOMOSAR"

Transform = tuple[float, float, float, float, float, float]
"""GDAL's geotransform: corner x, x per column, x per row, corner y, y per column, y per row."""


@dataclass(frozen=True)
class RasterLayout:
    """The size, place and meaning of a raster.

    Attributes:
        rows: Height in pixels.
        columns: Width in pixels.
        dtype: NumPy's name of the pixel type. Complex integers are read as ``complex64``.
        crs_wkt: The coordinate system, if there is one.
        transform: Where the pixels lie in it, if that is known.
        nodata: The value of pixels that hold nothing.
        bands: The description of each band. Its length is the number of bands.
        unit: The unit of the values.
        tags: The file's metadata items.
        records: Long metadata items, kept in a domain of their own where programs do not show them.
    """

    rows: int
    columns: int
    dtype: str = "float32"
    crs_wkt: str | None = None
    transform: Transform | None = None
    nodata: float | None = None
    bands: tuple[str, ...] = ("",)
    unit: str = ""
    tags: Mapping[str, str] = field(default_factory=dict)
    records: Mapping[str, str] = field(default_factory=dict)
