"""The estimate on arrays: towns whose heights, motion and atmosphere are known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from tomosar_plugin.calibration.estimate import check_space, estimate_screen
from tomosar_plugin.calibration.network import find_arcs
from tomosar_plugin.calibration.ps import Candidates, unit
from tomosar_plugin.calibration.smoothing import Scene
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.phase_screen import screen_correction
from tomosar_plugin.records.window import Window
from tomosar_plugin.signal.steering import Space

SIDE = 200


def x_band(axes):
    rng = np.random.default_rng(1)
    years = np.sort(rng.uniform(0, 2, 25))
    rates = np.array([rng.uniform(-0.17, 0.17, 25), 0.4 * years, 0.4 * np.cos(2 * np.pi * years)])
    return Space(rates[:axes], np.array([[-15.0, 100], [-12, 12], [-5, 5]])[:axes])


def seven_dates():
    kz = [0.013, 0.031, 0.014, 0.0, 0.013, 0.024, -0.0125]
    return Space(np.array([kz]), np.array([[-30.0, 120]]))


@dataclass
class Town:
    space: Space
    scene: Scene
    pixels: np.ndarray
    positions: np.ndarray
    air_rad: np.ndarray
    noise: np.ndarray

    def estimate(self, **settings):
        signal = np.exp(1j * (self.positions @ self.space.rates + self.air_rad))
        kz = np.tile(self.space.rates[0], (len(signal), 1)).astype(np.float32)
        points = Candidates(self.pixels, unit(signal + self.noise), kz)
        arcs = find_arcs(points, self.space, self.scene, Feedback())
        return estimate_screen(points, arcs, self.space, self.scene, Feedback(), **settings)

    def errors(self, calibration):
        """What the screen's error adds to each point's height and motion, and the phase it leaves."""
        correction = screen_correction(calibration.screen, Window(0, 0, SIDE, SIDE))
        index = self.pixels @ [SIDE, 1]
        stable = np.isin(index, calibration.pixels @ [SIDE, 1])
        left = (np.exp(1j * self.air_rad) * correction[index])[stable]
        step = np.zeros((len(left), self.space.axes))
        for _ in range(5):
            rest = left * self.space.steering(step).conj()
            rest_rad = np.angle(rest * rest.sum(axis=1, keepdims=True).conj())
            step += rest_rad @ np.linalg.pinv(self.space.centred_rates)
        return step, rms(rest_rad)

    def only(self, keep):
        names = ("pixels", "positions", "air_rad", "noise")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})


def make_town(space, *, seed=0, pixel_m=5.0, air_rad=1.0, wave_m=2000.0, bad_share=0.3, count=2500):
    """Blocks of walls and flat roofs on about half of the ground, under waves of atmosphere."""
    rng = np.random.default_rng(seed)
    pixels = np.column_stack(np.divmod(rng.choice(SIDE**2, count, replace=False), SIDE))
    block = (pixels // 20) @ [10, 1]
    tops_m = np.where(rng.random(100) < 0.5, rng.uniform(30, 90, 100), 0)
    positions = np.zeros((count, space.axes))
    positions[:, 0] = tops_m[block] * np.where(block % 2, 1, pixels[:, 1] % 20 / 20)
    waves = rng.normal(size=(2, 8, space.images)) * 2 * np.pi / wave_m / np.sqrt(2)
    phases = np.tensordot(pixels * pixel_m, waves, 1) + rng.uniform(0, 7, (8, space.images))
    air = air_rad * np.cos(phases).sum(axis=1) / 2 + rng.uniform(-np.pi, np.pi, space.images)
    noise = rng.normal(size=(count, space.images, 2)) @ [1, 1j]
    noise *= np.where(rng.random((count, 1)) < bad_share, 100, 0.25)
    return Town(space, Scene((SIDE, SIDE), (pixel_m, pixel_m)), pixels, positions, air, noise)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("seed", range(3))
def test_screens_are_found_and_buildings_keep_their_height(seed):
    town = make_town(x_band(1), seed=seed)
    calibration = town.estimate()
    errors, left_rad = town.errors(calibration)
    assert calibration.coherence_before < 0.6 < 0.95 < calibration.coherence_after
    assert left_rad < 0.15
    assert rms(errors) < 0.6  # The atmosphere alone puts 2 m into the heights.


@pytest.mark.parametrize("seed", range(3))
def test_seven_dates_and_height_alone_suffice(seed):
    town = make_town(seven_dates(), seed=seed, pixel_m=15, air_rad=0.5, wave_m=6000)
    errors, left_rad = town.errors(town.estimate())
    assert left_rad < 0.15
    assert rms(errors) < 7  # One point's own noise, and a twentieth of the resolution.


@pytest.mark.parametrize("seed", range(3))
def test_the_ground_is_not_taken_for_roofs_where_the_air_shifts_it_by_as_much(seed):
    town = make_town(seven_dates(), seed=seed, pixel_m=15, air_rad=1.5, wave_m=6000)
    followed, drifting = (town.errors(town.estimate(follow_ground=follow))[0] for follow in (True, False))
    assert rms(followed) < rms(drifting) / 3


def test_subsidence_and_seasonal_motion_stay_in_the_data():
    town = make_town(x_band(3), air_rad=0.2, count=1200)
    town.positions[:, 1] = -9 * np.exp(-np.sum((town.pixels - 70) ** 2, axis=1) / (2 * 25**2))
    town.positions[:, 2] = town.positions[:, 0] / 30
    errors, left_rad = town.errors(town.estimate())
    assert left_rad < 0.12
    assert rms(errors[:, 1]) < 0.4
    assert rms(errors[:, 2]) < 0.3


def test_a_stack_with_no_atmosphere_gets_a_wide_screen_and_no_harm():
    town = make_town(x_band(1), air_rad=0)
    calibration = town.estimate()
    errors, left_rad = town.errors(calibration)
    assert calibration.smoothing_m > 500
    assert left_rad < 0.02
    assert rms(errors) < 0.1


def test_each_island_is_tied_to_its_own_ground():
    town = make_town(x_band(1), pixel_m=20, wave_m=6000, count=5000)
    town = town.only(np.abs(town.pixels[:, 1] - 100) > 40)
    calibration = town.estimate()
    errors, left_rad = town.errors(calibration)
    assert calibration.islands == 2
    assert left_rad < 0.15
    assert rms(errors) < 0.6


def test_relief_is_kept_when_there_is_no_dem():
    town = make_town(x_band(1), air_rad=0)
    town.positions[:, 0] += town.pixels[:, 0] / 20
    assert town.errors(town.estimate(follow_ground=False))[0].std() < 0.1


def test_a_ruined_first_date_stands_out_and_spoils_no_other():
    town = make_town(x_band(1))
    town.noise[:, 0] *= 100
    residual_rad = town.estimate().residual_rad
    assert residual_rad[0] > 1.3
    assert residual_rad[1:].max() < 0.4


@pytest.mark.parametrize("space", [x_band(2), seven_dates()])
@pytest.mark.parametrize("count", [0, 5, 10_000])
def test_noise_alone_is_refused(space, count):
    with pytest.raises(InputError, match="too few persistent scatterers"):
        make_town(space, bad_share=1, count=count).estimate()


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (Space(x_band(2).rates[:, :5], x_band(2).bounds), "at least 6 images"),
        (Space(x_band(3).rates, 100 * x_band(3).bounds), "Narrow them"),
    ],
)
def test_a_search_that_cannot_work_is_refused(space, cause):
    with pytest.raises(InputError, match=cause):
        check_space(space, ["height_m", "velocity_mm_yr", "seasonal_mm"][: space.axes])


def test_a_bowl_that_speeds_up_stays_in_the_data():
    town = make_town(x_band(2), air_rad=0.3)
    years, bowl = town.space.rates[1] / 0.4, np.exp(-np.sum((town.pixels - 70) ** 2, axis=1) / (2 * 25**2))
    air_rad, motion_rad = town.air_rad, 0.4 * np.outer(bowl, -12 * np.maximum(years - 1, 0))
    town.air_rad = air_rad + motion_rad
    calibration = town.estimate()
    correction = screen_correction(calibration.screen, Window(0, 0, SIDE, SIDE))[town.pixels @ [SIDE, 1]]
    taken = (np.exp(1j * air_rad) * correction)[bowl > 0.7]
    bend_rad = motion_rad[bowl > 0.7].mean(axis=0)
    bend_rad -= np.polyval(np.polyfit(years, bend_rad, 1), years)
    assert (
        np.angle(taken * taken.mean(axis=1, keepdims=True).conj()).std(axis=1).mean() < 0.35 * bend_rad.std()
    )
