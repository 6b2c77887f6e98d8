"""Write buildings as LoD1 blocks in CityJSON 2.0, one at a time."""

import json
import shutil
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from pyproj import CRS

from tomosar_plugin.records.places import Polygon

_STEP = 0.001
_SURFACES = [{"type": kind} for kind in ("GroundSurface", "RoofSurface", "WallSurface")]


class Block(NamedTuple):
    """A building's id, its polygons with the inside on the left, the Z of its floor and top, its fields."""

    number: int
    polygons: list[Polygon]
    levels: tuple[float, float]
    attributes: Mapping[str, Any]


def write_cityjson(path: Path, blocks: Iterable[Block], crs: CRS, provenance: str, scratch: Path) -> None:
    """Write a Building for each block. One of several polygons has a BuildingPart for each."""
    code = crs.to_epsg()
    metadata = {"referenceSystem": f"https://www.opengis.net/def/crs/EPSG/0/{code}"} if code else {}
    header = {
        "type": "CityJSON",
        "version": "2.0",
        "transform": {"scale": [_STEP] * 3, "translate": [0, 0, 0]},
        "metadata": metadata | {"title": "Buildings by TomoSAR", "provenance": json.loads(provenance)},
    }
    with path.open("w", encoding="utf-8") as file, (scratch / "vertices").open("w+") as spool:
        file.write(json.dumps(header)[:-1] + ', "CityObjects": {')
        vertices, comma = _Vertices(spool), ""
        for block in blocks:
            file.write(comma + json.dumps(_objects(block, vertices))[1:-1])
            comma = ",\n"
        file.write('}, "vertices": [')
        spool.seek(0)
        shutil.copyfileobj(spool, file)
        file.write("]}\n")


class _Vertices:
    def __init__(self, spool: IO[str]) -> None:
        self._spool, self._numbers = spool, count()

    def add(self, x: int, y: int, z: int) -> int:
        number = next(self._numbers)
        self._spool.write(f"{',' * bool(number)}[{x},{y},{z}]")
        return number


def _objects(block: Block, vertices: _Vertices) -> dict[str, Any]:
    name = f"building-{block.number}"
    attributes = {
        key: value
        for key, value in block.attributes.items()
        if isinstance(value, str) or (isinstance(value, int | float) and np.isfinite(value))
    }
    building = {"type": "Building", "attributes": attributes}
    solids = [solid for polygon in block.polygons if (solid := _solid(polygon, block.levels, vertices))]
    if len(solids) <= 1:
        return {name: building | {"geometry": solids}}
    parts = {
        f"{name}-{index}": {"type": "BuildingPart", "parents": [name], "geometry": [solid]}
        for index, solid in enumerate(solids, 1)
    }
    return {name: building | {"geometry": [], "children": list(parts)}, **parts}


def _solid(polygon: Polygon, levels: tuple[float, float], vertices: _Vertices) -> dict[str, Any] | None:
    """Return a prism whose faces turn anticlockwise, seen from outside."""
    floors, roofs, walls = [], [], []
    for ring in polygon:
        corners = np.rint(ring / _STEP).astype(np.int64)
        distinct = corners[1:][np.diff(corners, axis=0).any(axis=1)].tolist()
        if len(distinct) < 3:
            if ring is polygon[0]:
                return None
            continue
        low, high = ([vertices.add(x, y, round(z / _STEP)) for x, y in distinct] for z in levels)
        floors.append(low[::-1])
        roofs.append(high)
        walls += [[[low[at - 1], low[at], high[at], high[at - 1]]] for at in range(len(low))]
    semantics = {"surfaces": _SURFACES, "values": [[0, 1, *[2] * len(walls)]]}
    return {"type": "Solid", "lod": "1", "boundaries": [[floors, roofs, *walls]], "semantics": semantics}
