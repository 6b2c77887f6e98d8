from pathlib import Path

from qgis.core import QgsApplication
from tool_runs import run


def test_the_report_is_written_for_the_results_viewer(city):
    results = run("stackreport", INPUT=city["OUTPUT"])
    page = Path(results["OUTPUT"]).read_text("utf-8")
    assert f"<td>{results['RESOLUTION']:.1f} m</td><td>{results['AMBIGUITY']:.0f} m</td>" in page
    assert "Velocity can be estimated" in page
    tool = QgsApplication.processingRegistry().algorithmById("tomosar:stackreport")
    assert tool.outputDefinition("OUTPUT").type() == "outputHtml"
