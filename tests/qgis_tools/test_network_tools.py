from pathlib import Path

import laspy
import numpy as np
import pytest
from qgis.core import QgsProcessingException
from recorder import Recorder
from tool_runs import run

HEIGHTS = {"HEIGHT_MIN": -10, "HEIGHT_MAX": 60}


@pytest.fixture(scope="module")
def small_stack(plugin, tmp_path_factory):
    return run(
        "simulatestack", BLOCKS=1, IMAGE_COUNT=8, OUTPUT=str(tmp_path_factory.mktemp("small") / "s.tif")
    )


@pytest.mark.parametrize(
    ("method", "tool", "other"),
    [
        (0, "cvlista", "gammanet"),
        (1, "gammanet", "cvlista"),
        (2, "alista", "gammanet"),
        (3, "cvsmgu", "cvlista"),
    ],
)
def test_a_trained_model_serves_its_own_tool_and_range_only(method, tool, other, small_stack, tmp_path):
    given, feedback = {"INPUT": small_stack["OUTPUT"], **HEIGHTS}, Recorder()
    trained = run("trainnetwork", feedback, **given, NETWORK=method, STEPS=100, OUTPUT="TEMPORARY_OUTPUT")
    assert trained["LOSS_AFTER"] < trained["LOSS_BEFORE"]
    assert Path(trained["LOSS_CURVE"]).is_file()
    assert feedback.percentages[-1] == 100
    given |= {"MODEL": trained["OUTPUT"], "FALSE_ALARM": 0.05, "OUTPUT": str(tmp_path / "points.las")}
    feedback = Recorder()
    results = run(tool, feedback, **given, MAX_SCATTERERS=2)
    assert "Training" not in feedback.log
    assert "VELOCITY" not in results
    heights_m = np.array(laspy.read(results["OUTPUT"]).height_above_ref)
    assert len(heights_m) == results["POINT_COUNT"] > 100
    assert -10 <= heights_m.min() < heights_m.max() <= 60
    with pytest.raises(QgsProcessingException, match="Choose that method"):
        run(other, **given)
    with pytest.raises(QgsProcessingException, match="does not fit"):
        run(tool, **{**given, "HEIGHT_MAX": 200})


def test_train_network_offers_every_network_of_the_library(plugin):
    from tomosar.processing_provider.algorithms.train_network import SETTINGS

    from tomosar_plugin.urban.methods import NETWORKS

    assert list(SETTINGS["method"].options.values()) == list(NETWORKS)
