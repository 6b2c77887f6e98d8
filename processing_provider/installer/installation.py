"""The steps of an installation. All but the last happen in a scratch folder."""

import json
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from pkgutil import iter_modules
from tempfile import TemporaryDirectory

from ..dependencies import EXTRAS, REQUIREMENTS, Requirement, loading_faults
from ..package_folder import package_folder, profile_folder, use_packages
from ..translation import tr
from .commands import Command, InstallationError, LoadingError, Steps
from .python_and_pip import Python, find_python, with_pip

_KEPT = ("numpy", "scipy")
"""QGIS, GDAL and other plugins are built against these, so their versions must stay."""

_IMPORT_EACH = """import importlib, sys
for name in sys.argv[1:]:
    print(name, getattr(importlib.import_module(name), "__version__", ""))"""


def install_packages() -> Steps[str]:
    """Install what QGIS lacks into the profile, and return what to tell the user.

    Raises:
        InstallationError: If a step fails. The profile is then as it was.
        LoadingError: If they load in a Python of their own, but not in QGIS.
    """
    pins = _pins()
    with TemporaryDirectory(
        prefix="tomosar-installing-", dir=profile_folder(), ignore_cleanup_errors=True
    ) as scratch:
        python = yield from find_python(Path(scratch))
        installer = yield from with_pip(python)
        staged = Path(scratch) / "packages"
        yield from _stage(installer, pins, staged)
        loaded = {name.partition(".")[0] for name in list(sys.modules)}
        stale = [module.name for module in iter_modules([str(staged)]) if module.name in loaded]
        _put_in_place(staged, package_folder())
    if stale:
        return tr("Installed. Restart QGIS, which has another {names} loaded.").format(names=", ".join(stale))
    use_packages()
    if faults := loading_faults():
        raise LoadingError(
            tr(
                "The packages were installed, but QGIS cannot load them: {faults}. Restart QGIS. If that "
                "does not help on macOS, this QGIS loads only code signed by its makers: use conda-forge's."
            ).format(faults="; ".join(faults))
        )
    return tr("Installed. The tools are ready, under TomoSAR in the Processing toolbox.")


def _comes_with_qgis(name: str) -> bool:
    """What an earlier installation supplied does not, and is about to be replaced."""
    spec = find_spec(name)
    return spec is not None and not Path(spec.origin or "").is_relative_to(package_folder())


def _pins() -> dict[str, str]:
    pins = {name: import_module(name).__version__ for name in _KEPT if _comes_with_qgis(name)}
    for needed in REQUIREMENTS:
        if needed.name in pins and not needed.accepts(pins[needed.name]):
            raise InstallationError(
                tr(
                    "QGIS has {name} {version}, but {needed} is needed. Replacing it would break QGIS, "
                    "so install a newer QGIS."
                ).format(name=needed.name, version=pins[needed.name], needed=needed)
            )
    return pins


def _stage(python: Python, pins: dict[str, str], folder: Path) -> Steps[None]:
    """Fill `folder` with what is missing, and with fresh copies of what is there but fails to load."""
    folder.mkdir()
    wanted, tester = [each for each in REQUIREMENTS + EXTRAS if each.name not in pins], python.seeing(folder)
    check = _import(tester, REQUIREMENTS + EXTRAS, tr("Checking that they load…"))
    yield from _fetch(python, (yield from _plan(python, wanted, pins)), folder)
    if (yield check):
        return
    broken = []
    for needed in wanted:
        if not (yield _import(tester, [needed])):
            broken.append(needed)
    if broken:
        yield from _fetch(python, (yield from _plan(python, broken, pins, "--ignore-installed")), folder)
    if not (yield check):
        raise InstallationError(tr("A package fails to load; the log names it."))


def _plan(python: Python, needs: list[Requirement], pins: dict[str, str], *options: str) -> Steps[list[str]]:
    """Return the releases to add. Installing straight into a folder would copy what QGIS has, too."""
    report, kept = python.scratch / "plan.json", python.scratch / "kept.txt"
    kept.write_text("\n".join(f"{name}=={version}" for name, version in pins.items()), encoding="utf-8")
    wanted = [*options, "--constraint", kept.name, *map(str, needs)]
    heading = tr("Choosing releases that fit this QGIS…")
    if not (yield python.pip("install", "--dry-run", "--report", report, *wanted, heading=heading)):
        raise InstallationError(
            tr(
                "pip found no ready-built packages that fit this QGIS; the log says why. "
                "Check the internet connection. Behind a proxy, set HTTPS_PROXY and restart QGIS."
            )
        )
    chosen = [entry["metadata"] for entry in json.loads(report.read_text(encoding="utf-8"))["install"]]
    return [f"{each['name']}=={each['version']}" for each in chosen if each["name"].lower() not in pins]


def _fetch(python: Python, releases: list[str], folder: Path) -> Steps[None]:
    if not releases:
        return
    heading = tr("Installing {releases}…").format(releases=", ".join(releases))
    if not (
        yield python.pip("install", "--no-deps", "--upgrade", "--target", folder, *releases, heading=heading)
    ):
        raise InstallationError(
            tr("pip failed; the log says why. Check the internet connection and the free disk space.")
        )


def _import(python: Python, needs: Sequence[Requirement], heading: str = "") -> Command:
    """Import in another process, where a package that crashes does no harm."""
    return python.command("-c", _IMPORT_EACH, *(needed.import_name() for needed in needs), heading=heading)


def _put_in_place(staged: Path, folder: Path) -> None:
    earlier = staged.with_name("earlier")
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        if folder.exists():
            folder.rename(earlier)
        staged.rename(folder)
    except OSError as error:
        if earlier.exists():
            earlier.rename(folder)
        raise InstallationError(
            tr("{folder} could not be written ({error}). Restart QGIS and try again.").format(
                folder=folder, error=error.strerror
            )
        ) from error
