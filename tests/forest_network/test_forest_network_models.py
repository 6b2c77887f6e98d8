from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from feedback_log import Log

import tomosar_plugin as ts
from tomosar_plugin.io.model_file import read_model, write_model

KZ = np.array([0, 0.13, 0.27, 0.37, 0.52])
HEIGHTS_M = np.linspace(-10, 30, 81)
VERSION_1 = Path(__file__).with_name("forest_net_version_1.npz")


def run(kz=KZ, heights_m=HEIGHTS_M, **options):
    """Return the profile of a thin layer at 2 m."""
    lags = kz[:, None] - kz
    return ts.profiles(np.exp(2j * lags - lags**2 / 2)[None], kz, heights_m, "forest-net", **options)[0]


def test_a_version_1_file_still_finds_a_layer():
    assert HEIGHTS_M[run(model=VERSION_1).argmax()] == pytest.approx(2, abs=0.6)
    np.testing.assert_allclose(run(KZ + 1, model=VERSION_1), run(model=VERSION_1), atol=1e-4)


def test_training_is_seeded_and_cached(tmp_path, monkeypatch):
    first, second = Log(), Log()
    profile = run(steps=20, feedback=first)
    np.testing.assert_array_equal(run(steps=20, feedback=second), profile)
    assert ["Training" in " ".join(log.infos) for log in (first, second)] == [True, False]
    monkeypatch.setenv("TOMOSAR_CACHE_DIR", str(tmp_path))
    np.testing.assert_array_equal(run(steps=20), profile)
    assert not np.array_equal(run(steps=20, seed=1), profile)


def test_a_trained_file_records_its_edited_preset(tmp_path):
    options, more = {"preset": "tropical", "canopy_m": (20, None)}, {"steps": 20, "seed": 2, "looks": 60}
    result = ts.train_forest_network(KZ, tmp_path / "m.npz", height_m=(-10, 30), options=options, **more)
    assert "latent_size" not in read_model(result.model).training
    assert result.loss_after < result.loss_before
    assert result.loss_curve.is_file()
    ranges = read_model(result.model).training["ranges"]
    assert (ranges["ground_m"], ranges["canopy_m"]) == ([-10, 10], [20, 30])
    np.testing.assert_array_equal(run(model=result.model), run(options=options, **more))


@pytest.mark.parametrize(("looks", "warned"), [(25, True), (50, False), (200, False), (400, True)])
def test_a_model_for_other_looks_is_warned_of(looks, warned):
    log = Log()
    run(model=VERSION_1, looks=looks, feedback=log)
    assert ("trained for 100 looks" in str(log.warnings)) == warned


def test_a_cancelled_training_leaves_nothing(tmp_path):
    with pytest.raises(ts.CancelledError):
        ts.train_forest_network(KZ, tmp_path / "m.npz", steps=50, feedback=Log(cancel_at=0.5))
    assert not list(tmp_path.iterdir())


def test_no_data_and_a_dead_image_spoil_no_other_pixel():
    covariance = np.array([np.zeros((5, 5)), np.diag([1.0, 1, 0, 1, 1]), np.ones((5, 5))])
    power = ts.profiles(covariance, KZ, HEIGHTS_M, "forest-net", model=VERSION_1)
    assert np.isnan(power[0]).all()
    assert (power[1:] >= 0).all()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"model": VERSION_1, "kz": KZ[:4]}, "for 5 images"),
        ({"model": VERSION_1, "kz": KZ * 0.9}, "other baselines"),
        ({"model": VERSION_1, "kz": -KZ}, "other baselines"),
        ({"model": VERSION_1, "heights_m": HEIGHTS_M + 5}, "heights of -10 to 30 m"),
        ({"model": VERSION_1, "preset": "boreal"}, "too late to set preset"),
        ({"model": VERSION_1.parents[1] / "networks" / "cv_lista_version_1.npz"}, "not forest-net"),
        ({"preset": "alpine"}, "boreal, tropical"),
        ({"variant": "paper"}, "correlation or encoder-decoder"),
        ({"latent_size": 4}, "Only the variant"),
        ({"loading": 1}, "no option 'loading'"),
        ({"steps": 20, "options": {"steps": 30}}, "both as a keyword and in the options"),
        ({"options": "steps"}, "Give a dictionary"),
        ({"looks": "many"}, "number of looks"),
        ({"steps": 0}, "whole number"),
        ({"canopy_m": (20, 10)}, "lower one first"),
        ({"canopy_m": 20}, "two numbers"),
        ({"ground_share": (0, 2)}, "from 0 to 1"),
        ({"canopy_m": (40, 50)}, "outside the heights"),
        ({"heights_m": [3.0]}, "one height"),
    ],
)
def test_what_does_not_fit_is_refused(given, words):
    with pytest.raises(ts.InputError, match=words):
        run(**given)


@pytest.mark.parametrize("part", ["weights", "geometry", "training"])
def test_a_model_that_lacks_a_part_is_refused(part, tmp_path):
    write_model(tmp_path / "m.npz", replace(read_model(VERSION_1), **{part: {}}))
    with pytest.raises(ts.InputError, match="damaged"):
        run(model=tmp_path / "m.npz")
