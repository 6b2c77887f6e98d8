"""Which Python packages the tools need, and what to tell a user who lacks one."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib import import_module, metadata
from importlib.util import find_spec

from .translation import tr


@dataclass(frozen=True)
class Requirement:
    """A package that the tools need.

    Attributes:
        name: What pip calls it.
        oldest: Its oldest usable release.
        broken: A release series that crashes QGIS.
        module: What Python calls it, if that differs.
    """

    name: str
    oldest: str
    broken: str | None = None
    module: str | None = None

    def __str__(self) -> str:
        return f"{self.name}>={self.oldest}" + (f",!={self.broken}.*" if self.broken else "")

    def import_name(self) -> str:
        """Return what Python calls it."""
        return self.module or self.name

    def accepts(self, version: str) -> bool:
        """Return whether `version` can be used."""
        return _series(version) >= _series(self.oldest) and _series(version) != _series(self.broken or "")


REQUIREMENTS = (
    Requirement("numpy", "1.22"),
    Requirement("scipy", "1.8"),
    Requirement("numba", "0.59", broken="0.62"),
    Requirement("laspy", "2.5"),
    Requirement("lazrs", "0.5"),
    Requirement("pyproj", "3.3"),
    Requirement("threadpoolctl", "3.0"),
)

EXTRAS = (
    Requirement("PyWavelets", "1.1", module="pywt"),
    Requirement("h5py", "3.7"),
    Requirement("matplotlib", "3.5"),
)
"""Installed with the rest, but needed only for wavelets, for HDF5 stacks and for figures."""


_DOWNLOAD_MB = {
    "numpy": 17,
    "scipy": 35,
    "numba": 64,
    "pyproj": 10,
    "PyWavelets": 5,
    "h5py": 5,
    "matplotlib": 24,
}
"""The wheels for Linux, with those that they bring along. The others are under 1 MB."""


def download_mb() -> int:
    """Return roughly how much the installer would download. Imports nothing."""
    missing = [needed.name for needed in REQUIREMENTS + EXTRAS if _fault(needed, _installed_version)]
    return sum(_DOWNLOAD_MB.get(name, 1) for name in missing)


def loading_faults() -> list[str]:
    """Import what all tools need into this process, and return what is wrong with each package."""
    return [fault for needed in REQUIREMENTS if (fault := _fault(needed, _imported_version))]


def all_faults() -> list[str]:
    """Return what is wrong with each package that the installer looks after. Imports nothing."""
    return [fault for needed in REQUIREMENTS + EXTRAS if (fault := _fault(needed, _installed_version))]


def installation_advice(extras: Collection[str] = ()) -> str:
    """Return what to install for all tools, and of these `extras`. Imports nothing, so it is safe."""
    return _advice(_installed_version, extras)


def import_dependencies() -> str:
    """Import what all tools need. Return what to install if a package is missing or fails, else ""."""
    return installation_advice() or _advice(_imported_version)


def _series(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def _installed_version(requirement: Requirement) -> str | None:
    name = requirement.name
    if find_spec(requirement.import_name()) is None:
        raise ModuleNotFoundError(name=name)
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _imported_version(requirement: Requirement) -> str | None:
    return getattr(import_module(requirement.import_name()), "__version__", None)


def _fault(requirement: Requirement, version_of: Callable[[Requirement], str | None]) -> str:
    name = requirement.name
    try:
        version = version_of(requirement)
    except Exception as error:  # A package built for another numpy may raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            return tr("{name} is not installed").format(name=name)
        return tr("{name} fails to load ({error})").format(name=name, error=error)
    if version is None or requirement.accepts(version):
        return ""
    return tr("{name} is version {version}, but {needed} is needed").format(
        name=name, version=version, needed=requirement
    )


def _advice(version_of: Callable[[Requirement], str | None], extras: Collection[str] = ()) -> str:
    required = [*REQUIREMENTS, *(extra for extra in EXTRAS if extra.name in extras)]
    faults = [fault for needed in required if (fault := _fault(needed, version_of))]
    if not faults:
        return ""
    return tr(
        "Packages are needed: {faults}.\nIn QGIS, choose Plugins > TomoSAR > Install Python Packages."
    ).format(faults="; ".join(faults))
