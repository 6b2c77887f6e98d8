"""Model files: a NumPy ``.npz`` archive of plain arrays, one of which is a header in JSON."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomosar_plugin.io.atomic import staged_outputs
from tomosar_plugin.io.cache import cache_path
from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.trained_model import LossCurve, Model
from tomosar_plugin.records.version import VERSION

SUFFIX = ".npz"
_FORMAT, _VERSION = "tomosar-model", 1
_WEIGHTS, _LOSSES = "weights.", "losses."
_MOST_BYTES = 1 << 30
_DAMAGE = (
    EOFError,
    KeyError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_model(path: Path, model: Model) -> None:
    """Write a model file."""
    maker = {"format": _FORMAT, "format_version": _VERSION, "software": "TomoSAR", "version": VERSION}
    content = {"method": model.method, "geometry": dict(model.geometry), "training": dict(model.training)}
    text = json.dumps(maker | content)
    arrays: dict[str, Any] = {_WEIGHTS + name: values for name, values in model.weights.items()}
    arrays |= {_LOSSES + name: values for name, values in model.losses._asdict().items()}
    with path.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def read_model(path: str | os.PathLike[str]) -> Model:
    """Return the model in a file. Nothing in the file is ever run."""
    try:
        arrays = _arrays(Path(path).expanduser())
        header = json.loads(str(arrays["header"]))
        if header["format"] != _FORMAT:
            raise ValueError("its header names another format")
        if header["format_version"] == _VERSION:
            return _model(header, arrays)
    except OSError as error:
        raise InputError(f"The model {path} cannot be read: {error.strerror}. Check its path.") from None
    except _DAMAGE as error:
        raise _damaged(path, error) from None
    raise InputError(
        f"The model {path} has format version {header['format_version']!r}, and this release reads "
        f"version {_VERSION}. Update TomoSAR, or train the model again."
    )


def read_fitting_model(
    path: str | os.PathLike[str], method: str, misfit: Callable[[Model], str | None]
) -> Model:
    """Return the model in a file, or refuse it. `misfit` gives the reason why it does not fit, if any."""
    model = read_model(path)
    if model.method != method:
        raise InputError(
            f"The model {path} is for {model.method!r}, not {method}. Choose that method, or another model."
        )
    try:
        reason = misfit(model)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise _damaged(path, error) from None
    if reason:
        raise InputError(
            f"The model {path} does not fit: {reason}. Train one for this stack and height range, "
            "or leave the model out to have that done."
        )
    return model


def _damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    """Return the refusal of a file that holds no whole model."""
    fault = f"it lacks {error}" if isinstance(error, KeyError) else error
    return InputError(f"{path} is not a TomoSAR model, or it is damaged ({fault}). Train the model again.")


def cached_model(key: Any, train: Callable[[], Model], feedback: Feedback) -> Model:
    """Return the model that `train` gives, from the cache if it is there and whole under the JSON `key`."""
    path = cache_path("model", key, SUFFIX)
    try:
        return read_model(path)
    except InputError:
        model = train()
    try:
        with staged_outputs() as staging:
            write_model(staging.stage(path), model)
    except TomoSARError:
        feedback.warn(
            f"The model could not be kept in {path.parent}, so the next run must train it again. "
            "Set TOMOSAR_CACHE_DIR to a folder that can be written."
        )
    return model


def _arrays(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise ValueError("it is far too large")
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _model(header: Any, arrays: dict[str, Any]) -> Model:
    weights = {name.removeprefix(_WEIGHTS): arrays[name] for name in arrays if name.startswith(_WEIGHTS)}
    if not all(np.isfinite(values).all() for values in weights.values()):
        raise ValueError("some weights are not finite")
    losses = LossCurve(*(arrays[_LOSSES + name] for name in LossCurve._fields))
    return Model(str(header["method"]), weights, dict(header["geometry"]), dict(header["training"]), losses)
