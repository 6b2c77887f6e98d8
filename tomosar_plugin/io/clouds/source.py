"""Open a cloud of ours as the input of a product."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from tomosar_plugin.io.clouds.las import Cloud, read_header
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text, stack_paths, way_to
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.points import MOTIONS, PointField, Points

_SAMPLE_SIZE = 250_000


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
        self.z_unit_m = vertical[0].axis_info[0].unit_conversion_factor if vertical else 1.0

    @property
    def cloud_wkt(self) -> str:
        return self._wkt


class CloudSource:
    """A cloud's header, and its points as a stream. It holds no file open.

    Attributes:
        cloud: The file, its size and its bounds.
        fields: Its extra fields by name.
        record: Its provenance.
        frame: Its coordinate system.
        unit_m: The metres in one unit of x, y and z.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        header, self.record = read_header(self.path)
        systems = header.vlrs.get("WktCoordinateSystemVlr")
        if not (self.record and systems):
            raise InputError(
                f"The cloud {self.path} lacks TomoSAR's record of how it was made, or its CRS. "
                "Give a LAS or LAZ file as one of TomoSAR's tools wrote it."
            )
        if not header.point_count:
            raise InputError(f"The cloud {self.path} holds no point. Invert or filter less strictly.")
        low, high = header.mins, header.maxs
        self.cloud = Cloud(self.path, int(header.point_count), (low[0], low[1], high[0], high[1]))
        self.fields = {
            each.name: PointField(each.name, each.description, dtype=each.dtype.name)
            for each in header.point_format.extra_dimensions
        }
        self.frame = _StoredFrame(systems[0].string, (low[:2] + high[:2]) / 2)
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
        return np.asarray(np.column_stack([points.x, points.y, points.z]) * self.unit_m)

    def sample(self, names: tuple[str, ...], feedback: Feedback) -> tuple[Floats, Floats]:
        """Return the places in metres and some fields, (fields, points), of points from all over it."""
        stride = 1 + self.cloud.point_count // _SAMPLE_SIZE
        parts = [
            np.column_stack([self.places_m(points), *(points.fields[name] for name in names)])[
                ::stride
            ].copy()
            for _, points in self.cloud.read(feedback)
        ]
        table = np.concatenate(parts)
        return table[:, :3], table[:, 3:].T

    def provenance(self, step: str, settings: Mapping[str, Any], output: Path | None = None) -> str:
        """Return a product's record, with one more step, and the way from `output` to the stack."""
        steps = [*self.record.get("steps", []), {"step": step, "input": self.path.name, **settings}]
        record = {**self.record, "steps": steps}
        if output and (layer := next(filter(Path.is_file, stack_paths(record, self.path)), None)):
            record["stack"] = record["stack"] | way_to(layer, output)
        return provenance_text(record)
