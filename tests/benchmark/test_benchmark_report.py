"""The answer to "what can my stack resolve?", on a real Sentinel-1 stack."""

import re
import sys
from base64 import b64decode
from dataclasses import replace
from html import unescape
from io import BytesIO

import numpy as np
import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

import tomosar_plugin as ts
from benchmarks import detection
from benchmarks.geometries import SIX
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.simulation.doubles import DISTANCES, TYPICAL, Benchmark, PairScore
from tomosar_plugin.workflows.inversion.benchmark import contenders_for, measure

NAME = "<b>Tõrva & $x^$"
QUICK = {"methods": ["sl1mmer"], "trials": 200}


@pytest.fixture(scope="module")
def stack(data, tmp_path_factory):
    opened = ts.open_stack(next((data / "tartu-snap").glob("*.dim")))
    return replace(opened, path=tmp_path_factory.mktemp("stack") / f"{NAME}.tif")


@pytest.fixture(scope="module")
def run(stack, tmp_path_factory):
    log = Log()
    return ts.benchmark(stack, tmp_path_factory.mktemp("report") / "a.html", feedback=log, **QUICK), log


def test_the_figures_follow_from_the_stacks_baselines(stack, run):
    result, log = run
    with StackReader(stack) as reader:
        kz = reader.kz_samples().mean(axis=0)
    assert result.resolution_m == pytest.approx(2 * np.pi / np.ptp(kz), rel=0.01)
    assert result.height_error_m == pytest.approx(1 / (kz.std() * np.sqrt(2 * len(kz) * 10**0.6)), rel=0.1)
    assert 0.6 < result.separation_m / result.resolution_m < 1.1
    assert 0.025 < result.false_doubles < 0.075
    assert log.fractions == sorted(log.fractions)
    assert log.fractions[-1] == 1


def test_the_page_stands_alone_gives_the_answer_and_keeps_the_name_as_text(run):
    result, log = run
    page = result.report.read_text("utf-8")
    pictures = re.findall('src="data:image/png;base64,([^"]*)"', page)
    assert len(pictures) == page.count("src=") == 4
    assert all(imread(BytesIO(b64decode(picture))).std() > 0.05 for picture in pictures)
    assert not re.search("href|<script|<b>", page)
    assert f"What can {NAME}.tif resolve?" in unescape(page)
    said = re.search(r"hardest case, they are told apart 9 times in 10 .* by ([\d.]+) m", log.infos[-2])
    assert float(said[1]) == pytest.approx(result.separation_m, abs=0.5)
    assert log.infos[-2] in unescape(page)
    assert "sl1mmer, own candidates only" in page


@pytest.mark.parametrize("cancel_at", [0.1, 0.6])
def test_cancelling_keeps_an_earlier_report(stack, run, tmp_path, cancel_at):
    (tmp_path / "a.html").write_text("earlier")
    with pytest.raises(ts.CancelledError):
        ts.benchmark(stack, tmp_path / "a.html", feedback=Log(cancel_at), **QUICK)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"methods": []}, "at least one"),
        ({"methods": "bayesian"}, "Give a list"),
        ({"methods": ["capon"]}, "no urban method"),
        ({"trials": 5}, "trials is 5"),
        ({"false_alarm": 0.9}, "false-alarm rate"),
        ({"height_m": (0, 10)}, "Give a range between"),
        ({"height_m": (0, 1e6)}, "Give a range between"),
        ({"height_m": (10, 0)}, "empty"),
        ({"output": "a.tif"}, "must end in .html"),
    ],
)
def test_bad_settings_are_refused_before_work_starts(stack, tmp_path, monkeypatch, settings, cause):
    monkeypatch.chdir(tmp_path)
    log = Log()
    with pytest.raises(ts.InputError, match=cause):
        ts.benchmark(stack, **{"output": "a.html", **settings}, feedback=log)
    assert log.fractions == [0]
    assert not list(tmp_path.iterdir())


def test_three_images_are_too_few(stack, tmp_path):
    others = [index for index in range(stack.image_count) if index != stack.reference_index]
    with pytest.raises(ts.InputError, match="at least 4 images"):
        ts.benchmark(stack.keep([stack.reference_index, *others[:2]]), tmp_path / "a.html")


def test_a_missing_matplotlib_is_named(stack, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ts.TomoSARError, match="pip install matplotlib"):
        ts.benchmark(stack, tmp_path / "a.html")


@given(st.lists(st.floats(0, 1), min_size=len(DISTANCES), max_size=len(DISTANCES)))
def test_no_distance_beyond_the_resolved_one_falls_short(shares):
    curve = tuple(PairScore(share, None, None, None) for share in shares)
    result = Benchmark(SIX, ("a",), DISTANCES, 100, {("a", TYPICAL): curve}, {})
    resolved_m = result.resolved_m("a", TYPICAL)
    assert (resolved_m is None) == (shares[-1] < 0.9)
    if resolved_m is not None:
        assert all(np.array(shares)[result.distances_m > resolved_m + 1e-9] >= 0.9)
        assert min(shares) >= 0.9 or np.interp(resolved_m, result.distances_m, shares) == pytest.approx(0.9)


def test_threads_and_other_cases_change_no_figure():
    contenders = contenders_for(["sl1mmer"], 0.05, alone=False)
    one = measure(SIX, contenders, 200, pairs=[TYPICAL], distances=[0.7], threads=1)
    two = measure(SIX, contenders, 200, pairs=[TYPICAL], distances=[0.6, 0.7], threads=2)
    for each in contenders:
        np.testing.assert_equal(one.pairs[each, TYPICAL][0], two.pairs[each, TYPICAL][1])


def test_the_script_prints_each_way_with_its_false_doubles(capsys):
    detection.main(["--geometries", "six", "--methods", "sl1mmer", "--trials", "100"])
    printed = capsys.readouterr().out
    assert "| Max. likelihood | Other methods | `sl1mmer` alone |" in printed
    assert re.search(r"\| 10 dB at 0.7 (\| (0.9\d|1.00) ){3}\|", printed)
    assert re.search(r"\*False doubles, 6 dB\* (\| 0.0\d\d ){3}\|", printed)
