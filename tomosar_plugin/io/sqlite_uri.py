"""The address at which SQLite reads a file without locking or changing it."""

from pathlib import PurePath


def read_only_uri(path: PurePath) -> str:
    """Return it for an absolute path. SQLite refuses a host, so a UNC path's server goes into the path."""
    uri = path.as_uri()
    if not uri.startswith("file:///"):
        uri = uri.replace("file://", "file:////", 1)
    return f"{uri}?immutable=1"
