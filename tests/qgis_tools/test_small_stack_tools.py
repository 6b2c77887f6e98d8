import laspy
import numpy as np
from tool_runs import run


def test_both_tools_write_points_that_their_neighbours_support(plugin, tmp_path):
    stack = run("simulatestack", BLOCKS=1, OUTPUT=tmp_path / "city.tif")["OUTPUT"]
    footprints = str(tmp_path / "city_data" / "footprints.geojson")
    for tool, values in (("msl1mmer", {"FOOTPRINTS": footprints}), ("nonlocalcs", {})):
        result = run(tool, INPUT=stack, MOTION=1, LOAD_RESULTS=False, OUTPUT=tmp_path / "p.las", **values)
        assert np.max(laspy.read(result["OUTPUT"]).looks) > 4
