"""Keep what took seconds to work out for a geometry, such as tuned settings, between runs."""

import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.source_digest import library_digest


def cache_folder() -> Path:
    """Return ``TOMOSAR_CACHE_DIR``, or our folder in the user's cache. It may be deleted at any time."""
    if os.environ.get("TOMOSAR_CACHE_DIR"):
        return Path(os.environ["TOMOSAR_CACHE_DIR"])
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or usual) / "tomosar"


def cache_path(kind: str, key: Any, suffix: str) -> Path:
    """Return the file for a result that depends on the JSON value `key` and on the software."""
    digest = hashlib.sha256(json.dumps([library_digest(), key], sort_keys=True).encode())
    return cache_folder() / f"{kind}-{digest.hexdigest()[:24]}{suffix}"


def cached(kind: str, key: Any, compute: Callable[[], Any], feedback: Feedback) -> Any:
    """Return the JSON value that `compute` gives, from the cache if it is there and whole."""
    path = cache_path(kind, key, ".json")
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        value = compute()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_text(json.dumps(value), "utf-8")
            draft.replace(path)
    except OSError as error:
        feedback.warn(
            f"The {kind} could not be kept in {path.parent} ({error.strerror}), so the next run must work "
            "them out again. Set TOMOSAR_CACHE_DIR to a folder that can be written."
        )
    return value
