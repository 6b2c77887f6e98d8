import os
import runpy
from pathlib import Path

import pytest
from hypothesis import settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """One cache for the run, which its parallel workers share."""
    base = tmp_path_factory.getbasetemp()
    os.environ["TOMOSAR_CACHE_DIR"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    )


@pytest.fixture(scope="session")
def data():
    """The folder of outside test data, which is read in place."""
    if not (SHARED / "data").is_dir():
        reason = f"the outside test data are not in {SHARED}"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED / "data"


@pytest.fixture
def score_cloud(data, monkeypatch):
    """The outside data's own scorer, which takes a cloud and a table of the truth."""
    from pyproj import CRS  # Here, so that it does not load ahead of QGIS in the tests of the tools.

    if not hasattr(CRS, "to_2d"):  # Before pyproj 3.6. The scorer transforms only x and y with it.
        monkeypatch.setattr(CRS, "to_2d", lambda crs: crs, raising=False)
    return runpy.run_path(str(data.parent / "score_cloud.py"))["score"]
