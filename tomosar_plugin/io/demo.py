"""The files of the demo city and the demo forest: images, baselines or kz, the DEM and the truth."""

import json
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from tomosar_plugin.io.maps.cloud_rasters import NODATA
from tomosar_plugin.io.provenance import PROVENANCE_TAG
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation.building import Building
from tomosar_plugin.simulation.city_imaging import CityImager, ImagedTile
from tomosar_plugin.simulation.demo_forest import POLARISATIONS, TRUTHS, DemoForest

_DEM_POST_M, _DEM_MARGIN_POSTS = 10.0, 3
_LINES_AT_ONCE = 2000
_TRUTH_FORMATS = {
    "row": "%d",
    "column": "%d",
    "longitude": "%.8f",
    "latitude": "%.8f",
    "height_ellipse_m": "%.3f",
    "height_above_dem_m": "%.3f",
    "velocity_mm_yr": "%.3f",
    "seasonal_mm": "%.3f",
    "snr_db": "%.1f",
    "scatterers_in_pixel": "%d",
    "building": "%d",
    "surface": "%d",
    "coherence": "%.2f",
    "up_mm_yr": "%.3f",
    "east_mm_yr": "%.3f",
    "step_mm": "%.3f",
    "first_image": "%d",
    "last_image": "%d",
}
_TRUTH_LINE = ",".join(_TRUTH_FORMATS.values()) + "\n"

TRACKS, KZ, DEM = "tracks.tif", "kz.tif", "dem.tif"
POLARISED_TRACKS = {name: f"tracks_{name}.tif" for name in POLARISATIONS}
_BESIDE_TRACKS = (KZ, DEM, *(f"true_{name}.tif" for name in TRUTHS))
FOREST_FILES = (TRACKS, *POLARISED_TRACKS.values(), *_BESIDE_TRACKS)


@dataclass(frozen=True)
class CityFiles:
    """Where the demo city's files are."""

    folder: Path

    @classmethod
    def beside(cls, layer: Path) -> "CityFiles":
        """Return the files that belong to the stack layer at `layer`."""
        return cls(layer.with_name(f"{layer.stem}_data"))

    @property
    def table(self) -> Path:
        """The images' dates and baselines."""
        return self.folder / "acquisitions.csv"

    @property
    def dem(self) -> Path:
        """The bare ground's ellipsoidal heights."""
        return self.folder / "dem.tif"

    @property
    def truth(self) -> Path:
        """Every scatterer that the radar saw."""
        return self.folder / "truth.csv"

    @property
    def footprints(self) -> Path:
        """The buildings' outlines and heights."""
        return self.folder / "footprints.geojson"

    @property
    def parcels(self) -> Path:
        """The farmland's pixels and how they decorrelate, if there is any."""
        return self.folder / "parcels.csv"

    def images(self, dates: Iterable[date]) -> list[Path]:
        """Return the complex images of some dates."""
        return [self.folder / f"slc_{day:%Y%m%d}.tif" for day in dates]


def write_city(
    files: CityFiles,
    imager: CityImager,
    tiles: Iterable[tuple[Window, ImagedTile]],
    provenance: str,
    feedback: Feedback,
) -> None:
    """Make the folder and write every file, the images and the truth tile by tile."""
    files.folder.mkdir()
    tags = {PROVENANCE_TAG: provenance}
    _write_table(files, imager)
    _write_dem(files.dem, imager, tags)
    if imager.city.farmed:
        _write_parcels(files.parcels, imager)
    buildings = filter(None, map(imager.city.building, range(imager.city.blocks**2)))
    features = [_feature(building, imager) for building in buildings]
    collection = {"type": "FeatureCollection", "provenance": json.loads(provenance), "features": features}
    files.footprints.write_text(json.dumps(collection), "utf-8")
    with ExitStack() as opened:
        layout = replace(imager.layout, tags=tags)
        images = [
            opened.enter_context(RasterWriter(path, layout, None)) for path in files.images(imager.dates)
        ]
        truth = opened.enter_context(files.truth.open("w", encoding="utf-8"))
        truth.write(",".join(_TRUTH_FORMATS) + "\n")
        for window, tile in tiles:
            for image, samples in zip(images, tile.samples, strict=True):
                image.write(samples, window)
            table = np.column_stack([tile.truth[name] for name in _TRUTH_FORMATS])
            for lines in np.array_split(table, 1 + len(table) // _LINES_AT_ONCE):
                feedback.check()
                truth.write(_TRUTH_LINE * len(lines) % tuple(lines.ravel().tolist()))


def _write_table(files: CityFiles, imager: CityImager) -> None:
    rows = zip(files.images(imager.dates), imager.dates, imager.baselines_m, strict=True)
    lines = [f"{path.name},{day.isoformat()},{baseline_m:.3f}\n" for path, day, baseline_m in rows]
    files.table.write_text("".join(["file,date,bperp_m\n", *lines]), "utf-8")


def _write_parcels(path: Path, imager: CityImager) -> None:
    lines = ["row,column,rows,columns,law,decay_days,power_db\n"]
    for block in sorted(imager.city.farmed):
        for parcel in imager.city.parcels(block):
            at = imager.parcel_window(parcel)
            values = at.row, at.column, *at.shape, parcel.law, parcel.decay_days, parcel.power_db
            lines.append(",".join(map(str, values)) + "\n")
    path.write_text("".join(lines), "utf-8")


def _write_dem(path: Path, imager: CityImager, tags: Mapping[str, str]) -> None:
    half_m = imager.city.size_m / 2 + _DEM_MARGIN_POSTS * _DEM_POST_M
    posts_m = np.arange(_DEM_POST_M / 2 - half_m, half_m, _DEM_POST_M)
    left, top = imager.origin_m + np.array([-half_m, half_m])
    layout = replace(
        imager.layout,
        rows=len(posts_m),
        columns=len(posts_m),
        dtype="float32",
        transform=(float(left), _DEM_POST_M, 0.0, float(top), 0.0, -_DEM_POST_M),
        bands=("Ellipsoidal height",),
        unit="m",
        tags=tags,
    )
    with RasterWriter(path, layout) as dem:
        dem.write(imager.city.ground_m(posts_m, -posts_m[:, None]))


def _feature(building: Building, imager: CityImager) -> dict[str, object]:
    ring = imager.degrees(*building.corners_m).T.round(8).tolist()
    standing = np.flatnonzero(imager.city.standing(building.id, len(imager.dates)))
    settlement_mm = imager.city.settlement_mm(building.id)
    start, end = (day.isoformat() if settlement_mm else None for day in imager.settling_dates)
    return {
        "type": "Feature",
        "properties": {
            "building": building.id,
            "height_m": building.height_m,
            "ground_ellipsoid_m": round(building.base_m[2], 3),
            "ridge_m": building.ridge_m,
            "first_image": int(standing[0]),
            "last_image": int(standing[-1]),
            "settlement_mm": settlement_mm,
            "settles_from": start,
            "settles_until": end,
        },
        "geometry": {"type": "Polygon", "coordinates": [[*ring, ring[0]]]},
    }


def write_forest(
    folder: Path,
    forest: DemoForest,
    images: int,
    tiles: Iterable[tuple[Window, tuple[Complexes, Floats]]],
    provenance: str,
) -> None:
    """Make the folder and write the tracks, kz, DEM and truth, tile by tile, all on the images' grid."""
    folder.mkdir()
    bands = tuple(f"track {number + 1}" for number in range(images))
    tracks = replace(forest.layout, bands=bands, tags={PROVENANCE_TAG: provenance})
    names = list(POLARISED_TRACKS.values()) if forest.polarimetric else [TRACKS]
    layouts = [*[tracks] * len(names), replace(tracks, dtype="float32", unit="rad/m")]
    layouts += [
        replace(tracks, dtype="float32", bands=(name,), unit=unit, nodata=NODATA)
        for name, unit in {"ellipsoidal_height": "m", **TRUTHS}.items()
    ]
    with ExitStack() as opened:
        writers = [
            opened.enter_context(RasterWriter(folder / name, layout, None))
            for name, layout in zip([*names, *_BESIDE_TRACKS], layouts, strict=True)
        ]
        for window, (samples, kz) in tiles:
            places = forest.places(window)
            maps = np.nan_to_num([forest.dem_m(*places), *forest.truth(*places).values()], nan=NODATA)
            for writer, values in zip(
                writers, [*np.split(samples, len(names)), kz, *maps[:, None]], strict=True
            ):
                for band, image in enumerate(values, 1):
                    writer.write(image, window, band)
