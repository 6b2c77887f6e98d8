"""Open a cloud of ours, or lidar, as the input of a product."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from tomosar_plugin.io.clouds.condition import Condition
from tomosar_plugin.io.clouds.las import LIDAR_FIELDS, Cloud, read_header
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text, stack_paths, way_to
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.cloud_subset import CloudSubset
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.points import MOTIONS, PointField, Points

_SAMPLE_SIZE = 250_000
NOISE = (7, 18)
VEGETATION = (3, 4, 5)
"""Classes of lidar points, as the ASPRS numbers them."""
_VERTICAL_CRS_KEY, _VERTICAL_UNIT_KEY = 4096, 4099
_UNITS_M = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
"""Older LAS files state their CRS by GeoTIFF keys, and units by these codes of the EPSG."""


class _StoredFrame(MapFrame):
    """The frame of a written cloud. Its heights are passed on as they are, so no geoid grid is needed."""

    def __init__(self, wkt: str, middle: Floats) -> None:
        # PROJ would read ellipsoidal heights as a 3-D projection, which has no EPSG code.
        ellipsoidal = re.search(r'(PROJCS\[.*),VERT_CS\["Ellipsoid \(metre\)"', wkt)
        self._wkt, crs = wkt, CRS.from_wkt(ellipsoidal[1] if ellipsoidal else wkt)
        horizontal, *vertical = crs.sub_crs_list or [crs]
        # WKT 1 omits the axes of grids that put north first, so only the code tells which system it is.
        if code := horizontal.to_json_dict().get("id"):
            with suppress(CRSError):  # This PROJ does not know the code, and the definition serves.
                horizontal = CRS.from_authority(code["authority"], code["code"])
        super().__init__(
            Transformer.from_crs(horizontal, 4326, always_xy=True).transform(*middle), horizontal
        )
        self.vertical = vertical[0] if vertical else None
        self.ellipsoidal = bool(ellipsoidal) or (not vertical and len(crs.axis_info) == 3)
        self.z_unit_m = vertical[0].axis_info[0].unit_conversion_factor if vertical else 1.0

    @property
    def cloud_wkt(self) -> str:
        return self._wkt


def _lidar_frame(header: Any, middle: Floats, path: Path) -> _StoredFrame:
    """Where no unit of height is stated, it is that of the map."""
    directories = header.vlrs.get("GeoKeyDirectoryVlr")
    keys = {key.id: key.value_offset for each in directories for key in each.geo_keys}
    crs = None
    with suppress(CRSError):
        crs = header.parse_crs()
    if crs is None or not crs.is_projected:
        raise InputError(
            f"The cloud {path} states no projected CRS. Assign it its own, or reproject it, and try again."
        )
    systems = header.vlrs.get("WktCoordinateSystemVlr")
    frame = _StoredFrame(systems[0].string if systems and systems[0].string else crs.to_wkt(), middle)
    if frame.vertical is None:
        frame.z_unit_m = frame.crs.axis_info[0].unit_conversion_factor
        with suppress(CRSError, KeyError):
            if (stated := CRS.from_epsg(keys[_VERTICAL_CRS_KEY])).is_vertical:
                frame.vertical, frame.z_unit_m = stated, stated.axis_info[0].unit_conversion_factor
        frame.z_unit_m = _UNITS_M.get(keys.get(_VERTICAL_UNIT_KEY, 0), frame.z_unit_m)
    return frame


class CloudSource:
    """A cloud's header, and its points as a stream. It holds no file open.

    Args:
        path: The file, or a `CloudSubset` of it.
        lidar_without: If given, another program's cloud is taken too, without these classes of points.

    Attributes:
        cloud: The file, its size and its bounds.
        fields: Its extra fields by name.
        record: Its provenance.
        frame: Its coordinate system.
        unit_m: The metres in one unit of x, y and z.
    """

    def __init__(self, path: str | os.PathLike[str], *, lidar_without: Sequence[int] = ()) -> None:
        self.path = Path(path).expanduser()
        self._where = path.where.strip() if isinstance(path, CloudSubset) else ""
        header, self.record = read_header(self.path)
        systems = header.vlrs.get("WktCoordinateSystemVlr")
        lidar = bool(lidar_without) and not self.record
        if not (lidar or (self.record and systems)):
            raise InputError(
                f"The cloud {self.path} lacks TomoSAR's record of how it was made, or its CRS. "
                "Give a LAS or LAZ file as one of TomoSAR's tools wrote it. Lidar serves for surface models, "
                "for building heights and as the reference of a merge."
            )
        if not header.point_count:
            raise InputError(f"The cloud {self.path} holds no point. Invert or filter less strictly.")
        low, high = header.mins, header.maxs
        self.cloud = Cloud(self.path, int(header.point_count), (low[0], low[1], high[0], high[1]))
        self.fields = {
            each.name: PointField(each.name, each.description, dtype=each.dtype.name)
            for each in header.point_format.extra_dimensions
        }
        middle = (low[:2] + high[:2]) / 2
        self.frame = (
            _lidar_frame(header, middle, self.path) if lidar else _StoredFrame(systems[0].string, middle)
        )
        filters = [self._where] if self._where else []
        if lidar:
            self.cloud, self.fields = (
                replace(self.cloud, lidar=True),
                {each.name: each for each in LIDAR_FIELDS},
            )
            filters.append(f"withheld = 0 AND classification NOT IN ({', '.join(map(str, lidar_without))})")
        if filters:
            names = [
                "x",
                "y",
                "z",
                *(name for name in header.point_format.dimension_names if name not in "XYZ"),
            ]
            self.cloud = self.cloud.where([Condition(text, names) for text in filters])
            if not self.cloud.point_count:
                raise InputError(
                    f"No point of {self.path} meets the filter {' AND '.join(filters)}. Loosen it."
                )
        self.unit_m = np.array([*[1 / self.frame.map_length(1)] * 2, self.frame.z_unit_m])

    @property
    def motions(self) -> tuple[str, ...]:
        """The motion fields that it has."""
        return tuple(name for name in MOTIONS if {name, f"{name}_std"} <= self.fields.keys())

    def require(self, *names: str) -> None:
        """Refuse the cloud if it lacks one of these fields."""
        if missing := [name for name in names if name not in self.fields]:
            raise InputError(
                f"The cloud {self.path} has no field {', '.join(missing)}. It has "
                f"{', '.join(self.fields) or 'none'}. Give an urban inversion's cloud with all its fields."
            )

    def warn_if_views_mix(self, feedback: Feedback) -> None:
        """Warn that the motion of a merged cloud is about to be averaged."""
        if "merged" in self.record and self.motions:
            feedback.warn(
                f"{self.path.name} is merged, and each of its clouds has motion along its own line of sight, "
                "from its own reference point. Their mean mixes these. For motion, use each cloud alone."
            )

    def places_m(self, points: Points) -> Floats:
        """Return x, y and z in metres, (points, 3)."""
        return np.asarray(np.array([points.x, points.y, points.z]).T * self.unit_m)

    def sample(self, names: tuple[str, ...], feedback: Feedback) -> tuple[Floats, Floats]:
        """Return the places in metres and some fields, (fields, points), of points from all over it."""
        stride = 1 + self.cloud.point_count // _SAMPLE_SIZE
        parts = [
            np.column_stack([self.places_m(some), *(some.fields[name] for name in names)])
            for some in (points.take(np.s_[::stride]) for _, points in self.cloud.read(feedback))
        ]
        table = np.concatenate(parts)
        return table[:, :3], table[:, 3:].T

    def provenance(self, step: str, settings: Mapping[str, Any], output: Path | None = None) -> str:
        """Return a product's record, with one more step, and the way from `output` to the stack."""
        settings = {**settings, "input_filter": self._where} if self._where else settings
        steps = [*self.record.get("steps", []), {"step": step, "input": self.path.name, **settings}]
        record = {**self.record, "steps": steps}
        if output and (layer := next(filter(Path.is_file, stack_paths(record, self.path)), None)):
            record["stack"] = record["stack"] | way_to(layer, output)
        return provenance_text(record)
