"""Read building footprints as users have them, and write a copy with more fields."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.io.clouds.geopackage import Layer, new_layer
from tomosar_plugin.io.vectors.binding import binding
from tomosar_plugin.io.vectors.wkb import polygon_wkb, polygons_of
from tomosar_plugin.records.arrays import Floats, Integers
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.places import Polygon

LAYER = "buildings"
_THINNEST = 1e-6
"""A ring narrower than this share of its length is a wall seen from above."""


class Footprints:
    """A polygon layer in any format and CRS that GDAL reads.

    A feature's outline is the area that its polygons cover from above, so it may be a 3-D block, a
    collection, or parts that overlap.

    Args:
        path: The file.
        layer: The layer's name, if the file has several.
        crs: The CRS in which its outlines are wanted.

    Attributes:
        files: The file and its sidecars.
        field_names: Its fields.
        skipped: How many features were of no use, by reason.
    """

    def __init__(self, path: Path, layer: str | None, crs: CRS) -> None:
        self._path = path
        try:
            names = binding().layer_names(path)
            if layer not in names and (layer or len(names) != 1):
                raise InputError(f"The footprints {path} have the layers {names}. Name one of them.")
            self._name = layer or names[0]
            self._info = binding().layer_info(path, self._name)
        except OSError as error:
            raise InputError(f"The footprints {path} cannot be read. Give a file of polygons.") from error
        if any(word in self._info.kind for word in ("Point", "Line", "None")):
            raise InputError(f"The footprints {path} are of type {self._info.kind}. Give polygons.")
        try:
            self._transformer = Transformer.from_crs(self._info.crs, crs, always_xy=True)
        except ProjError as error:
            raise InputError(f"The footprints {path} have no usable CRS. Assign them their CRS.") from error
        self.files: list[Path] = self._info.files
        self.field_names = list(self._info.fields)
        self.skipped: Counter[str] = Counter()
        self._count = 0

    def rings(self, feedback: Feedback) -> Iterator[Floats]:
        """Yield the corners of every outline and courtyard, ordered with the building on the left."""
        for _, _, placed, _ in self._features(feedback):
            for polygon in placed:
                yield from polygon

    def report(self, feedback: Feedback) -> None:
        """Say how many features were skipped, and why."""
        if self.skipped:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.skipped.items())
            feedback.warn(f"Skipped {self.skipped.total():,} of {self._count:,} footprints: {reasons}.")

    @contextmanager
    def copy(
        self, target: Path, fields: Mapping[str, str], provenance: str, feedback: Feedback
    ) -> Iterator["FootprintCopy"]:
        """Write a GeoPackage of the outlines, and yield it so that its further fields can be filled.

        Args:
            target: The file.
            fields: The GeoPackage type of each further field, by name.
            provenance: The record to keep in the file.
            feedback: May cancel.
        """
        own: dict[str, str] = {}
        for name, kind in self._info.fields.items():
            while name.lower() in map(str.lower, own):  # SQLite does not tell Name from name.
                name += "_"
            own[name] = kind
        boxes = array("d")
        with new_layer(target, LAYER, "MultiPolygon", {**own, **fields}, self._info.crs, provenance) as layer:
            for number, outline, placed, values in self._features(feedback):
                layer.add_polygons(number, outline, [*values, *[None] * len(fields)])
                if placed:
                    corners = np.concatenate([polygon[0] for polygon in placed])
                    boxes.extend([number, *corners.min(axis=0), *corners.max(axis=0)])
            yield FootprintCopy(layer, self._transformer, np.reshape(boxes, (-1, 5)))

    def _features(self, feedback: Feedback) -> Iterator[tuple[int, list[Polygon], list[Polygon], list[Any]]]:
        """Yield each feature's unique id, its outline in its own and the wanted CRS, and its values."""
        self.skipped, self._count = Counter(), 0
        try:
            for key, wkb, values in binding().features(self._path, self._name):
                self._count += 1
                feedback.check()
                outline = _from_above(parts := polygons_of(wkb or b""))
                if not (placed := _placed(outline, self._transformer)):
                    reason = "without area" if parts else "without a polygon" if wkb else "without a geometry"
                    self.skipped["with coordinates that their CRS cannot have" if outline else reason] += 1
                yield key if self._info.has_keys else self._count, outline, placed, values
        except OSError as error:
            raise InputError(
                f"The footprints {self._path} are damaged: {error}. Export them anew."
            ) from error


class FootprintCopy:
    """The layer being written. Its outlines and bounds are in the CRS that was asked for.

    Attributes:
        layer: Its features.
        count: How many of them have an outline.
    """

    def __init__(self, layer: Layer, transformer: Transformer, boxes: Floats) -> None:
        self.layer, self._transformer, self._boxes, self.count = layer, transformer, boxes, len(boxes)

    def within(self, low: Floats, high: Floats, band: float) -> Integers:
        """Return the ids of the features that meet a box, in bands of a width, so that neighbours follow."""
        meets = ((self._boxes[:, 1:3] <= high) & (self._boxes[:, 3:] >= low)).all(axis=1)
        ids, x, y = self._boxes[meets, :3].T
        return np.asarray(ids[np.lexsort((y, x // band))], np.int64)

    def outline(self, number: int) -> list[Polygon]:
        """Return a feature's polygons, whose closed rings have the building on their left."""
        return _placed(self.layer.polygons(number), self._transformer)

    def visit(
        self, ids: Integers, describe: Callable[[int, Polygon], Mapping[str, Any] | None], feedback: Feedback
    ) -> None:
        """Give `describe` the id and the rings of each of these features, and store what it returns."""
        for done, number in enumerate(ids.tolist(), 1):
            if values := describe(
                number, tuple(ring for polygon in self.outline(number) for ring in polygon)
            ):
                self.layer.update(number, values)
            feedback.step(done / len(ids))


def _from_above(parts: list[Polygon]) -> list[Polygon]:
    """Return the area that some polygons cover, as valid polygons that do not overlap."""
    wide = [
        tuple(np.vstack([ring, ring[:1]]) if (ring[0] != ring[-1]).any() else ring for ring in rings)
        for part in parts
        if _is_wide(part[0]) and (rings := [part[0], *filter(_is_wide, part[1:])])
    ]
    return polygons_of(binding().union([polygon_wkb(part) for part in wide])) if wide else []


def _is_wide(ring: Floats) -> bool:
    if len(ring) < 3 or not np.isfinite(ring).all():
        return False
    length, width = np.linalg.svd(ring - ring[0], compute_uv=False)
    return bool(width > _THINNEST * length)


def _placed(outline: list[Polygon], transformer: Transformer) -> list[Polygon]:
    """Return polygons in another CRS with their inside on the left, or none if it has no place for them."""
    placed = [[project(transformer, *ring.T).T for ring in polygon] for polygon in outline]
    if not all(np.isfinite(ring).all() for polygon in placed for ring in polygon):
        return []
    return [
        tuple(ring[::-1] if _turns_left(ring) == bool(hole) else ring for hole, ring in enumerate(polygon))
        for polygon in placed
    ]


def _turns_left(ring: Floats) -> bool:
    x, y = (ring - ring[0]).T
    return bool(x[:-1] @ y[1:] > y[:-1] @ x[1:])
