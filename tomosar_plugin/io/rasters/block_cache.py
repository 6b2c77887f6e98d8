"""Bound GDAL's cache of blocks, which the whole process shares, and put its size back afterwards."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from tomosar_plugin.io.rasters.raster import binding


class _Shares:
    """What the runs in progress asked for, and the size that the first of them found."""

    lock = threading.Lock()
    asked: ClassVar[list[int]] = []
    found = 0


@contextmanager
def bounded_cache(size_bytes: int) -> Iterator[None]:
    """Hold the cache to a size, never above the host's own. Runs that overlap add their sizes."""
    with _Shares.lock:
        if not _Shares.asked:
            _Shares.found = binding().cache_bytes()
        _Shares.asked.append(size_bytes)
        binding().set_cache_bytes(min(_Shares.found, sum(_Shares.asked)))
    try:
        yield
    finally:
        with _Shares.lock:
            _Shares.asked.remove(size_bytes)
            binding().set_cache_bytes(min(_Shares.found, sum(_Shares.asked) or _Shares.found))
