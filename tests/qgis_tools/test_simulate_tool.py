import json

import numpy as np
import pytest
from tool_runs import run

import tomosar_plugin as ts


@pytest.mark.parametrize(("chosen", "faulty"), [(list(range(8)), True), ([], False), (None, False)])
def test_the_chosen_conditions_reach_the_city(chosen, faulty, tmp_path):
    layer = run("simulatestack", BLOCKS=3, IMAGE_COUNT=6, CONDITIONS=chosen, OUTPUT=tmp_path / "a.tif")[
        "OUTPUT"
    ]
    steps = [step.days for step in np.diff(ts.open_stack(layer).timing.dates)]
    assert (726 in steps) == faulty
    assert (tmp_path / "a_data" / "parcels.csv").exists() == faulty


def test_the_realistic_city_and_its_settings_reach_the_library(tmp_path):
    given = {"REALISTIC": True, "SINGLE_PASS": True, "SLOPE_EAST": -4, "BASELINE_SPAN": 500}
    run("simulatestack", BLOCKS=1, IMAGE_COUNT=6, **given, OUTPUT=tmp_path / "a.tif")
    made = json.loads((tmp_path / "a_data" / "footprints.geojson").read_text())["provenance"]["simulation"]
    names = "realistic", "single_pass", "slope_deg", "baseline_span_m"
    assert [made[name] for name in names] == [True, True, [-4, 0], 500]
