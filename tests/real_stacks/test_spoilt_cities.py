"""The demo city under the conditions of real stacks, from calibration to the cloud and the reports."""

import html
import sqlite3
from contextlib import closing
from dataclasses import replace

import laspy
import numpy as np
import pytest
from feedback_log import Log
from scipy.spatial import KDTree

import tomosar_plugin as ts
from tomosar_plugin.io.clouds.las import read_header
from tomosar_plugin.records.conditions import typical_conditions

SEARCH = ts.Search((-15, 120), (-15, 15), (-8, 8))


class Run:
    def __init__(self, folder, conditions=None, blocks=2, images=30, search=SEARCH, **settings):
        self.log, self.folder = Log(), folder
        self.raw = ts.simulate_stack(
            folder / "c.tif", blocks=blocks, image_count=images, conditions=conditions
        )
        self.stack = ts.calibrate(self.raw, search, folder / "ready.tif", feedback=self.log, **settings)
        self.truth = np.genfromtxt(folder / "c_data/truth.csv", delimiter=",", names=True)
        self.invert(self.stack.path, search)

    def invert(self, stack, search=SEARCH, **settings):
        self.result = ts.invert(
            stack, search, self.folder / "p.las", rasters=False, feedback=self.log, **settings
        )
        self.cloud = cloud = laspy.read(self.result.cloud)
        true = np.c_[self.truth["row"] * 1e4, self.truth["column"] * 1e4, self.truth["height_ellipse_m"]]
        off_m, nearest = KDTree(true).query(np.c_[cloud.row * 1e4, cloud.column * 1e4, cloud.z])
        self.real, self.matched = off_m < 4, self.truth[nearest]
        self.errors = np.array(cloud.velocity) - self.matched["velocity_mm_yr"]
        self.found = self.real.sum() / len(self.truth)
        self.warned = " ".join(self.log.warnings)
        return self


@pytest.fixture(scope="module")
def ideal(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("ideal"))


def test_a_good_city_gets_no_warning_and_states_its_zero(ideal):
    assert not ideal.warned
    assert not any(ideal.stack.gains_db)
    assert set(ideal.cloud.network_part) == {1}
    zero = read_header(ideal.result.cloud)[1]["relative_to"]
    assert "most common motion" in zero
    assert ideal.log.infos.count(zero) == 2
    assert zero in html.unescape(ideal.result.report.read_text())


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_step_a_drift_and_a_far_gain_are_levelled(ideal, tmp_path, calibrated):
    gains_db = 2.0 * (np.arange(30) > 20) + np.linspace(-1, 1, 30) + 30 * (np.arange(30) == 4)
    run = Run(tmp_path, ts.Conditions(gains_db=gains_db.tolist()))
    assert run.stack.gains_db == pytest.approx(gains_db - np.median(gains_db), abs=0.25)
    assert f"far off on {run.stack.timing.dates[4]} (+29 dB)" in run.warned
    stack = run.stack if calibrated else run.raw
    assert run.invert(stack).found == pytest.approx(ideal.found, abs=0.005)
    assert run.real.mean() > ideal.real.mean() - 0.005
    assert run.invert(stack, level_gains=False).found < 0.5


def test_the_search_follows_a_fast_bowl_and_so_does_the_inspector(tmp_path):
    run = Run(tmp_path, ts.Conditions(subsidence_mm_yr=60), blocks=3)
    fast = run.real & (run.matched["velocity_mm_yr"] < -25)
    assert fast.sum() > 0.9 * np.sum(run.truth["velocity_mm_yr"] < -25) > 300
    assert np.median(abs(run.errors[fast])) < 0.4
    assert np.percentile(abs(run.errors[fast & (run.matched["scatterers_in_pixel"] == 1)]), 95) < 1.5
    point = np.flatnonzero(fast & (np.array(run.cloud.number_of_returns) == 1))[0]
    pixel = ts.inspect_pixel(run.stack, run.cloud.row[point], run.cloud.column[point], cloud=run.result.cloud)
    assert pixel.scatterers[0]["velocity_mm_yr"] == run.cloud.velocity[point]
    assert pixel.scatterers[0]["velocity_std_mm_yr"] == run.cloud.velocity_std[point]
    assert "Or calibrate the stack" in run.invert(run.raw).warned


@pytest.mark.parametrize(
    ("name", "narrow"),
    [
        ("height", {"height_m": (-10, 25)}),
        ("velocity", {"velocity_mm_yr": (-2, 2)}),
        ("seasonal motion", {"seasonal_mm": (-8, -2)}),
    ],
)
def test_a_narrow_range_is_named(ideal, tmp_path, name, narrow):
    log = Log()
    ts.invert(ideal.raw, replace(SEARCH, **narrow), tmp_path / "p.las", rasters=False, feedback=log)
    (warning,) = (each for each in log.warnings if "too narrow" in each)
    assert warning.startswith(f"The range of {name}")
    assert warning in log.infos[-1]
    assert warning in html.unescape((tmp_path / "p_report.html").read_text())


def test_two_years_without_images_leave_few_velocities_on_a_side_lobe(tmp_path):
    conditions = ts.Conditions(
        repeat_days=22, gap_days=726, gap_after=15, atmosphere_rad=3, phase_offsets=True
    )
    run = Run(tmp_path, conditions, blocks=3, images=29)
    errors = abs(run.errors - np.median(run.errors))[run.real]
    assert run.found > 0.85
    assert np.mean(errors > 2.5) < 0.05
    assert np.mean(errors > 5 * run.cloud.velocity_std[run.real]) < 0.01
    assert "Gaps in the dates leave an ambiguity of 5." in run.warned


def test_a_half_empty_date_costs_no_points_and_is_null_in_the_series(ideal, tmp_path):
    run = Run(tmp_path, ts.Conditions(empty_image=10, empty_share=0.5))
    day = run.stack.timing.dates[10]
    assert run.found == pytest.approx(ideal.found, abs=0.01)
    assert f"{day} (50% empty)" in run.warned
    layer = ts.cloud_to_points(run.result.cloud, tmp_path / "p.gpkg", stack=run.stack)
    with closing(sqlite3.connect(layer)) as table:
        rows = table.execute(f'SELECT DISTINCT "row" FROM points WHERE D{day:%Y%m%d} IS NULL').fetchall()
    assert len(rows) == 40


def test_a_far_shore_is_a_part_of_its_own(tmp_path):
    run = Run(tmp_path, typical_conditions(["river"], 30, 3), blocks=3)
    assert "form 2 parts" in run.warned
    parts = np.array(run.cloud.network_part)
    zeros = [np.median(run.errors[run.real & (parts == part)]) for part in (1, 2)]
    assert abs(zeros[0] - zeros[1]) > 2
    assert np.percentile(abs(run.errors - np.choose(parts - 1, zeros))[run.real], 90) < 1.5
    page = ts.stack_report(run.stack, tmp_path / "r.html").report.read_text()
    assert all(
        words in page for words in ("form 2 parts", "Gains and coverage by date", "parts and velocity")
    )


@pytest.mark.parametrize("images", [range(20, 30), [3]])
def test_a_seam_is_named_with_its_row_and_dates(tmp_path, images):
    run = Run(tmp_path, ts.Conditions(seam_rad=1.5, seam_images=images, seam_row=50, atmosphere_rad=1))
    (warning,) = {each for each in run.log.warnings if "seam" in each}
    assert abs(int(warning.split("along row ")[1].split()[0]) - 50) <= 2
    named = [index for index, day in enumerate(run.stack.timing.dates) if str(day) in warning]
    assert named == list(images)[:6]


def test_errors_grow_away_from_the_reference_point_and_hold(tmp_path):
    point = ts.ReferencePoint(14.2989, 52.1006)
    run = Run(tmp_path, ts.Conditions(atmosphere_rad=5, phase_offsets=True), blocks=3, reference_point=point)
    assert "14.2989, 52.1006" in read_header(run.result.cloud)[1]["relative_to"]
    air_rad = run.stack.network.motion_phase_rad
    assert air_rad[-1, -1] > 2 * air_rad[1, 1]
    assert 0.55 < np.mean(abs(run.errors)[run.real] < run.cloud.velocity_std[run.real]) < 0.95


def test_a_calibration_without_its_network_is_warned_of(ideal, tmp_path):
    log = Log()
    ts.invert(replace(ideal.stack, network=None), SEARCH, tmp_path / "p.las", rasters=False, feedback=log)
    assert "Calibrate the stack again" in log.warnings[0]
