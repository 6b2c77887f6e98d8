"""Draw the manual's side view of one town without and with the neighbours.

Usage: ``python -m scripts.neighbours_picture docs/images/neighbours.png``
"""

import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np
from matplotlib.figure import Figure

import tomosar_plugin as ts


def main(picture: Path) -> None:
    """Simulate the realistic demo city, invert it both ways, and draw a strip through its middle."""
    figure = Figure(figsize=(11, 3.2), dpi=110, layout="constrained")
    with tempfile.TemporaryDirectory() as folder:
        stack = ts.simulate_stack(Path(folder, "town.tif"), blocks=5, realistic=True, baseline_span_m=450)
        for neighbours, title in enumerate(("Each pixel alone", "With the neighbours")):
            search, output = ts.default_search(stack), Path(folder, "points.las")
            cloud = laspy.read(
                ts.invert(stack, search, output, neighbours=bool(neighbours), rasters=False).cloud
            )
            east, north = (np.asarray(cloud[axis]) - np.median(cloud[axis]) for axis in "xy")
            strip, panel = abs(north) < 10, figure.add_subplot(1, 2, neighbours + 1)
            heights_m = cloud.height_above_ref[strip]
            panel.scatter(east[strip], heights_m, s=2.5, c=heights_m, vmin=0, vmax=120, linewidths=0)
            panel.set(
                title=title,
                xlabel="East (m)",
                ylabel="Height (m)",
                xlim=(-110, 150),
                ylim=(-15, 110),
                aspect=1,
            )
    figure.savefig(picture)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
