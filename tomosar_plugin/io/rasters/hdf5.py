"""Read HDF5 files. Only they need h5py, so it is imported when one is opened."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.optional import require
from tomosar_plugin.records.errors import InputError

_File = TypeVar("_File", bound="Hdf5File")


class Hdf5File:
    """An HDF5 file open for reading, as a context manager. Threads may share it.

    Attributes:
        path: The file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._h5py = require("h5py", f"Reading {path}")
        if not path.is_file():
            raise InputError(f"The file {path} does not exist. Put it back, or make the stack again.")
        with self._explained():
            self._file = self._h5py.File(path, "r")

    def has(self, name: str) -> bool:
        """Return whether there is a dataset of that name."""
        with self._explained():
            return isinstance(self._file.get(name), self._h5py.Dataset)

    def dataset(self, name: str) -> Any:
        """Return a dataset, which must exist."""
        if not self.has(name):
            raise InputError(f"{self.path} has no dataset {name!r}. Write the file again with that dataset.")
        return self._file[name]

    def read(self, dataset: Any, selection: tuple[int | slice, ...] = ()) -> NDArray[Any]:
        """Return a part of a dataset, or all of it."""
        with self._explained():
            values = np.asarray(dataset[selection])
        if values.dtype.names != ("r", "i"):
            return values
        joined = np.empty(values.shape, np.complex64)
        joined.real, joined.imag = values["r"], values["i"]
        return joined

    def attributes(self) -> dict[str, str]:
        """Return the root's attributes as text, by their names in capitals."""
        with self._explained():
            return {name.upper(): as_text(value) for name, value in self._file.attrs.items()}

    def __enter__(self: _File) -> _File:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"{self.path} cannot be read as HDF5 ({error}). "
                "Check that it is complete and that no program is writing it."
            ) from error


def is_complex(dtype: np.dtype[Any]) -> bool:
    """Return whether a stored type is complex. NumPy has none of half precision, so h5py gives pairs."""
    return dtype.kind == "c" or dtype.names == ("r", "i")


def as_text(value: object) -> str:
    """Return a stored string or number as text."""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
