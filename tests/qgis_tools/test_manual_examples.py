"""Runs the Python examples of each page, in order, in a folder that holds the files that they name."""

import os
import re
import shutil
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import dedent

import laspy
import numpy as np
import pytest
from dask_cluster import Cluster
from exact_scene import Scene, write_snap
from gamma_files import write_gamma
from isce_folders import write_tops
from pyproj import Transformer
from test_raw_files_to_cloud import Town

import tomosar_plugin as ts
from scripts.build_zip import ROOT
from tomosar_plugin.io.clouds.geopackage import write_points
from tomosar_plugin.io.clouds.point_tiles import records
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.rasters.raster import Raster, RasterWriter

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EFFORTS = {
    "benchmark": {"methods": ["sl1mmer"], "trials": 100, "height_m": (0, 120)},
    "invert": {"method": "sl1mmer", "detection": ts.Detection(false_alarm=0.05, max_scatterers=1)},
    "simulate_stack": {"blocks": 2},
    "train_network": {"steps": 20},
    "train_forest_network": {"steps": 20},
}
"""Less work than by default. What an example states itself still holds."""


def examples(page):
    blocks = re.findall(
        r"^ *```python\n(.*?)^ *```", PAGES[page].read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    return [dedent(block) for block in blocks]


def demo_city():
    ts.simulate_stack("stack.tif")


def demo_forest(name="stack.tif"):
    ts.simulate_stack(name, scene="forest", blocks=1)


def snap_product(scene, dem, **options):
    header = write_snap(Path(), scene)
    text = header.read_text("latin-1").replace(header.stem, "city_Stack_deb")
    header.with_suffix(".data").rename("city_Stack_deb.data")
    Path("city_Stack_deb.dim").write_text(text, "latin-1")
    scene.write_dem(Path(dem), **options)


def layers_in_map_and_radar_geometry():
    snap_product(Scene(), "srtm.tif")
    ts.simulate_stack("city.tif", blocks=1, image_count=5)
    ts.simulate_stack("trees.tif", scene="forest", blocks=1)
    shutil.copytree("city_data", ".", dirs_exist_ok=True)
    for name in ("tracks.tif", "kz.tif"):
        shutil.copy(Path("trees_data", name), name)
    with Raster("tracks.tif") as tracks:
        layout = replace(tracks.layout, dtype="float64", bands=("degrees",))
    (left, step, _, top, _, _), (rows, columns) = layout.transform, np.indices((layout.rows, layout.columns))
    to_degrees = Transformer.from_crs(layout.crs_wkt, 4326, always_xy=True)
    degrees = to_degrees.transform(left + step * columns, top - step * rows)
    for name, values in zip(("lon.tif", "lat.tif"), degrees, strict=True):
        with RasterWriter(Path(name), layout, None) as writer:
            writer.write(values)


def gamma_folder():
    write_gamma(Path("city"), Scene())
    Scene().write_dem(Path("copernicus.tif"))


def city_with_footprints():
    demo_city()
    shutil.copy(CityFiles.beside(Path("stack.tif")).footprints, "buildings.geojson")


def polarimetric_tracks():
    ts.simulate_stack("trees.tif", scene="forest", blocks=1, polarimetric=True, raw=True)
    for path in Path("trees_data").glob("*.tif"):
        shutil.copy(path, path.name.removeprefix("tracks_"))


def lidar_shots():
    """The example's forest, with a shot in some of its cells."""
    heights = ts.tomogram(ts.simulate_stack("trees.tif", scene="forest"), "trees_cube.tif").rasters[
        "forest_height"
    ]
    with Raster(heights) as raster:
        heights_m, layout = raster.read(), raster.layout
    rows, columns = np.nonzero(heights_m > 0)
    left, step, _, top, _, _ = layout.transform
    places = np.c_[left + step * (columns + 0.5), top - step * (rows + 0.5), 0 * rows]
    shots = records({"place": places, "rh98": heights_m[rows, columns] + 2.0})[::7]
    write_points(Path("gedi.gpkg"), [shots], {"rh98": False}, layout.crs_wkt, "{}")


FILES = {
    "forest-calibration.md": polarimetric_tracks,
    "forest.md": lidar_shots,
    "small-stacks.md": city_with_footprints,
    "README.md": lambda: snap_product(Town(), "dem.tif"),
    "forest-network.md": demo_forest,
    "large-scenes.md": lambda: (demo_city(), demo_forest("forest.tif")),
    "preparing-isce.md": lambda: write_tops(Path("city/stack"), Scene()),
    "preparing.md": gamma_folder,
    "stacks.md": layers_in_map_and_radar_geometry,
}
"""What makes the user's files of a page. Other pages get the demo city as ``stack.tif``."""


def arrays():
    kz = np.linspace(0, 0.5, 6)
    echo = np.exp(1j * kz * 12)
    return {
        "covariance": [np.outer(echo, echo.conj()) + np.eye(6)],
        "kz": kz,
        "heights_m": np.arange(-10, 40),
    }


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, effort in EFFORTS.items():
        monkeypatch.setitem(vars(ts), name, partial(getattr(ts, name), **effort))
    if page == "forest-network.md":
        monkeypatch.setitem(vars(ts), "profiles", partial(ts.profiles, steps=20))
    FILES.get(page, demo_city)()
    code, names = "\n".join(examples(page)), arrays()
    code = code.replace('"egm2008"', '"egm96"')  # Debian's PROJ comes with the grid of only this geoid.
    with ExitStack() as stack:
        if "tcp://" in code:
            cluster = stack.enter_context(closing(Cluster(tmp_path)))
            (tmp_path / "cache").symlink_to(os.environ["TOMOSAR_CACHE_DIR"])
            cluster.add_worker("only")
            cluster.await_workers()
            code = code.replace("tcp://127.0.0.1:8786", cluster.address)
        exec(compile(code, page, "exec"), names)
    for name in re.findall(r'"([\w/]+\.(?:tif|las|laz|png|html|npz))"', code):
        assert Path(name).stat().st_size
        assert not name.endswith((".las", ".laz")) or len(laspy.read(name)) > 100
