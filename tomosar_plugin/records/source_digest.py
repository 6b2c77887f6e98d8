"""Digests of the code that a kept result came from, so that other code never takes it for its own.

A compiled kernel depends on the modules that its own imports, and a minute's compiling is not repeated for
a change elsewhere. Any other result may depend on objects that were handed in, so it takes the whole library.
"""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^[ \t]*(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
"""Parsing whole files would slow every start. A test holds this to the true graph of imports."""

_COMPILING = {"numpy": "numpy", "scipy": "scipy", "numba": "numba", "llvmlite": "llvmlite"}
_COMPUTING = _COMPILING | {"pyproj": "pyproj", "PyWavelets": "pywt"}
"""The packages whose releases may change a number: what pip calls each, and what Python does."""


def module_digest(source: Path) -> str:
    """Return a digest of a file, of all in the library that it imports, and of the compiler's versions."""
    return _digest(imported_sources(source), _COMPILING)


@cache
def library_digest() -> str:
    """Return a digest of all the library's source, and of the versions of the packages it computes with."""
    return _digest(_PACKAGE.rglob("*.py"), _COMPUTING)


def imported_sources(source: Path) -> set[Path]:
    """Return a file and the library's files that it imports: directly or not, at its top or in a function."""
    found, waiting = {source}, {source}
    while waiting:
        waiting |= _direct_imports(waiting.pop()) - found
        found |= waiting
    return found


@cache
def _direct_imports(source: Path) -> frozenset[Path]:
    modules = set()
    for origin, names in _IMPORT.findall(_content(source)):
        modules.add(origin)
        modules.update(origin + b"." + name if origin else name for name in re.findall(rb"[\w.]+", names))
    ours = [module.decode().split(".") for module in modules]
    stems = [_PACKAGE.joinpath(*parts) for package, *parts in ours if package == "tomosar_plugin"]
    files = [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")]
    return frozenset(filter(Path.is_file, files))


def _digest(sources: Iterable[Path], packages: dict[str, str]) -> str:
    digest = hashlib.sha256(repr([_version(*names) for names in packages.items()]).encode())
    for source in sorted(sources):
        digest.update(hashlib.sha256(_content(source)).digest())
    return digest.hexdigest()


@cache
def _content(source: Path) -> bytes:
    return source.read_bytes()


@cache
def _version(package: str, module: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # Some builds of QGIS bundle a package without its metadata.
        try:
            return str(import_module(module).__version__)
        except (ImportError, ValueError):  # A build for another numpy raises the second.
            return None
