from gamma_files import write_gamma
from recorder import Recorder
from test_raw_files_to_cloud import Town
from tool_runs import run


def listed(log):
    """Return the lines that follow the one heading."""
    (heading,) = [index for index, line in enumerate(log.lines) if "This run gave" in line]
    return [line for line in log.lines[heading + 1 :] if not line.startswith("Results:")]


def numbered(log):
    return [f"{number}. {text}" for number, text in enumerate(dict.fromkeys(log.warnings), 1)]


def test_a_tool_ends_with_its_warnings_once(tmp_path):
    log = Recorder()
    run("importstack", log, FOLDER=write_gamma(tmp_path, Town()))
    assert sum("There is no DEM" in text for text in log.warnings) == 1
    assert listed(log) == numbered(log)


def test_a_model_ends_with_the_warnings_of_all_its_steps(tmp_path):
    log, folder = Recorder(), write_gamma(tmp_path, Town(slope=0))
    run("citymodel", log, FOLDER=folder, HEIGHT_MIN=-15, HEIGHT_MAX=90, MOTION=1, MAX_SCATTERERS=1)
    assert "There is no DEM" in log.warnings[0]
    assert listed(log) == numbered(log)
