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
