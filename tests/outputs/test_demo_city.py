import json

import numpy as np
import pytest
from feedback_log import Log
from pyproj import Geod

import tomosar_plugin as ts
from tomosar_plugin.io.demo import CityFiles
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.simulation.building import Building

VIEWS = {
    "ascending": {},
    "left-looking, descending, southern": {
        "viewing": ts.Viewing(0.0555, 850_000, 44, 192, "left"),
        "centre": (-70.6, -33.4),
    },
}


def read_truth(stack):
    return np.genfromtxt(CityFiles.beside(stack.path).truth, delimiter=",", names=True)


def stored(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module", params=VIEWS)
def city(request, tmp_path_factory):
    output = tmp_path_factory.mktemp("città nuova") / "city.tif"
    stack = ts.simulate_stack(output, blocks=3, **VIEWS[request.param])
    return stack, read_truth(stack)


def test_exact_ranges_agree_with_the_signal_model(city):
    stack, truth = city
    alone = truth[(truth["scatterers_in_pixel"] == 1) & (truth["height_above_dem_m"] > 25)]
    with StackReader(stack) as reader:
        tile = reader.read(stack.window)
    pixels = (alone["row"] * stack.columns + alone["column"]).astype(int)
    motion = stack.timing.motion_rates(ts.Search((0, 1), (0, 1), (0, 1)))
    terms = [
        tile.kz[pixels] * alone["height_above_dem_m"][:, None],
        np.outer(alone["velocity_mm_yr"], motion[0]),
        np.outer(alone["seasonal_mm"], motion[1]),
    ]

    def share_explained(phase):
        found = abs((tile.samples[pixels] * np.exp(-1j * phase)).mean(axis=1))
        return found / 10 ** (alone["snr_db"] / 20)

    for term in terms:
        clearest = np.argsort(term.std(axis=1))[-50:]
        assert np.median(share_explained(sum(terms))[clearest]) == pytest.approx(1, abs=0.03)
        assert np.median(share_explained(sum(terms) - 2 * term)[clearest]) < 0.9, "the opposite sign"


def test_geocoding_puts_the_truth_back_within_its_pixel(city):
    stack, truth = city
    with StackReader(stack) as reader:
        above_m = truth["height_ellipse_m"] - reader.surface_m(truth["row"], truth["column"])
        found = reader.locate(truth["row"], truth["column"], above_m)
    apart_m = Geod(ellps="WGS84").inv(found.longitude, found.latitude, truth["longitude"], truth["latitude"])[
        2
    ]
    assert apart_m.max() < 1.2


def test_it_has_layover_subsidence_and_footprints_that_match_the_truth(city):
    stack, truth = city
    assert {1, 2, 3} <= set(truth["scatterers_in_pixel"])
    assert truth["velocity_mm_yr"].min() < -7
    assert truth["seasonal_mm"].max() > 2
    roofs = 0
    for feature in json.loads(CityFiles.beside(stack.path).footprints.read_text())["features"]:
        about, ring = feature["properties"], np.array(feature["geometry"]["coordinates"][0])
        own = truth[truth["building"] == about["building"]]
        places = np.column_stack([own["longitude"], own["latitude"]])
        assert ((ring.min(axis=0) - 1e-7 < places) & (places < ring.max(axis=0) + 1e-7)).all()
        roofs += np.isclose(own["height_ellipse_m"], about["ground_ellipsoid_m"] + about["height_m"]).any()
    assert roofs >= 3


def test_a_building_hides_its_back_wall_and_its_shadow():
    building = Building(1, (0.0, 0.0, 0.0), (10.0, 10.0), 0.0, 30.0)
    front, roof, back, shadow, beyond = (-10, 0, 5), (3, 0, 30), (10, 0, 25), (39, 0, 0), (41, 0, 0)
    hidden = building.hides(np.transpose([front, roof, back, shadow, beyond]), np.array([-1.0, 0, 1]))
    assert hidden.tolist() == [False, False, True, True, False]


def test_tiles_join_without_losing_or_repeating_scatterers(tmp_path, monkeypatch):
    whole = read_truth(ts.simulate_stack(tmp_path / "whole.tif", blocks=2, image_count=5))
    monkeypatch.setattr("tomosar_plugin.workflows.stacks.simulate_stack.BLOCK", 32)
    tiled = read_truth(ts.simulate_stack(tmp_path / "tiled.tif", blocks=2, image_count=5))
    assert np.array_equal(np.sort(whole), np.sort(tiled))


def test_a_rerun_repeats_its_seed_and_leaves_no_earlier_image(tmp_path):
    runs = []
    for seed in (1, 2, 1):
        ts.simulate_stack(tmp_path / "city.tif", seed=seed, blocks=1, image_count=5)
        runs.append(stored(tmp_path))
    assert runs[0] == runs[2] != runs[1]


@pytest.mark.parametrize("at", [0, 0.5, 0.99])
def test_a_cancel_keeps_the_earlier_city(tmp_path, at):
    ts.simulate_stack(tmp_path / "city.tif", blocks=1, image_count=5)
    before = stored(tmp_path)
    with pytest.raises(ts.CancelledError):
        ts.simulate_stack(tmp_path / "city.tif", seed=1, blocks=1, image_count=5, feedback=Log(cancel_at=at))
    assert stored(tmp_path) == before


def test_a_folder_of_the_users_own_files_is_not_written_to(tmp_path):
    (tmp_path / "city_data").mkdir()
    (tmp_path / "city_data" / "acquisitions.csv").write_text("precious")
    before = stored(tmp_path)
    with pytest.raises(ts.InputError, match="no simulation made"):
        ts.simulate_stack(tmp_path / "city.tif")
    assert stored(tmp_path) == before


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"seed": -1}, "seed"),
        ({"blocks": 0}, "blocks"),
        ({"image_count": 2}, "number of images"),
        ({"centre": (52, 114)}, "centre"),
    ],
)
def test_unusable_settings_are_refused(tmp_path, setting, words):
    with pytest.raises(ts.InputError, match=words):
        ts.simulate_stack(tmp_path / "city.tif", **setting)
