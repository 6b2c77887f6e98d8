"""Finished tiles, kept in the cache folder until the output that they are for is complete.

A tile's file is the line ``TomoSAR tile 1``, a SHA-256 digest, and a NumPy ``.npz`` archive without
objects. The digest covers the job's key, the tile's window and the archive. So a file that is damaged,
half written or from another job is never taken for the tile.
"""

import hashlib
import io
import os
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomosar_plugin.io.cache import cache_folder
from tomosar_plugin.io.file_lock import FileLock
from tomosar_plugin.records.window import Window

KEPT_DAYS = 14
_HEADER = b"TomoSAR tile 1\n"
_DIGEST_BYTES = 32
_FOLDER_NAME = "[0-9a-f]" * 24


def tiles_folder(output: Path, kind: str) -> Path:
    """Return the folder for an output's tiles. Outputs that differ only in their ending share their maps."""
    name = os.path.normcase(output.parent.resolve() / f"{output.stem}.{kind}")
    return cache_folder() / "tiles" / hashlib.sha256(os.fsencode(name)).hexdigest()[:24]


def lock_of(folder: Path) -> FileLock:
    """Return the lock that a run holds while it uses a folder of tiles."""
    return FileLock(folder.with_suffix(".lock"))


def expire_tiles() -> None:
    """Delete the folders that no run has used for `KEPT_DAYS`."""
    for folder in (cache_folder() / "tiles").glob(_FOLDER_NAME):
        with suppress(OSError):
            lock = lock_of(folder)
            if time.time() - folder.stat().st_mtime > KEPT_DAYS * 86_400 and lock.acquire():
                shutil.rmtree(folder, ignore_errors=True)
                lock.release()


class SavedTiles:
    """The tiles of one job in an output's folder of tiles, whose lock is held. Threads may share it."""

    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key = folder, key

    def discard_others(self) -> int:
        """Delete the tiles of other jobs, and return how many there were."""
        others = [file for file in self._folder.glob("*.tile") if not file.name.startswith(self._key[:16])]
        for file in others:
            with suppress(OSError):
                file.unlink()
        with suppress(OSError):
            os.utime(self._folder)
        return len(others)

    def save(self, tile: Window, arrays: Mapping[str, Any]) -> None:
        """Keep a tile's arrays, or raise `OSError`."""
        archive, file = io.BytesIO(), self._file(tile)
        np.savez(archive, **arrays)
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            file.write_bytes(_HEADER + self._digest(tile, archive.getvalue()) + archive.getvalue())
        except OSError:
            file.unlink(missing_ok=True)
            raise

    def has(self, tile: Window) -> bool:
        """Return whether a tile is there and whole."""
        return self._archive(tile) is not None

    def load(self, tile: Window) -> dict[str, NDArray[Any]] | None:
        """Return a tile's arrays, or None unless it is there and whole."""
        archive = self._archive(tile)
        if archive is None:
            return None
        with np.load(io.BytesIO(archive), allow_pickle=False) as arrays:
            return dict(arrays)

    def _archive(self, tile: Window) -> bytes | None:
        try:
            content = self._file(tile).read_bytes()
        except OSError:
            return None
        archive = content[len(_HEADER) + _DIGEST_BYTES :]
        return archive if content.startswith(_HEADER + self._digest(tile, archive)) else None

    def _digest(self, tile: Window, archive: bytes) -> bytes:
        return hashlib.sha256(f"{self._key} {_place(tile)}\n".encode() + archive).digest()

    def _file(self, tile: Window) -> Path:
        return self._folder / f"{self._key[:16]}_{_place(tile)}.tile"


def _place(tile: Window) -> str:
    return f"{tile.row}_{tile.column}_{tile.rows}_{tile.columns}"
