"""Write binary Entwine Point Tiles (EPT), the one kind of cloud that every QGIS draws with its fields."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import laspy
import numpy as np

from tomosar_plugin.io.clouds.octree import ROOT, SPAN, Octree
from tomosar_plugin.records.arrays import Records
from tomosar_plugin.records.feedback import Feedback

EPT_NAME = "ept.json"
EPT_DATA = "ept-data"
EPT_HIERARCHY = f"ept-hierarchy/{ROOT}.json"

_KINDS = {"i": "signed", "u": "unsigned", "f": "float"}
_STANDARD = {
    "X": ("X", "<i4"),
    "Y": ("Y", "<i4"),
    "Z": ("Z", "<i4"),
    "return_number": ("ReturnNumber", "u1"),
    "number_of_returns": ("NumberOfReturns", "u1"),
    "classification": ("Classification", "u1"),
}
"""EPT's name and type of each standard field that we fill, by laspy's name."""


def write_ept(source: Path, folder: Path, feedback: Feedback) -> None:
    """Write the points of our LAS, LAZ or COPC file `source` into the empty `folder`."""
    octree = Octree(source)
    point_format = octree.header.point_format
    extra = {name: (name, point_format.dtype()[name].str) for name in point_format.extra_dimension_names}
    fields = _STANDARD | extra
    dtype = np.dtype(list(fields.values()))
    (folder / EPT_DATA).mkdir()
    counts = {str(ROOT): 0}
    with TemporaryDirectory(dir=folder) as scratch:
        for key, records in octree.nodes(Path(scratch), feedback):
            stored = laspy.PackedPointRecord(_highest_last(records), point_format)
            points = np.rec.fromarrays([np.asarray(stored[name]) for name in fields], dtype=dtype)
            (folder / EPT_DATA / f"{key}.bin").write_bytes(points.tobytes())
            counts[str(key)] = len(points)
    (folder / EPT_HIERARCHY).parent.mkdir()
    (folder / EPT_HIERARCHY).write_text(json.dumps(counts), "utf-8")
    (folder / EPT_NAME).write_text(json.dumps(_description(octree, dtype), indent=1), "utf-8")


def _highest_last(records: Records) -> Records:
    """QGIS 3.22 draws points in their order, and roofs should cover the ground."""
    return records.take(np.argsort(records["Z"], kind="stable"))


def _description(octree: Octree, dtype: np.dtype[Any]) -> dict[str, Any]:
    header = octree.header
    schema = [
        {"name": name, "type": _KINDS[dtype[name].kind], "size": dtype[name].itemsize}
        for name in dtype.names or ()
    ]
    for axis, described in enumerate(schema[:3]):
        described.update(scale=header.scales[axis], offset=header.offsets[axis])
        described.update(minimum=header.mins[axis], maximum=header.maxs[axis])
    crs_records = header.vlrs.get("WktCoordinateSystemVlr")
    return {
        "version": "1.0.0",
        "dataType": "binary",
        "hierarchyType": "json",
        "points": int(header.point_count),
        "span": SPAN,
        "bounds": [*octree.corner, *(octree.corner + octree.side)],
        "boundsConforming": [*header.mins, *header.maxs],
        "schema": schema,
        "srs": {"wkt": crs_records[0].string} if crs_records else {},
    }
