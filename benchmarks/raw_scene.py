"""Write a stack of any size in GAMMA's raw form, quickly: steady scatterers in noise, on rolling ground.

The phases come from the library's own geometry, so the scene measures time and memory, not accuracy.
"""

from contextlib import ExitStack
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from pyproj import CRS

import tomosar_plugin as ts
from tomosar_plugin.geometry.earth import to_ecef
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.window import Window

DATES = [date(2020, 1, 5) + timedelta(22 * index) for index in range(29)]
SCATTERER_SHARES = (0.35, 0.1)
"""The shares of pixels with a scatterer near the ground, and with one up to 100 m above it."""

_LONGITUDE, _LATITUDE = 11.5, 48.1
_RADIUS_M, _RADIANS_PER_S, _INCIDENCE_RAD = 6_890_000.0, 1.1e-3, 0.62
_ROW_S, _COLUMN_M = 1.4e-4, 0.6
_NOISE = 100.0


def write_scene(folder: Path, side: int) -> None:
    """Write `side` by `side` pixels of each date into ``rslc``, and ``dem.tif``."""
    random = np.random.default_rng(0)
    (folder / "rslc").mkdir()
    images = [folder / "rslc" / f"{day:%Y%m%d}.rslc" for day in DATES]
    for day, image in zip(DATES, images, strict=True):
        Path(f"{image}.par").write_text(_header(day, side, random.uniform(-250, 250)))
        with image.open("wb") as empty:
            empty.truncate(4 * side**2)
    _write_dem(folder / "dem.tif", side)
    stack = ts.open_stack(folder, dem=folder / "dem.tif", dem_datum="ellipsoid", reference_date=DATES[0])
    offsets_rad = random.uniform(-np.pi, np.pi, len(DATES))
    with StackReader(stack) as reader, ExitStack() as opened:
        files = [opened.enter_context(image.open("r+b")) for image in images]
        for row in range(0, side, 256):
            tiles = Window(row, 0, min(256, side - row), side).tiles(256)
            parts = np.concatenate([_tile(reader, tile, offsets_rad, random) for tile in tiles], axis=2)
            for file, part in zip(files, parts, strict=True):
                file.write(part.tobytes())


def _tile(reader: StackReader, tile: Window, offsets_rad: Floats, random: np.random.Generator) -> Floats:
    """Return real and imaginary parts, (images, rows, columns, 2), as they are stored."""
    rows, columns = np.mgrid[tile.slices].reshape(2, -1).astype(float)
    parts = _NOISE * random.standard_normal((len(rows), 2 * len(DATES)), np.float32)
    samples: Complexes = parts.view(np.complex64)
    for share, span_m in zip(SCATTERER_SHARES, ((-1, 1), (0, 100)), strict=True):
        chosen = np.flatnonzero(random.random(len(rows)) < share)
        down, across = rows[chosen], columns[chosen]
        heights_m = reader.surface_m(down, across) + random.uniform(*span_m, len(chosen))
        phase = np.asarray(reader.view.phase_and_kz(down, across, heights_m)[0])
        phase = (offsets_rad + phase + random.uniform(0, 2 * np.pi, (len(chosen), 1))) % (2 * np.pi)
        angle, amplitude = phase.astype(np.float32), _NOISE * random.uniform(1.5, 8, (len(chosen), 1))
        samples[chosen] += amplitude.astype(np.float32) * (np.cos(angle) + 1j * np.sin(angle))
    return np.asarray(np.rint(parts).astype(">i2").reshape(*tile.shape, -1, 2).transpose(2, 0, 1, 3))


def _write_dem(path: Path, side: int) -> None:
    step_deg, cells = 1 / 3600, 200 + side // 10
    rows, columns = np.indices((cells, cells)) - cells / 2
    transform = _LONGITUDE - step_deg * cells / 2, step_deg, 0, _LATITUDE + step_deg * cells / 2, 0, -step_deg
    layout = RasterLayout(cells, cells, crs_wkt=CRS(4326).to_wkt(), transform=transform)
    with RasterWriter(path, layout, None) as writer:
        writer.write(30 + 10 * np.sin(rows / 9) + 10 * np.sin(columns / 13))


def _header(day: date, side: int, across_m: float) -> str:
    """Describe a circular orbit that flies north, `across_m` aside, and looks east at the scene."""
    centre = to_ecef(np.array([_LONGITUDE]), np.array([_LATITUDE]), 0.0)[:, 0]
    up, east = (vector / np.linalg.norm(vector) for vector in (centre, np.cross([0, 0, 1], centre)))
    line_of_sight = np.cos(_INCIDENCE_RAD) * up - np.sin(_INCIDENCE_RAD) * east
    range_m = np.roots(np.array([1, 2 * centre @ line_of_sight, centre @ centre - _RADIUS_M**2])).max()
    sensor, north = centre + range_m * line_of_sight, _RADIUS_M * np.cross(up, east)
    aside = across_m * np.cross(north, sensor) / _RADIUS_M**2
    values = {
        "date": f"{day:%Y %m %d}",
        "start_time": 18_000 - _ROW_S * (side - 1) / 2,
        "azimuth_line_time": _ROW_S,
        "range_samples": side,
        "azimuth_lines": side,
        "image_format": "SCOMPLEX",
        "center_latitude": _LATITUDE,
        "center_longitude": _LONGITUDE,
        "range_pixel_spacing": _COLUMN_M,
        "near_range_slc": range_m - _COLUMN_M * (side - 1) / 2,
        "radar_frequency": 9.65e9,
        "number_of_state_vectors": 11,
        "time_of_first_state_vector": 17_950,
        "state_vector_interval": 10,
    }
    for number, angle in enumerate(_RADIANS_PER_S * np.arange(-50, 60, 10), 1):
        position = np.cos(angle) * sensor + np.sin(angle) * north + aside
        values[f"state_vector_position_{number}"] = " ".join(f"{part:.4f}" for part in position)
    return "".join(f"{keyword}: {value}\n" for keyword, value in values.items())
