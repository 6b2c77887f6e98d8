"""Tour the real desktop as a new user and photograph it: ``python -m scripts.screenshot FOLDER``."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from scripts.build_zip import ROOT, build_zip
from scripts.headless import qgis_program

_SETTINGS = r"""
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
httpsfeedqgisorg\disabled=true
[plugin-manager]
automatically-check-for-updates=false
[plugins]
automatically-check-for-updates=false
"""
"""Keeps the desktop itself off the network, in the spellings of QGIS 3.22 and 3.40."""


def run_in_desktop(imports: str, steps: str, folder: Path) -> None:
    """Start QGIS on a virtual screen, with an empty profile and none of our packages, and take some steps.

    Args:
        imports: Python that defines what `steps` needs.
        steps: An expression that gives the `Steps` of `desktop_tour`. It may use ``folder``.
        folder: Gets a picture of the screen if a step fails.
    """
    with TemporaryDirectory() as scratch:
        settings, start = Path(scratch) / "settings.ini", Path(scratch) / "start.py"
        settings.write_text(_SETTINGS)
        start.write_text(
            f"import pathlib, sys\nsys.path.append({str(ROOT)!r})\nfrom scripts.desktop_tour import Tour\n"
            f"{imports}\nsys.path.remove({str(ROOT)!r})\nfolder = pathlib.Path({str(folder.resolve())!r})\n"
            f"tour = Tour({steps}, folder)\n"
        )
        screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1500x860x24"]
        desktop = [qgis_program("qgis"), "--nologo", "--noversioncheck", "--profiles-path", scratch]
        desktop += ["--globalsettingsfile", str(settings), "--code", str(start)]
        path = f"{Path(sys.base_prefix) / 'bin'}{os.pathsep}{os.defpath}"
        environment = os.environ | {"QT_QPA_PLATFORM": "xcb", "PATH": path, "TMPDIR": scratch}
        for name in ("PYTHONPATH", "QGIS_CUSTOM_CONFIG_PATH"):
            environment.pop(name, None)
        subprocess.run([*screen, *desktop], cwd=scratch, env=environment, check=True, timeout=900)


def take_screenshots(folder: Path) -> None:
    """Follow the tutorial from the zip, and leave its pictures in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as scratch:
        steps = f"tutorial({str(build_zip(Path(scratch)))!r}, folder)"
        run_in_desktop("from scripts.desktop_tour import tutorial", steps, folder)
    for picture in folder.glob("desktop*.png"):
        _shrink(picture)


def _shrink(picture: Path) -> None:
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    small.save(picture, optimize=True)


if __name__ == "__main__":
    take_screenshots(Path(sys.argv[1]))
