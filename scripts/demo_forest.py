"""Run the demo forest through the Processing provider: ``python -m scripts.demo_forest FOLDER``."""

import sys
from pathlib import Path

from qgis.core import QgsRasterLayer

from scripts.demo import main, run_tool, save_project

_FOREST = 1


def run_demo(folder: Path) -> list[Path]:
    """Write the demo into `folder`, in a QGIS that has the plugin. Return the project, picture and cloud."""
    raw = run_tool(
        "tomosar:simulatestack", SCENE=_FOREST, POLARIMETRIC=True, RAW=True, OUTPUT=folder / "forest.tif"
    )
    stack = run_tool("tomosar:calibrateforest", INPUT=raw["OUTPUT"], OUTPUT=folder / "calibrated.tif")
    results = run_tool("tomosar:capon", INPUT=stack["OUTPUT"], WRITE_CLOUD=True, OUTPUT=folder / "cube.tif")
    box = QgsRasterLayer(results["OUTPUT"]).extent()
    start, end = (f"{x},{box.center().y()}" for x in (box.xMinimum(), box.xMaximum()))
    project_file, picture = folder / "forest.qgz", folder / "section.png"
    run_tool("tomosar:drawsection", INPUT=results["OUTPUT"], START=start, END=end, OUTPUT=picture)
    save_project(project_file, results["FOREST_HEIGHT"], "TomoSAR demo forest")
    return [project_file, picture, Path(results["CLOUD"])]


if __name__ == "__main__":
    main(Path(sys.argv[1]), run_demo)
