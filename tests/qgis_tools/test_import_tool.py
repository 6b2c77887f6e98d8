from datetime import date

import numpy as np
import pytest
from geocoded_files import DATES, Opera
from qgis.core import QgsProcessingException
from tool_runs import run

import tomosar_plugin as ts
from tomosar_plugin.records.stack_sources import DemTerrain, LevelTerrain


def imported(folder, **parameters):
    return ts.open_stack(run("importstack", **parameters, OUTPUT=folder / "a.tif")["OUTPUT"])


def test_a_folder_is_imported_with_every_override(data, tmp_path):
    days = [path.stem for path in sorted(data.glob("city-gamma/rslc/*.rslc"))]
    (tmp_path / "weather.csv").write_text(
        "date,temperature_c\n" + "".join(f"{day},{day[6:]}\n" for day in days)
    )
    stack = imported(
        tmp_path,
        FOLDER=data / "city-gamma",
        DEM=data / "city-gamma/dem.tif",
        DEM_DATUM=1,
        CONJUGATE=True,
        REFERENCE_DATE="2019-07-15",
        TEMPERATURES=tmp_path / "weather.csv",
    )
    assert isinstance(stack.terrain, DemTerrain)
    assert (stack.terrain.datum, stack.conjugated) == ("ellipsoid", True)
    assert stack.timing.dates[stack.reference_index] == date(2019, 7, 15)
    assert stack.timing.temperatures_c == tuple(day.day for day in stack.timing.dates)


@pytest.mark.parametrize("name", ["export", "export/rslc/20160509.rslc"])
def test_the_input_is_a_folder_or_a_file(data, tmp_path, name):
    extent = "26.735,26.737,58.376,58.377 [EPSG:4326]"
    stack = imported(tmp_path, INPUT=data / "tartu-snap" / name, TERRAIN_HEIGHT=0, EXTENT=extent)
    assert (stack.image_count, stack.terrain) == (7, LevelTerrain(0))
    assert stack.window.rows < stack.rows / 4


def test_one_source_is_needed(tmp_path):
    for sources in ({}, {"INPUT": tmp_path, "FOLDER": tmp_path}):
        with pytest.raises(QgsProcessingException, match="either a stack file, a stack folder"):
            imported(tmp_path, **sources)


def test_the_area_chooses_one_of_a_folders_opera_bursts(data, tmp_path):
    opera, image = Opera(data), np.ones((8, 12), np.complex64)
    for swath, left in [("IW1", 207_500), ("IW2", 207_000)]:
        x, y = left + 2.5 + 5 * np.arange(12), 2_148_495.0 - 10 * np.arange(8)
        for index, day in enumerate(DATES):
            opera.write(tmp_path, day, image, x, y, [40 * index, 0, 0], burst=f"T087-185683-{swath}")
    extent = "207010,207040,2148440,2148480 [EPSG:32605]"
    stack = imported(tmp_path, FOLDER=tmp_path, TERRAIN_HEIGHT=0, EXTENT=extent)
    assert ["IW2" in each.band.path.name for each in stack.images] == [True] * len(DATES)
