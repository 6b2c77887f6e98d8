from pathlib import Path

import pytest
from qgis.core import QgsApplication, QgsProcessingException
from tool_runs import run

import tomosar_plugin as ts
from tomosar_plugin.urban.methods import PIXEL_METHODS


def test_the_report_is_written_for_the_results_viewer(city):
    results = run(
        "benchmark",
        INPUT=city["OUTPUT"],
        METHODS=[2],
        TRIALS=100,
        HEIGHT_MIN=0,
        HEIGHT_MAX=50,
        FALSE_ALARM=0.1,
    )
    page = Path(results["OUTPUT"]).read_text("utf-8")
    assert "Heights of 0 to 50 m" in page
    assert f"{results['SEPARATION']:.1f} m or more" in page
    assert "sl1mmer" in page
    assert "bayesian" not in page
    assert results["HEIGHT_ERROR"] < results["SEPARATION"] < results["RESOLUTION"]
    assert results["FALSE_DOUBLES"] == pytest.approx(0.1, abs=0.04)
    tool = QgsApplication.processingRegistry().algorithmById("tomosar:benchmark")
    assert tool.outputDefinition("OUTPUT").type() == "outputHtml"


def test_the_dialog_offers_every_method_and_the_defaults_of_the_library():
    from tomosar.processing_provider.algorithms.benchmark import SETTINGS

    assert set(SETTINGS["methods"].options) == set(PIXEL_METHODS)
    for name, parameter in SETTINGS.items():
        assert parameter.default == ts.benchmark.__kwdefaults__[name]


def test_a_range_too_short_for_a_pair_is_refused(city):
    with pytest.raises(QgsProcessingException, match="Give a range between"):
        run("benchmark", INPUT=city["OUTPUT"], HEIGHT_MIN=0, HEIGHT_MAX=5)
