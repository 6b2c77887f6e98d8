from contextlib import closing

import pytest
from dask_cluster import Cluster
from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingException
from tool_runs import run

from tomosar_plugin.io.rasters.raster import Raster


def test_the_tools_use_the_cluster_at_the_address(city, forest, tmp_path):
    settings = {"INPUT": forest, "CRS": QgsCoordinateReferenceSystem("EPSG:3006")}
    expected = run("capon", OUTPUT=tmp_path / "threads.tif", **settings)
    with closing(Cluster(tmp_path)) as cluster:
        with pytest.raises(QgsProcessingException, match="has no workers"):
            run("sl1mmer", INPUT=city["OUTPUT"], SCHEDULER=cluster.address, OUTPUT=tmp_path / "points.las")
        cluster.add_worker("only")
        cluster.await_workers()
        found = run("capon", SCHEDULER=cluster.address, OUTPUT=tmp_path / "dask.tif", **settings)
        (done,) = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert done > 0
    with Raster(found["OUTPUT"]) as cube, Raster(expected["OUTPUT"]) as reference:
        assert cube.layout.bands == reference.layout.bands
        for band in range(1, len(cube.layout.bands) + 1):
            assert cube.read(band=band).tobytes() == reference.read(band=band).tobytes()
