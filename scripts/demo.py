"""Run the demo city through the Processing provider: ``python -m scripts.demo FOLDER``."""

import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qgis.core import QgsProcessingFeedback, QgsProject, QgsReferencedRectangle

from scripts.demo_picture import draw_picture
from scripts.headless import start_plugin, start_qgis


class _Console(QgsProcessingFeedback):
    """Prints a tool's log, without the table of results that Processing appends."""

    def pushInfo(self, message: str) -> None:
        if not message.startswith("Results: "):
            print(f"  {message}", flush=True)

    def pushWarning(self, message: str) -> None:
        self.pushInfo(f"Warning: {message}")


def run_demo(folder: Path) -> list[Path]:
    """Write the demo into `folder`, in a QGIS that has the plugin. Return the project, picture and cloud."""
    stack = run_tool("tomosar:simulatestack", REALISTIC=True, OUTPUT=folder / "city.tif")
    results = run_tool(
        "tomosar:hyperlistaabt", INPUT=stack["OUTPUT"], NEIGHBOURS=True, OUTPUT=folder / "points.las"
    )
    project_file, picture, cloud = folder / "demo.qgz", folder / "demo.png", Path(results["OUTPUT"])
    save_project(project_file, results["TOP_HEIGHT"], "TomoSAR demo city")
    draw_picture(cloud, picture)
    return [project_file, picture, cloud]


def run_tool(tool: str, **values: object) -> dict[str, Any]:
    """Run a tool with its log on the console, and add its layers to the project."""
    import processing

    print(f"Running {tool}", flush=True)
    parameters = {name: str(value) if isinstance(value, Path) else value for name, value in values.items()}
    return dict(processing.runAndLoadResults(tool, parameters, feedback=_Console()))


def save_project(path: Path, main_map: str, title: str) -> None:
    """Write the project so that it opens on the layer whose file is `main_map`."""
    project = QgsProject.instance()
    layer = next(layer for layer in project.mapLayers().values() if layer.source() == main_map)
    project.setTitle(title)
    project.setCrs(layer.crs())
    project.viewSettings().setDefaultViewExtent(QgsReferencedRectangle(layer.extent(), layer.crs()))
    if not project.write(str(path)):
        raise OSError(f"{path} was not written: {project.error()}")


def main(folder: Path, demo: Callable[[Path], list[Path]] = run_demo) -> None:
    """Start QGIS in a scratch profile, run the demo and say where its results are."""
    with TemporaryDirectory() as profiles:
        application = start_qgis(Path(profiles))
        plugin = start_plugin()
        project, picture, cloud = demo(folder.resolve())
        plugin.unload()
        application.exitQgis()
    print(f"\nPicture: {picture}\nCloud:   {cloud}\nMaps:    qgis {project}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
