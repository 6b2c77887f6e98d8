"""The files of an inversion: checked before the work, and published together after it."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tomosar_plugin.io.atomic import Staging, check_output, staged_outputs
from tomosar_plugin.io.clouds.display import stage_cloud
from tomosar_plugin.io.clouds.las import Cloud, check_cloud_output, cloud_stem, write_cloud
from tomosar_plugin.io.clouds.octree import is_copc
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.maps.cloud_rasters import made_from, raster_path, write_map_rasters
from tomosar_plugin.io.maps.layers import MAP_LAYERS, map_layers
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.io.reports.inversion_report import write_inversion_report
from tomosar_plugin.io.styles import check_style, our_styles
from tomosar_plugin.records.feedback import Feedback, warnings_so_far
from tomosar_plugin.records.points import Points, point_fields
from tomosar_plugin.records.search import Search
from tomosar_plugin.records.settings import check_number
from tomosar_plugin.records.side_by_side import Runner
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.workflows.running.crew import Crew

_ROUND_SIZES = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


@dataclass(frozen=True)
class InversionResult:
    """What an inversion wrote.

    Attributes:
        cloud: The LAS, LAZ or COPC file.
        rasters: The GeoTIFFs by name: ``top_height``, ``bottom_height``, ``velocity``, ``seasonal`` and
            ``thermal`` if estimated, ``scatterer_count`` and ``coherence``.
            Each has a ``.qml`` style beside it.
        point_count: The number of points.
        report: The HTML page with a side view, histograms and the settings.
    """

    cloud: Path
    rasters: Mapping[str, Path]
    point_count: int
    report: Path


class InversionOutputs:
    """Refuses outputs that cannot be written or would replace an input. Making one writes nothing.

    Attributes:
        cloud: The LAS, LAZ or COPC file.
        frame: The coordinate system.
        fields: The cloud's extra fields.
    """

    def __init__(
        self,
        stack: Stack,
        search: Search,
        output: str | os.PathLike[str],
        *,
        crs: object,
        vertical_datum: str | None,
        rasters: bool,
        cell_size_m: float | None,
        feedback: Feedback,
        neighbours: bool = False,
        dated: bool = True,
    ) -> None:
        self._inputs = stack.files
        self.cloud = check_cloud_output(output, self._inputs)
        report = self.cloud.with_name(f"{cloud_stem(self.cloud)}_report.html")
        self._report = check_output(report, inputs=self._inputs)
        self._rasters = {layer: raster_path(self.cloud, layer) for layer in map_layers(search) if rasters}
        for path in self._rasters.values():
            check_output(path, inputs=self._inputs)
        self._styles = {
            layer: check_style(path, feedback, self._inputs) for layer, path in self._rasters.items()
        }
        self._cell_size_m = _cell_size_m(stack, cell_size_m)
        self.frame = MapFrame(stack.centre, crs, vertical_datum)
        self.frame.warn_if_foreign(feedback)
        self.fields = point_fields(
            search,
            network=bool(stack.network),
            neighbours=neighbours,
            dates=stack.timing.dates if dated else (),
        )

    def write(
        self,
        batches: Iterable[Points],
        settings: Mapping[str, Any],
        feedback: Feedback,
        *,
        pixels: int,
        threads: int = 1,
    ) -> InversionResult:
        """Write the points as they come, then the rasters and the report of a run over so many `pixels`."""
        provenance = provenance_text({**settings, "vertical_datum": self.frame.datum.name})
        share = 0.5 if is_copc(self.cloud) else 0
        with staged_outputs(feedback) as staging:
            staged, sorting = stage_cloud(staging, self.cloud), feedback.part(0, share)
            cloud = write_cloud(staged, batches, self.fields, self.frame, provenance, feedback=sorting)
            page, warnings = staging.stage(self._report), warnings_so_far(feedback)
            report = partial(write_inversion_report, staged, page, pixels=pixels, warnings=warnings)
            with Crew(threads, feedback) as crew, crew.meanwhile(report):
                if self._rasters:
                    self._write_rasters(cloud, provenance, staging, feedback.part(share, 1), crew)
            outdated = self._outdated_rasters()
            for path in outdated:
                for file in (path, *our_styles(path)):
                    staging.withdraw(file)
        for path in outdated:
            feedback.info(f"Removed {path.name}, a map of the cloud that this run replaced.")
        rasters = {layer.name: path for layer, path in self._rasters.items()}
        return InversionResult(self.cloud, rasters, cloud.point_count, self._report)

    def _write_rasters(
        self, cloud: Cloud, provenance: str, staging: Staging, feedback: Feedback, run: Runner
    ) -> None:
        styles = write_map_rasters(
            cloud,
            {layer: staging.stage(path) for layer, path in self._rasters.items()},
            cell_size=self.frame.map_length(self._cell_size_m),
            crs_wkt=self.frame.crs.to_wkt(),
            provenance=provenance,
            scratch=staging.scratch(self.cloud),
            feedback=feedback,
            run=run,
        )
        for layer, text in styles.items():
            staging.stage(self._styles[layer]).write_text(text, "utf-8")

    def _outdated_rasters(self) -> list[Path]:
        others = [raster_path(self.cloud, layer) for layer in MAP_LAYERS if layer not in self._rasters]
        ours = [path for path in others if made_from(path, self.cloud)]
        return [path for path in ours if not any(map(path.samefile, filter(Path.exists, self._inputs)))]


def _cell_size_m(stack: Stack, given: float | None) -> float:
    """By default, a round size that holds two pixels or more, so that the maps have few holes."""
    finest = float(f"{min(stack.pixel_size_m) / 10:.2g}")
    if size_m := check_number("rasters' cell size in metres", given, finest):
        return size_m
    least = max(*stack.pixel_size_m, math.sqrt(2 * math.prod(stack.pixel_size_m)))
    decade = 10.0 ** math.floor(math.log10(least))
    return next(size * decade for size in _ROUND_SIZES if size * decade >= 0.99 * least)
