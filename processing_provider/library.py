"""Make the bundled library importable under its one name, leaving ``sys.path`` alone.

Numba's disk cache records a kernel's module name, so the library must never be imported as a
sub-package of the plugin.
"""

import sys
from configparser import ConfigParser
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from .translation import tr

PLUGIN_FOLDER = Path(__file__).resolve().parents[1]
ICON = str(PLUGIN_FOLDER / "resources" / "icon.svg")
LIBRARY = "tomosar_plugin"


def register_library() -> bool:
    """Import the bundled library. Return False if the same version was imported already.

    Raises:
        ImportError: If another version is imported, or the bundled one is missing.
    """
    if LIBRARY in sys.modules:
        _refuse_other_version()
        return False
    source = PLUGIN_FOLDER / LIBRARY / "__init__.py"
    spec = spec_from_file_location(LIBRARY, source)
    if spec is None or spec.loader is None or not source.is_file():
        raise ImportError(tr("{file} is missing. Install the TomoSAR plugin again.").format(file=source))
    sys.modules[LIBRARY] = module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[LIBRARY])
    except BaseException:
        drop_library()
        raise
    return True


def drop_library() -> None:
    """Forget the library, so that an upgraded plugin imports its own."""
    for name in [name for name in sys.modules if name.partition(".")[0] == LIBRARY]:
        del sys.modules[name]


def plugin_version() -> str:
    """Return the version that the plugin declares to QGIS."""
    metadata = ConfigParser(interpolation=None)
    metadata.read(PLUGIN_FOLDER / "metadata.txt", encoding="utf-8")
    return metadata["general"]["version"]


def _refuse_other_version() -> None:
    bundled = plugin_version()
    other = sys.modules[LIBRARY]
    found = getattr(other, "__version__", "?")
    if found != bundled:
        raise ImportError(
            tr(
                "The TomoSAR plugin is version {bundled}, but version {found} of its library is already "
                "imported from {file}. Remove or upgrade that copy, then restart QGIS."
            ).format(bundled=bundled, found=found, file=getattr(other, "__file__", "?"))
        )
