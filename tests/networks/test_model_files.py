"""Training through the library, and the model files that it writes."""

import json

import numpy as np
import pytest
from feedback_log import Log
from network_cases import KNOWN_NOISE, KZ, every_network, version_1

import tomosar_plugin as ts
from tomosar_plugin.io.model_file import read_model
from tomosar_plugin.urban.networks.cv_lista import CvLista

SHORT = ts.Search((0, 22))
MOVING = ts.Search((0, 22), (-5, 5))


def invert(model, kz=KZ, search=SHORT, method="cv-lista", **more):
    samples = [30 * np.exp(1j * kz * 4) + 20 * np.exp(1j * kz * 17)]
    return ts.invert_pixels(samples, kz, search, method, KNOWN_NOISE, model=model, **more)


def quickly(output, **more):
    return ts.train_network(**{"stack": KZ, "search": SHORT, "output": output, "steps": 30, **more})


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOSAR_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@every_network
def test_a_version_1_file_still_finds_a_pair_and_nothing_is_trained(network):
    log = Log()
    found = invert(version_1(network), method=network.name, extra_starts=False, feedback=log)
    np.testing.assert_allclose(found.height_m, [[17, 4]], atol=0.01)
    assert not [line for line in log.infos if "Training" in line]


def test_training_is_seeded_and_cached_and_a_broken_cache_is_replaced(cache, tmp_path):
    def run(**more):
        log = Log()
        result = quickly(tmp_path / "model.npz", feedback=log, **more)
        assert log.fractions == sorted(log.fractions)
        assert result.loss_after < result.loss_before
        assert result.loss_curve.read_bytes().startswith(b"\x89PNG")
        return read_model(result.model).digest, "Training" in log.infos[0]

    digest, trained = run()
    assert trained
    assert run() == (digest, False)
    next(cache.iterdir()).write_bytes(b"PK")
    assert run() == (digest, True)
    assert run(seed=1)[0] != digest


def test_a_cache_that_cannot_be_written_costs_only_a_warning(cache, tmp_path):
    cache.write_text("a file")
    log = Log()
    assert quickly(tmp_path / "model.npz", feedback=log).model.exists()
    assert "TOMOSAR_CACHE_DIR" in log.warnings[0]


def test_cancelling_stops_at_once_and_keeps_the_earlier_model(cache, tmp_path):
    output, log = tmp_path / "model.npz", Log(cancel_at=1e-4)
    output.write_text("earlier")
    with pytest.raises(ts.CancelledError):
        quickly(output, steps=100_000, feedback=log)
    assert len(log.fractions) < 20
    assert list(tmp_path.iterdir()) == [output]
    assert output.read_text() == "earlier"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"method": "sl1mmer"}, "Only these do: cv-lista, gamma-net, alista, cv-smgu"),
        ({"search": MOVING}, "height only.*velocity"),
        ({"search": ts.Search((0, 5000))}, "at most 128"),
        ({"layers": 0}, "number of layers is 0"),
        ({"steps": 2.5}, "number of steps is 2.5"),
        ({"seed": -1}, "seed is -1"),
        ({"stack": KZ * 0}, "same baseline"),
        ({"stack": KZ[:2]}, "too few"),
        ({"stack": KZ * 1j}, "real numbers"),
        ({"output": "model.pkl"}, "must end in .npz"),
    ],
)
def test_bad_training_settings_are_refused(change, cause, tmp_path):
    with pytest.raises(ts.InputError, match=cause):
        quickly(**{"output": tmp_path / "model.npz", **change})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kz": KZ[:5]}, "6 images, and the stack has 5"),
        ({"kz": KZ[[1, 0, 2, 3, 4, 5]]}, "other baselines"),
        ({"kz": -KZ}, "other sign"),
        ({"kz": np.linspace(KZ[0], KZ[-1], 6)}, "other baselines"),
        ({"kz": 2 * KZ}, "covers 11 m of height on this stack, and the search spans 22 m"),
        ({"search": ts.Search((0, 60))}, "covers 22 m"),
        ({"search": MOVING}, "height only"),
        ({"method": "gamma-net"}, "is for 'cv-lista'"),
        ({"method": "sl1mmer"}, "has no trained model"),
        ({"model": "absent.npz"}, "absent.npz cannot be read"),
    ],
)
def test_a_model_is_refused_where_it_does_not_fit(change, cause):
    with pytest.raises(ts.InputError, match=cause):
        invert(**{"model": version_1(CvLista), **change})


@pytest.mark.parametrize(
    ("header", "arrays", "cause"),
    [
        ({"format_version": 2}, {}, "version 2.*Update"),
        ({"format": "other"}, {}, "another format"),
        ({"geometry": {}}, {}, "lacks 'kz_rad_m'"),
        ({}, {"weights.w2": np.zeros((3, 16, 15), np.complex64)}, "w2 is complex64 shaped"),
        ({}, {"weights.theta": np.full((3, 5), np.nan, np.float32)}, "not finite"),
        ({}, {"weights.w1": np.array([{}], object)}, "Object arrays cannot be loaded"),
    ],
)
def test_an_altered_file_is_refused(header, arrays, cause, tmp_path):
    with np.load(version_1(CvLista)) as whole:
        text = json.dumps(json.loads(str(whole["header"])) | header)
        np.savez(tmp_path / "model.npz", **{**whole, "header": np.array(text), **arrays})
    with pytest.raises(ts.InputError, match=cause):
        invert(tmp_path / "model.npz")


@every_network
def test_every_network_refuses_motion_and_any_array_of_the_wrong_shape(network, tmp_path):
    with pytest.raises(ts.InputError, match=f"{network.name} estimates height only"):
        invert(None, search=MOVING, method=network.name)
    with np.load(version_1(network)) as whole:
        for name in read_model(version_1(network)).weights:
            np.savez(
                tmp_path / "model.npz", **{**whole, f"weights.{name}": whole[f"weights.{name}"][..., 1:]}
            )
            with pytest.raises(ts.InputError, match="damaged"):
                invert(tmp_path / "model.npz", method=network.name)


def test_a_cut_or_corrupted_file_is_refused(tmp_path):
    whole, path = version_1(CvLista).read_bytes(), tmp_path / "model.npz"
    for content in (b"", b"text", whole[:-40], whole[:4000] + bytes(8) + whole[4008:]):
        path.write_bytes(content)
        with pytest.raises(ts.InputError, match="not a TomoSAR model, or it is damaged"):
            read_model(path)
