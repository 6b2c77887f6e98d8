"""Geocoded, flattened radar images of the demo city, from exact antenna-to-scatterer ranges.

Nothing here uses kz, a steering matrix or the library's geometry, so a wrong sign there cannot cancel.
"""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.conditions import Conditions
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack_geometry import Viewing
from tomosar_plugin.records.timing import DAYS_PER_YEAR, NORTHERN_PEAK_DAY, SOUTHERN_PEAK_DAY
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation.city import SPACING_M, TALLEST_M, City, Targets
from tomosar_plugin.simulation.farmland import PARCEL_M, Parcel
from tomosar_plugin.simulation.image_faults import spoil

PIXEL_M = SPACING_M

_FIRST_DATE = date(2021, 1, 9)
_REPEAT_DAYS, _PASSES = 11, 72
_SATELLITE_RANGE_M = 150e3
_BASELINE_SPAN_M = 300.0
_GEOCODING_STEPS = 4


@dataclass(frozen=True)
class ImagedTile:
    """A window of every image, with its truth.

    Attributes:
        samples: complex64, (images, rows, columns). The noise power is 1, before any gain.
        truth: Columns of a table with a row for each scatterer seen, by pixel and then from the top.
    """

    samples: Complexes
    truth: dict[str, Floats | Integers]


class CityImager:
    """A radar that flies straight, parallel tracks past a city. Threads may share it.

    Args:
        city: The scene.
        crs: The projected CRS, in metres, on whose grid the city and the images lie.
        centre: Longitude and latitude of the city's middle.
        viewing: How the first track sees that middle.
        images: The number of acquisitions.

    Attributes:
        origin_m: The city's middle in `crs`.
        layout: The images' grid.
        dates: One per image.
        baselines_m: Each track's perpendicular offset from the first, positive upwards.
    """

    def __init__(
        self, city: City, crs: CRS, centre: tuple[float, float], viewing: Viewing, images: int
    ) -> None:
        self.city, self.viewing = city, viewing
        self._to_degrees = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        self._to_ecef = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
        self.origin_m = np.round(self._to_degrees.transform(*centre, direction="INVERSE"))
        side, (left, top) = round(city.size_m / PIXEL_M), self.origin_m + np.array([-0.5, 0.5]) * city.size_m
        transform = (float(left), PIXEL_M, 0.0, float(top), 0.0, -PIXEL_M)
        self.layout = RasterLayout(side, side, "complex64", crs.to_wkt(), transform)
        generator = np.random.default_rng([city.seed, 0, 2])
        passes = np.sort(generator.choice(max(_PASSES, images), images, replace=False))
        self._days = _days(passes, city.conditions)
        self.dates = tuple(_FIRST_DATE + timedelta(int(day)) for day in self._days)
        offsets_m = (generator.permutation(images) + generator.random(images)) * _BASELINE_SPAN_M / images
        self.baselines_m = np.round(offsets_m - offsets_m[0], 3)
        self._peak_day = NORTHERN_PEAK_DAY if centre[1] >= 0 else SOUTHERN_PEAK_DAY
        self._lay_tracks(generator.normal(0, 50, images) * (np.arange(images) > 0))

    def degrees(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), of places in the city."""
        return _transformed(self._to_degrees, east_m + self.origin_m[0], north_m + self.origin_m[1])

    def image(self, window: Window, feedback: Feedback) -> ImagedTile:
        """Return a window of the images. Its noise depends on the seed and the window's corner."""
        generator = np.random.default_rng([self.city.seed, window.row, 3, window.column])
        targets, rows, columns = self._seen_in(window, feedback)
        echoes = self._echoes(targets, rows, columns, feedback) * np.exp(
            2j * np.pi * generator.random(len(rows))
        )
        noise = generator.standard_normal((len(self.dates), window.rows * window.columns, 2), np.float32)
        samples = (noise * np.float32(0.5**0.5)).view(np.complex64)[..., 0]
        pixel = (rows - window.row) * window.columns + columns - window.column
        occupied, first, count = np.unique(pixel, return_index=True, return_counts=True)
        if len(pixel):
            samples[:, occupied] += np.add.reduceat(echoes, first, axis=1)
        truth: dict[str, Floats | Integers] = {"row": rows, "column": columns, **self._truth(targets)}
        truth |= {"scatterers_in_pixel": np.repeat(count, count), "building": targets.building}
        samples = samples.reshape(-1, *window.shape)
        self._add_clutter(samples, window, feedback)
        spoil(samples, window, self.city.conditions, self.city.seed, self.layout.rows, PIXEL_M)
        return ImagedTile(samples, truth)

    def parcel_window(self, parcel: Parcel) -> Window:
        """Return the pixels that a parcel covers."""
        (east_m, north_m), half_m, side = parcel.corner_m, self.city.size_m / 2, round(PARCEL_M / PIXEL_M)
        return Window(round((half_m - north_m) / PIXEL_M), round((half_m + east_m) / PIXEL_M), side, side)

    def _add_clutter(self, samples: Complexes, window: Window, feedback: Feedback) -> None:
        """Add the echo of the farmland that is dry and in no shadow. It moves with the ground."""
        blocks = self._blocks_near(window)
        buildings = list(filter(None, map(self.city.building, blocks)))
        for parcel in (parcel for block in blocks for parcel in self.city.parcels(block)):
            rows, columns = np.mgrid[self.parcel_window(parcel).slices].reshape(2, -1)
            east_m, north_m = self._centres_m(rows, columns)
            seen = _inside(window, rows, columns) & self.city.dry(north_m)
            if not seen.any():
                continue
            ground = self.city.ground_targets(east_m, north_m, np.full(len(rows), parcel.power_db))
            for building in buildings:
                seen &= ~building.hides(ground.place_m, self._towards_sensor)
            generator = np.random.default_rng([self.city.seed, parcel.id, 6])
            speckle = parcel.speckle(self._days.astype(float), len(rows), generator)
            echoes = self._echoes(ground, rows, columns, feedback) * speckle
            samples[:, rows[seen] - window.row, columns[seen] - window.column] += echoes[:, seen]

    def _ecef(self, place_m: Floats) -> Floats:
        longitude, latitude = self.degrees(place_m[0], place_m[1])
        return _transformed(self._to_ecef, longitude, latitude, place_m[2])

    def _on_ground(self, map_m: Floats) -> Floats:
        return np.vstack([map_m, self.city.ground_m(map_m[0], map_m[1])])

    def _lay_tracks(self, parallel_baselines_m: Floats) -> None:
        middle_m = self._on_ground(np.zeros((2, 1)))
        middle_ecef = self._ecef(middle_m)
        per_metre = self._ecef(middle_m + np.eye(3)) - middle_ecef
        self._up = up = per_metre[:, 2]
        east = np.cross([0, 0, 1], up) / math.hypot(up[0], up[1])
        heading, incidence = np.radians([self.viewing.heading_deg, self.viewing.incidence_deg])
        self._forward = np.sin(heading) * east + np.cos(heading) * np.cross(up, east)
        away = np.cross(self._forward, up) * (1 if self.viewing.look_side == "right" else -1)
        line_of_sight = np.cos(incidence) * up - np.sin(incidence) * away
        upper_side = np.sin(incidence) * up + np.cos(incidence) * away
        if self.viewing.slant_range_m > _SATELLITE_RANGE_M:
            # An orbit is level about the Earth's centre, and so climbs or sinks over the ellipsoid.
            level = np.cross(line_of_sight, middle_ecef[:, 0] + self.viewing.slant_range_m * line_of_sight)
            self._forward = level / np.linalg.norm(level) * np.sign(level @ self._forward)
            upper_side = upper_side - (upper_side @ self._forward) * self._forward
        distances_m = self.viewing.slant_range_m + parallel_baselines_m
        self._tracks_ecef = (
            middle_ecef.T + np.outer(distances_m, line_of_sight) + np.outer(self.baselines_m, upper_side)
        )
        self._towards_sensor = np.linalg.solve(per_metre, line_of_sight)
        radar_m = self._radar_m(self._on_ground(np.array([[0.0, 1, 0], [0, 0, 1]])))
        self._map_per_radar = np.linalg.inv(radar_m[:, 1:] - radar_m[:, :1])

    def _line_of_sight_m(self, point_ecef: Floats, image: int = 0) -> Floats:
        """Return the vectors from points to the nearest place on an image's track."""
        offset = self._tracks_ecef[image][:, None] - point_ecef
        return np.asarray(offset - np.outer(self._forward, self._forward @ offset))

    def _range_m(self, point_ecef: Floats, image: int = 0) -> Floats:
        return np.asarray(np.linalg.norm(self._line_of_sight_m(point_ecef, image), axis=0))

    def _radar_m(self, place_m: Floats) -> Floats:
        """Return the distance along the first track and the range from it, (2, points)."""
        point_ecef = self._ecef(place_m)
        return np.array([self._forward @ point_ecef, self._range_m(point_ecef)])

    def _pixels(self, place_m: Floats) -> tuple[Integers, Integers]:
        """Return the row and column of the ground that the radar confuses with each place."""
        wanted_m, map_m = self._radar_m(place_m), place_m[:2]
        for _ in range(_GEOCODING_STEPS):
            map_m = map_m + self._map_per_radar @ (wanted_m - self._radar_m(self._on_ground(map_m)))
        rows, columns = (self.city.size_m / 2 + np.array([-map_m[1], map_m[0]])) // PIXEL_M
        return rows.astype(int), columns.astype(int)

    def _centres_m(self, rows: Integers, columns: Integers) -> Floats:
        east_m, south_m = (np.array([columns, rows]) + 0.5) * PIXEL_M - self.city.size_m / 2
        return np.array([east_m, -south_m])

    def _blocks_near(self, window: Window) -> list[int]:
        """Return the blocks whose scatterers may lie over into a window, or hide those that do."""
        rows, columns = (np.array([part.start, part.stop]) for part in window.slices)
        corners_m, tangent = (
            self._centres_m(rows, columns),
            math.tan(math.radians(self.viewing.incidence_deg)),
        )
        reach_m = 1.3 * TALLEST_M * max(tangent, 1 / tangent)
        return self.city.blocks_within(corners_m.min(axis=1) - reach_m, corners_m.max(axis=1) + reach_m)

    def _seen_in(self, window: Window, feedback: Feedback) -> tuple[Targets, Integers, Integers]:
        """Return the scatterers that fall in a window and lie in no shadow, with their rows and columns."""
        blocks = self._blocks_near(window)
        targets = Targets.join([self._falling_in(window, block, feedback) for block in blocks])
        for building in filter(None, map(self.city.building, blocks)):
            feedback.check()
            targets = targets.take(~building.hides(targets.place_m, self._towards_sensor))
        rows, columns = self._pixels(targets.place_m)
        order = np.lexsort((-targets.place_m[2], columns, rows))
        return targets.take(order), rows[order], columns[order]

    def _falling_in(self, window: Window, block: int, feedback: Feedback) -> Targets:
        feedback.check()
        targets = self.city.targets(block)
        return targets.take(_inside(window, *self._pixels(targets.place_m)))

    def _echoes(self, targets: Targets, rows: Integers, columns: Integers, feedback: Feedback) -> Complexes:
        """Return each target's echo, (images, points), less the phase of the ground at its pixel's centre."""
        at_rest_ecef = self._ecef(targets.place_m)
        ground_ecef = self._ecef(self._on_ground(self._centres_m(rows, columns)))
        excess_m = np.empty((len(self.dates), len(rows)))
        for image, day in enumerate(self.dates):
            feedback.check()
            years = (day - self.dates[0]).days / DAYS_PER_YEAR
            season = math.cos(2 * math.pi * (day.timetuple().tm_yday - self._peak_day) / DAYS_PER_YEAR)
            risen_m = (targets.rise_mm_yr * years + targets.swell_mm * season) / 1000
            moved_ecef = at_rest_ecef + np.outer(self._up, risen_m)
            excess_m[image] = self._range_m(moved_ecef, image) - self._range_m(ground_ecef, image)
        phase = -4 * np.pi * excess_m / self.viewing.wavelength_m
        return np.asarray(10 ** (targets.reflectivity_db / 20) * np.exp(1j * phase))

    def _truth(self, targets: Targets) -> dict[str, Floats]:
        east_m, north_m, height_m = targets.place_m
        longitude, latitude = self.degrees(east_m, north_m)
        line_of_sight_m = self._line_of_sight_m(self._ecef(targets.place_m))
        towards_sensor = self._up @ line_of_sight_m / np.linalg.norm(line_of_sight_m, axis=0)
        return {
            "longitude": longitude,
            "latitude": latitude,
            "height_ellipse_m": height_m,
            "height_above_dem_m": height_m - self.city.ground_m(east_m, north_m),
            "velocity_mm_yr": targets.rise_mm_yr * towards_sensor,
            "seasonal_mm": targets.swell_mm * towards_sensor,
            "snr_db": targets.reflectivity_db,
        }


def _days(passes: Integers, conditions: Conditions) -> Integers:
    """Return the days from the first pass to each image."""
    days = (
        conditions.repeat_days * np.arange(len(passes)) if conditions.repeat_days else _REPEAT_DAYS * passes
    )
    if conditions.gap_days:
        after = conditions.gap_after or len(days) // 2
        days[after:] += conditions.gap_days - (days[after] - days[after - 1])
    return days


def _inside(window: Window, rows: Integers, columns: Integers) -> Flags:
    down, across = window.slices
    in_rows = (down.start <= rows) & (rows < down.stop)
    return np.asarray(in_rows & (across.start <= columns) & (columns < across.stop))


def _transformed(transformer: Transformer, *axes: Floats) -> Floats:
    """Pyproj takes an array of one element for a scalar, which NumPy deprecates."""
    given: list[Any] = [axis.item() if axis.size == 1 else axis for axis in axes]
    return np.reshape(transformer.transform(*given), (len(axes), len(axes[0])))
