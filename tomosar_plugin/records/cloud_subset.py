"""Some of the points of a cloud."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class CloudSubset:
    """The points of a cloud that meet a condition. Every city product takes it in place of a cloud's path.

    Attributes:
        path: The cloud.
        where: The condition, written like a layer's filter in QGIS: ``velocity < -2 AND coherence > 0.8``.

    Examples:
        >>> import tomosar_plugin as ts
        >>> high = ts.CloudSubset("city.laz", "height_above_ref > 10")
        >>> ts.rasterise_cloud(high, "high.tif").name
        'high.tif'
    """

    path: str | os.PathLike[str]
    where: str

    def __fspath__(self) -> str:
        return os.fspath(self.path)
