import os
import subprocess
import sys

import pytest
from tool_runs import run

from scripts.build_zip import ROOT
from scripts.headless import start_plugin, start_qgis

_KEEP_ALIVE = []


@pytest.fixture(scope="session", autouse=True)
def plugin(tmp_path_factory):
    _KEEP_ALIVE.append(start_qgis(tmp_path_factory.mktemp("profiles")))
    return start_plugin()


@pytest.fixture
def project():
    from qgis.core import QgsProject

    yield QgsProject.instance()
    QgsProject.instance().clear()


@pytest.fixture(scope="session")
def city(plugin, tmp_path_factory):
    """The results of simulating the demo city."""
    return run("simulatestack", BLOCKS=4, OUTPUT=tmp_path_factory.mktemp("city") / "city.tif")


@pytest.fixture(scope="session")
def cloud(city, tmp_path_factory):
    """The file of the demo city's cloud."""
    output = tmp_path_factory.mktemp("cloud") / "points.las"
    return run("hyperlistaabt", INPUT=city["OUTPUT"], LOAD_RESULTS=False, OUTPUT=output)["OUTPUT"]


@pytest.fixture(scope="session")
def forest(plugin, tmp_path_factory):
    """The file of the demo forest's stack layer."""
    output = tmp_path_factory.mktemp("forest") / "forest.tif"
    return run("simulatestack", SCENE=1, BLOCKS=1, OUTPUT=output)["OUTPUT"]


@pytest.fixture
def in_new_qgis(tmp_path):
    """Run some lines in a new process in which QGIS, but not the plugin, has started. Return its output."""

    def run(lines, **environment):
        profiles = str(tmp_path / "profiles")
        start = f"from scripts.headless import *\napplication = start_qgis(Path({profiles!r}))\n"
        done = subprocess.run(
            [sys.executable, "-u", "-c", f"{start}{lines}\nos._exit(0)"],
            cwd=ROOT,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
