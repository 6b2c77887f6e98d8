"""Polygons to and from well-known binary. GEOS alone would not read the faces of a 3-D building."""

import struct

import numpy as np

from tomosar_plugin.records.places import Polygon

_POINT, _LINE, _POLYGON, _MULTIPOLYGON, _TRIANGLE = 1, 2, 3, 6, 17
_HAS_Z, _HAS_M = 1 << 31, 1 << 30


def polygons_of(wkb: bytes) -> list[Polygon]:
    """Return x and y of all polygons in a shape without curves, however deep in collections they lie."""
    found: list[Polygon] = []
    at = 0
    while at < len(wkb):  # The members of a collection follow its header, so one pass meets them all.
        order = "<" if wkb[at] else ">"
        code, count = struct.unpack_from(f"{order}II", wkb, at + 1)
        extra, kind = divmod(code & 0xFFFF, 1000)
        width = 2 + (extra + 1) // 2 + bool(code & _HAS_Z) + bool(code & _HAS_M)
        at += {_POINT: 5 + 8 * width, _LINE: 9 + 8 * width * count}.get(kind, 9)
        if kind in (_POLYGON, _TRIANGLE) and count:
            rings = []
            for _ in range(count):
                (corners,) = struct.unpack_from(f"{order}I", wkb, at)
                ring = np.frombuffer(wkb, f"{order}f8", corners * width, at + 4)
                rings.append(ring.reshape(-1, width)[:, :2].astype(float))
                at += 4 + ring.nbytes
            found.append(tuple(rings))
    return found


def polygon_wkb(polygon: Polygon) -> bytes:
    """Return a polygon whose rings are closed."""
    rings = (struct.pack("<I", len(ring)) + ring.astype("<f8").tobytes() for ring in polygon)
    return struct.pack("<BII", 1, _POLYGON, len(polygon)) + b"".join(rings)


def multipolygon_wkb(polygons: list[Polygon]) -> bytes:
    """Return polygons whose rings are closed, as one shape."""
    return struct.pack("<BII", 1, _MULTIPOLYGON, len(polygons)) + b"".join(map(polygon_wkb, polygons))
