import threading
import time
from pathlib import Path

import laspy
import pytest
from qgis.core import QgsApplication, QgsProcessingAlgRunnerTask, QgsProcessingContext
from qgis.PyQt.QtCore import Qt
from recorder import Recorder
from tool_runs import wait_until

from tomosar_plugin import CancelledError


def run_as_task(tool, parameters, feedback, meanwhile=lambda: None):
    context, ends = QgsProcessingContext(), []
    algorithm = QgsApplication.processingRegistry().algorithmById(tool)
    task = QgsProcessingAlgRunnerTask(algorithm, parameters, context, feedback)
    task.executed.connect(lambda succeeded, results: ends.append((succeeded, results)))
    QgsApplication.taskManager().addTask(task)
    wait_until(lambda: ends, meanwhile)
    return ends[0]


def wait_for_abandoned_work():
    for thread in threading.enumerate():
        if thread.name == "tomosar":
            thread.join(120)


def test_two_tasks_in_a_row_report_progress_and_agree(city, tmp_path):
    clouds = []
    for name in ("first.las", "second.laz"):
        feedback = Recorder()
        parameters = {"INPUT": city["OUTPUT"], "OUTPUT": str(tmp_path / name), "THREADS": 1}
        succeeded, results = run_as_task("tomosar:hyperlistaabt", parameters, feedback)
        assert succeeded, feedback.warnings
        assert feedback.percentages == sorted(feedback.percentages)
        assert feedback.percentages[-1] == 100
        assert any(text.endswith("left") for text in feedback.texts)
        clouds.append(laspy.read(results["OUTPUT"]))
    assert len(clouds[0]) > 1000
    assert clouds[0].points == clouds[1].points


def test_a_refused_task_says_why_and_leaves_qgis_fit_for_the_next(city, tmp_path):
    parameters = {"INPUT": city["OUTPUT"], "OUTPUT": str(tmp_path / "points.las"), "CRS": "EPSG:4326"}
    for _ in range(3):
        feedback = Recorder()
        assert not run_as_task("tomosar:hyperlistaabt", parameters, feedback)[0]
        assert "projected" in feedback.warnings[0]
        assert "Traceback" not in feedback.warnings[0]


def test_cancelling_mid_run_is_prompt_and_keeps_the_earlier_output(city, tmp_path):
    output, feedback, cancelled_at = tmp_path / "points.las", Recorder(), []
    output.write_text("earlier")

    def cancel_once_tiles_run():
        if feedback.texts and not cancelled_at:
            cancelled_at.append(time.monotonic())
            feedback.cancel()

    parameters = {"INPUT": city["OUTPUT"], "OUTPUT": str(output), "THREADS": 1}
    succeeded, _ = run_as_task("tomosar:sl1mmer", parameters, feedback, cancel_once_tiles_run)
    assert not succeeded
    assert time.monotonic() - cancelled_at[0] < 1
    wait_for_abandoned_work()
    assert list(tmp_path.iterdir()) == [output]
    assert output.read_text() == "earlier"


def test_cancelling_while_numba_compiles_is_prompt(city, tmp_path, in_new_qgis):
    output = tmp_path / "points.las"
    said = in_new_qgis(
        f"""
import threading, time, processing
from numba.core import event
from qgis.core import QgsProcessingException, QgsProcessingFeedback
plugin, feedback, cancelled_at = start_plugin(), QgsProcessingFeedback(), []

class CancelOnCompile(event.Listener):
    def on_start(self, _):
        if threading.current_thread() is not threading.main_thread() and not cancelled_at:
            cancelled_at.append(time.monotonic())
            feedback.cancel()
    def on_end(self, _):
        pass

event.register("numba:compile", CancelOnCompile())
parameters = dict(INPUT={city["OUTPUT"]!r}, OUTPUT={str(output)!r})
try:
    processing.run("tomosar:sl1mmer", parameters, feedback=feedback)
except QgsProcessingException as error:
    print(time.monotonic() - cancelled_at[0], error)
""",
        NUMBA_CACHE_DIR=str(tmp_path / "cold"),
    )
    seconds, message = said.split(maxsplit=1)
    assert float(seconds) < 1
    assert message.startswith("Cancelled")
    assert not Path(output).exists()


def test_abandoned_work_is_told_to_stop_and_no_longer_reaches_qgis():
    from tomosar.processing_provider.worker import run_on_thread

    feedback, release, saw_cancel = Recorder(), threading.Event(), []

    def stuck(library_feedback):
        library_feedback.info("before")
        feedback.cancel()
        release.wait(60)
        library_feedback.info("after")
        library_feedback.progress(0.9, 5)
        saw_cancel.append(library_feedback.cancelled())

    with pytest.raises(CancelledError):
        run_on_thread(stuck, feedback)
    release.set()
    wait_for_abandoned_work()
    assert saw_cancel == [True]
    assert (feedback.lines, feedback.texts, feedback.progress()) == (["before"], [], 0)


@pytest.mark.parametrize(("seconds", "words"), [(0.2, "1 s"), (89, "89 s"), (600, "10 min"), (9000, "2.5 h")])
def test_time_left_is_in_a_fitting_unit(seconds, words):
    from tomosar.processing_provider.worker import describe_time_left

    assert describe_time_left(seconds) == f"About {words} left"


def test_a_model_runs_as_a_task_and_can_be_cancelled(forest, tmp_path):
    parameters, feedback = {"STACK": forest, "profiles:CUBE": str(tmp_path / "cube.tif")}, Recorder()
    feedback.progressChanged.connect(feedback.cancel, Qt.ConnectionType.DirectConnection)
    run_as_task("tomosar:forestmodel", parameters, feedback)
    wait_for_abandoned_work()
    assert not list(tmp_path.iterdir())
    feedback = Recorder()
    succeeded, results = run_as_task("tomosar:forestmodel", parameters, feedback)
    assert succeeded, feedback.warnings
    assert Path(results["profiles:CUBE"]).is_file()
    assert max(feedback.percentages) == 100
