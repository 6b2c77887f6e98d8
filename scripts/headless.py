"""Start QGIS without a window, with this working copy as its plugin."""

import os
import shutil
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from scripts.build_zip import PLUGIN_NAME, ROOT


def start_qgis(profiles: Path) -> Any:
    """Return the application, with Processing ready and its settings kept in `profiles`."""
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    os.environ["QGIS_CUSTOM_CONFIG_PATH"] = str(profiles)
    from qgis.core import QgsApplication

    application = QgsApplication([], True)
    application.initQgis()
    sys.path.append(str(Path(application.pkgDataPath()) / "python" / "plugins"))
    from processing.core.Processing import Processing

    Processing.initialize()
    return application


def start_plugin() -> Any:
    """Import the plugin under its installed name, whatever this folder is called, and start it."""
    spec = spec_from_file_location(PLUGIN_NAME, ROOT / "__init__.py")
    if spec is None or spec.loader is None:
        raise ImportError(f"{ROOT} holds no plugin")
    package = sys.modules[PLUGIN_NAME] = module_from_spec(spec)
    spec.loader.exec_module(package)
    plugin = package.classFactory(None)
    plugin.initProcessing()
    return plugin


def qgis_program(name: str) -> str:
    """Return the path of ``qgis`` or ``qgis_process``, past Debian's wrapper, which breaks the latter."""
    program = shutil.which(name)
    if program is None:
        raise FileNotFoundError(f"{name} is not installed. Run 'make setup'.")
    return shutil.which(f"{program}.bin") or program
