from pathlib import Path

import pytest
from qgis.core import QgsProcessingException
from recorder import Recorder
from tool_runs import run

from tomosar_plugin.io.model_file import read_model


def test_a_trained_model_serves_its_own_heights_only(forest, tmp_path):
    edits = {"FOREST_TYPE": 2, "CANOPY_MAX": 28, "NETWORK": 1, "STEPS": 50}
    trained = run("trainforestnetwork", INPUT=forest, **edits, OUTPUT="TEMPORARY_OUTPUT")
    assert trained["LOSS_AFTER"] < trained["LOSS_BEFORE"]
    training = read_model(trained["OUTPUT"]).training
    assert (training["variant"], training["ranges"]["canopy_m"]) == ("encoder-decoder", [10, 28])
    given, feedback = (
        {"INPUT": forest, "MODEL": trained["OUTPUT"], "OUTPUT": str(tmp_path / "c.tif")},
        Recorder(),
    )
    assert Path(run("forestnet", feedback, **given)["FOREST_HEIGHT"]).is_file()
    assert "Training" not in feedback.log
    with pytest.raises(QgsProcessingException, match="does not fit"):
        run("forestnet", **given, HEIGHT_MAX=90)


def test_without_a_model_one_is_trained(forest, tmp_path):
    feedback = Recorder()
    assert Path(
        run("forestnet", feedback, INPUT=forest, STEPS=50, OUTPUT=str(tmp_path / "c.tif"))["OUTPUT"]
    ).is_file()
    assert "Training forest-net (correlation)" in feedback.log
