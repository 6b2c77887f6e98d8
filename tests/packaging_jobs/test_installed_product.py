"""The product as users get it: the zip in an empty QGIS profile, and the library in a venv with no QGIS."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from configparser import ConfigParser
from zipfile import ZipFile

import laspy
import numpy as np
import pytest
from pyproj import Geod, Transformer

from scripts.build_zip import ROOT, build_zip
from scripts.headless import qgis_program

NOT_INHERITED = ("PYTHONPATH", "PROJ_DATA", "NUMBA_CACHE_DIR", "TOMOSAR_CACHE_DIR")

LIBRARY_JOB = """
import importlib.util, sys
import tomosar_plugin as ts

assert "site-packages" in ts.__file__
assert not importlib.util.find_spec("qgis") and not importlib.util.find_spec("osgeo")
search = ts.Search(height_m=(-30, 120))
stack = ts.calibrate(ts.open_stack(sys.argv[1]), search, "calibrated.tif")
detection = ts.Detection(false_alarm=0.01, max_scatterers=1)
ts.invert(stack, search, "points.las", method="hyperlista-abt", detection=detection)

import json, sqlite3, laspy
header = laspy.read("points.las").header
x, y, _ = (header.mins + header.maxs) / 2
ring = [[x, y], [x + 500, y], [x + 500, y + 500], [x, y + 500], [x, y]]
shape = {"type": "MultiPolygon", "coordinates": [[ring], [ring]]}
features = [{"type": "Feature", "properties": {"id": 1}, "geometry": shape}] * 2
crs = {"type": "name", "properties": {"name": "EPSG:32635"}}
with open("plan.geojson", "w") as file:
    json.dump({"type": "FeatureCollection", "crs": crs, "features": features}, file)
layer = sqlite3.connect(ts.building_stats("points.las", "plan.geojson", "buildings.gpkg"))
assert layer.execute("SELECT count(*) FROM buildings WHERE sar_points > 0").fetchone() == (2,)
"""


def run(*command, cwd, **environment):
    inherited = {name: value for name, value in os.environ.items() if name not in NOT_INHERITED}
    environment = {name: str(value) for name, value in (inherited | environment).items()}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_tartu_stands(path):
    cloud = laspy.read(path)
    height_m = np.asarray(cloud["height_above_ref"])
    assert len(cloud) >= 20_000
    assert abs(np.median(height_m)) <= 5
    to_degrees = Transformer.from_crs(cloud.header.parse_crs(), 4326, always_xy=True)
    longitude, latitude = to_degrees.transform(np.asarray(cloud.x), np.asarray(cloud.y))
    tower = np.full_like(longitude, 26.7359), np.full_like(latitude, 58.3767)
    near_m = height_m[Geod(ellps="WGS84").inv(longitude, latitude, *tower)[2] <= 40]
    assert np.count_nonzero(near_m > 25) >= 6
    assert 45 <= near_m.max() <= 100


def test_the_zip_holds_the_plugin_and_nothing_else(tmp_path):
    names = ZipFile(build_zip(tmp_path)).namelist()
    top = "LICENSE README.md __init__.py docs metadata.txt processing_provider resources tomosar_plugin"
    assert {tuple(name.split("/")[:2]) for name in names} == {("tomosar", name) for name in top.split()}
    assert not [name for name in names if "/." in name or "__pycache__" in name]


def test_the_zip_meets_the_rules_of_the_plugin_repository(tmp_path):
    path = build_zip(tmp_path)
    assert path.stat().st_size < 25e6
    archive, metadata = ZipFile(path), ConfigParser()
    for entry in archive.infolist():
        assert not entry.external_attr >> 16 & 0o111
        assert entry.filename.endswith((".qm", ".png")) or b"\0" not in archive.read(entry)
    metadata.read_string(archive.read("tomosar/metadata.txt").decode())
    assert {"name", "version", "qgisminimumversion", "description", "about", "author"} <= set(
        metadata["general"]
    )
    assert f"tomosar/{metadata['general']['icon']}" in archive.namelist()


def run_the_zip(product, folder):
    """Install into an empty profile whose plugin folder takes no cache, and run with qgis_process."""
    plugins, work = folder / "profiles" / "default" / "python" / "plugins", folder / "my résults"
    work.mkdir()
    ZipFile(build_zip(folder)).extractall(plugins)
    # Root ignores permissions, so a file stands where each cache folder would go.
    for package in list(plugins.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    environment = {
        "QGIS_CUSTOM_CONFIG_PATH": folder,
        "PYTHONPATH": sysconfig.get_path("purelib"),
        "QT_QPA_PLATFORM": "offscreen",
        "PROJ_DATA": "/usr/share/proj",
        "XDG_CACHE_HOME": folder / "user cache",
    }
    heights = "HEIGHT_MIN=-30 HEIGHT_MAX=120"
    detection = "MAX_SCATTERERS=1 FALSE_ALARM=0.01"
    for line in (
        "plugins enable tomosar",
        f"run tomosar:importstack -- {shlex.quote(f'INPUT={product}')} OUTPUT=stack.tif",
        f"run tomosar:calibrate -- INPUT=stack.tif {heights} OUTPUT=calibrated.tif",
        f"run tomosar:hyperlistaabt -- INPUT=calibrated.tif {heights} {detection} OUTPUT=points.las",
    ):
        run(qgis_program("qgis_process"), *shlex.split(line), cwd=work, **environment)
    return folder


def snapshot(folder):
    """Make a git repository of the working copy as it stands, committed or not."""
    for name in run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Snapshot", cwd=folder)
    return folder


def run_the_library(product, folder):
    """Install into a clean venv from a wheel, and then from a git URL. Run the job after each."""
    repository, python = snapshot(folder / "repository"), folder / "venv" / "bin" / "python"
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run(python, "-m", "pip", "wheel", "--no-deps", repository, cwd=folder)
    for route, source in {"wheel": next(folder.glob("*.whl")), "git": f"git+{repository.as_uri()}"}.items():
        run(python, "-m", "pip", "uninstall", "--yes", "tomosar-plugin", cwd=folder)
        run(python, "-m", "pip", "install", "--no-compile", source, cwd=folder)
        # Numba's cache goes by the sources' times, so equal times spare a second compilation.
        for file in folder.glob("venv/lib/*/site-packages/tomosar_plugin/**/*.py"):
            os.utime(file, (1e9, 1e9))
        (folder / route).mkdir()
        run(python, "-c", LIBRARY_JOB, product, cwd=folder / route, XDG_CACHE_HOME=folder / "user cache")
    return folder


@pytest.fixture(scope="module")
def jobs(data, tmp_path_factory):
    """Both jobs compile from cold on one core each, so they run side by side."""
    product = next((data / "tartu-snap").glob("*.dim"))
    with ThreadPoolExecutor() as pool:
        yield {
            job: pool.submit(job, product, tmp_path_factory.mktemp(job.__name__))
            for job in (run_the_zip, run_the_library)
        }


def test_the_zip_runs_tartu_under_qgis_process(jobs):
    folder = jobs[run_the_zip].result()
    assert_tartu_stands(folder / "my résults" / "points.las")
    assert list((folder / "user cache").rglob("*.nbi"))


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_library_runs_tartu_with_no_qgis(route, jobs):
    assert_tartu_stands(jobs[run_the_library].result() / route / "points.las")


def test_the_wheel_holds_the_library_alone(jobs):
    names = ZipFile(next(jobs[run_the_library].result().glob("*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"tomosar_plugin"}
    assert "tomosar_plugin/py.typed" in names
