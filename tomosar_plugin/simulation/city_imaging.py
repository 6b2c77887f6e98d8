"""Geocoded, flattened radar images of the demo city, from exact antenna-to-scatterer ranges.

Nothing here uses kz, a steering matrix or the library's geometry, so a wrong sign there cannot cancel.
"""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.records.arrays import Complexes, Flags, Floats, Integers
from tomosar_plugin.records.conditions import BASELINE_SPAN_M, Conditions
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack_geometry import Viewing
from tomosar_plugin.records.timing import DAYS_PER_YEAR, NORTHERN_PEAK_DAY, SOUTHERN_PEAK_DAY
from tomosar_plugin.records.window import Window
from tomosar_plugin.simulation.building import SPACING_M, TALLEST_M, Building
from tomosar_plugin.simulation.city import City
from tomosar_plugin.simulation.farmland import PARCEL_M, Parcel
from tomosar_plugin.simulation.image_faults import spoil
from tomosar_plugin.simulation.impulse_response import REACH, band_limited_noise, focus
from tomosar_plugin.simulation.targets import Targets

PIXEL_M = SPACING_M

_FIRST_DATE = date(2021, 1, 9)
_REPEAT_DAYS, _PASSES = 11, 72
_SATELLITE_RANGE_M = 150e3
_DECAY_DAYS = 40.0
"""The time in which the part of a distributed echo that does not last decorrelates to 1/e."""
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


class _Seen(NamedTuple):
    """Where targets fall, as row and column, (2, points), and which images see them, (images, points)."""

    position: Floats
    images: Flags

    @property
    def pixels(self) -> Integers:
        return np.asarray(np.floor(self.position), int)

    def take(self, chosen: Flags | Integers) -> "_Seen":
        return _Seen(self.position[:, chosen], self.images[:, chosen])


_Imaged = tuple[Complexes, Targets, _Seen]


class CityImager:
    """A radar that flies straight, parallel tracks past a city. Threads may share it.

    Args:
        city: The scene.
        crs: The projected CRS, in metres, on whose grid the city and the images lie.
        centre: Longitude and latitude of the city's middle.
        viewing: How the first track sees that middle.
        images: The number of acquisitions.
        baseline_span_m: The width of the tube from which the tracks are drawn.

    Attributes:
        origin_m: The city's middle in `crs`.
        layout: The images' grid.
        dates: One per image.
        baselines_m: Each track's perpendicular offset from the first, positive upwards.
    """

    def __init__(
        self,
        city: City,
        crs: CRS,
        centre: tuple[float, float],
        viewing: Viewing,
        images: int,
        baseline_span_m: float = BASELINE_SPAN_M,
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
        offsets_m = (generator.permutation(images) + generator.random(images)) * baseline_span_m / images
        self.baselines_m = np.round(offsets_m - offsets_m[0], 3)
        self._peak_day = NORTHERN_PEAK_DAY if centre[1] >= 0 else SOUTHERN_PEAK_DAY
        self._lay_tracks(generator.normal(0, 50, images) * (np.arange(images) > 0))

    def degrees(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return longitude and latitude, (2, points), of places in the city."""
        return _transformed(self._to_degrees, east_m + self.origin_m[0], north_m + self.origin_m[1])

    @property
    def settling_dates(self) -> tuple[date, date]:
        """When the building that settles starts and stops: around the middle image."""
        days = self.city.conditions.settlement_days
        start = self.dates[len(self.dates) // 2] - timedelta(days // 2)
        return start, start + timedelta(days)

    def image(self, window: Window, feedback: Feedback) -> ImagedTile:
        """Return a window of the images. The ideal city's noise depends on the window's corner."""
        samples, targets, seen = (self._focused if self.city.realistic else self._ideal)(window, feedback)
        self._add_clutter(samples, window, feedback)
        spoil(samples, window, self.city.conditions, self.city.seed, self.layout.rows, PIXEL_M)
        return ImagedTile(samples, self._truth(targets, seen))

    def _ideal(self, window: Window, feedback: Feedback) -> _Imaged:
        """Put each echo into one pixel, in white noise."""
        generator = np.random.default_rng([self.city.seed, window.row, 3, window.column])
        blocks = self._blocks_near(window)
        targets = Targets.join([self._falling_in(window, block, feedback) for block in blocks])
        seen = self._seen(targets, self._buildings(blocks), feedback)
        targets, seen = self._in_order(targets, seen)
        rows, columns = seen.pixels
        echoes = self._echoes(targets, rows, columns, feedback) * np.exp(
            2j * np.pi * generator.random(len(rows))
        )
        noise = generator.standard_normal((len(self.dates), window.rows * window.columns, 2), np.float32)
        samples = (noise * np.float32(0.5**0.5)).view(np.complex64)[..., 0]
        pixel = (rows - window.row) * window.columns + columns - window.column
        occupied, first = np.unique(pixel, return_index=True)
        if len(pixel):
            samples[:, occupied] += np.add.reduceat(echoes * seen.images, first, axis=1)
        return samples.reshape(-1, *window.shape), targets, seen

    def _focused(self, window: Window, feedback: Feedback) -> _Imaged:
        """Spread each echo by the impulse response, add noise, and only then flatten, as a processor does."""
        samples = band_limited_noise(len(self.dates), window, self.city.seed)
        wider = Window(
            window.row - REACH, window.column - REACH, *(side + 2 * REACH for side in window.shape)
        )
        blocks = self._blocks_near(wider)
        buildings, parts, sights = self._buildings(blocks), [], []
        for block in blocks:
            everything = self.city.targets(block)
            near = np.flatnonzero(_inside(wider, *self._pixels(everything.place_m)))
            targets = everything.take(near)
            seen = self._seen(targets, buildings, feedback)
            if (lit := seen.images.any(axis=0)).any():
                echoes = self._reflectivities(everything, block)[:, near[lit]] * seen.images[:, lit]
                echoes *= self._phasors(self._moved_ranges_m(targets.take(lit), feedback))
                samples += focus(echoes, seen.position[:, lit], window)
            own = _inside(window, *seen.pixels)
            parts.append(targets.take(own))
            sights.append(seen.take(own))
        ground_ecef = self._ecef(self._on_ground(self._centres_m(*np.mgrid[window.slices].reshape(2, -1))))
        first_m = self._range_m(ground_ecef)
        for number, image in enumerate(samples):
            feedback.check()
            image *= self._phasors(first_m - self._range_m(ground_ecef, number)).reshape(window.shape)
        seen = _Seen(*(np.hstack(column) for column in zip(*sights, strict=True)))
        return samples, *self._in_order(Targets.join(parts), seen)

    def _reflectivities(self, targets: Targets, block: int) -> Complexes:
        """Return those of all a block's targets, (images, points): a lasting part and a Markov process."""
        generator, count = np.random.default_rng([self.city.seed, block, 11]), len(targets.coherence)
        lasting = np.sqrt(targets.coherence) * np.exp(2j * np.pi * generator.random(count))
        fading = generator.standard_normal((len(self.dates), count, 2)).view(np.complex128)[..., 0]
        for image, kept in enumerate(np.exp(-np.diff(self._days) / _DECAY_DAYS), 1):
            fading[image] = kept * fading[image - 1] + math.sqrt(1 - kept**2) * fading[image]
        fading *= np.sqrt((1 - targets.coherence) / 2)
        return np.asarray(10 ** (targets.reflectivity_db / 20) * (lasting + fading))

    def parcel_window(self, parcel: Parcel) -> Window:
        """Return the pixels that a parcel covers."""
        (east_m, north_m), half_m, side = parcel.corner_m, self.city.size_m / 2, round(PARCEL_M / PIXEL_M)
        return Window(round((half_m - north_m) / PIXEL_M), round((half_m + east_m) / PIXEL_M), side, side)

    def _add_clutter(self, samples: Complexes, window: Window, feedback: Feedback) -> None:
        """Add the echo of the farmland that is dry and in no shadow. It moves with the ground."""
        blocks = self._blocks_near(window)
        buildings = self._buildings(blocks)
        for parcel in (parcel for block in blocks for parcel in self.city.parcels(block)):
            rows, columns = np.mgrid[self.parcel_window(parcel).slices].reshape(2, -1)
            east_m, north_m = self._centres_m(rows, columns)
            seen = _inside(window, rows, columns) & self.city.dry(north_m)
            if not seen.any():
                continue
            ground = self.city.ground_targets(east_m, north_m, np.full(len(rows), parcel.power_db))
            lit = self._seen(ground, buildings, feedback).images
            generator = np.random.default_rng([self.city.seed, parcel.id, 6])
            speckle = parcel.speckle(self._days.astype(float), len(rows), generator)
            echoes = self._echoes(ground, rows, columns, feedback) * speckle * lit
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
        self._east = east = np.cross([0, 0, 1], up) / math.hypot(up[0], up[1])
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

    def _pixels(self, place_m: Floats) -> Integers:
        return np.asarray(np.floor(self._position(place_m)), int)

    def _position(self, place_m: Floats) -> Floats:
        """Return the fractional row and column of the ground that the radar confuses with each place."""
        wanted_m, map_m = self._radar_m(place_m), place_m[:2]
        for _ in range(_GEOCODING_STEPS):
            map_m = map_m + self._map_per_radar @ (wanted_m - self._radar_m(self._on_ground(map_m)))
        return np.asarray((self.city.size_m / 2 + np.array([-map_m[1], map_m[0]])) / PIXEL_M)

    def _centres_m(self, rows: Integers, columns: Integers) -> Floats:
        east_m, south_m = (np.array([columns, rows]) + 0.5) * PIXEL_M - self.city.size_m / 2
        return np.array([east_m, -south_m])

    def _blocks_near(self, window: Window) -> list[int]:
        """Return the blocks whose scatterers may lie over into a window, or hide those that do."""
        rows, columns = (np.array([part.start, part.stop]) for part in window.slices)
        corners_m, incidence = self._centres_m(rows, columns), math.radians(self.viewing.incidence_deg)
        tilt = math.radians(math.hypot(*self.city.slope_deg or (0, 0)))
        reach_m = 1.3 * TALLEST_M * max(math.tan(incidence + tilt), 1 / math.tan(incidence - tilt))
        return self.city.blocks_within(corners_m.min(axis=1) - reach_m, corners_m.max(axis=1) + reach_m)

    def _buildings(self, blocks: list[int]) -> list[Building]:
        return list(filter(None, map(self.city.building, blocks)))

    def _seen(self, targets: Targets, buildings: list[Building], feedback: Feedback) -> _Seen:
        """A target is seen while its own building stands, and none that would hide it."""
        images = np.ones((len(self.dates), len(targets.building)), bool)
        sideways = np.array([-self._towards_sensor[1], self._towards_sensor[0]])
        aside_m = sideways @ targets.place_m[:2]
        for building in buildings:
            feedback.check()
            edges_m = sideways @ building.corners_m
            in_line = np.flatnonzero((aside_m > edges_m.min() - 0.01) & (aside_m < edges_m.max() + 0.01))
            if len(in_line):
                stands = self.city.standing(building.id, len(self.dates))[:, None]
                hidden = in_line[building.hides(targets.place_m[:, in_line], self._towards_sensor)]
                images[:, hidden] &= ~stands
                images[:, targets.building == building.id] &= stands
        return _Seen(self._position(targets.place_m), images)

    @staticmethod
    def _in_order(targets: Targets, seen: _Seen) -> tuple[Targets, _Seen]:
        """Return the targets that some image sees, by pixel and then from the top."""
        order = np.lexsort((-targets.place_m[2], *seen.pixels[::-1]))
        order = order[seen.images.any(axis=0)[order]]
        return targets.take(order), seen.take(order)

    def _falling_in(self, window: Window, block: int, feedback: Feedback) -> Targets:
        feedback.check()
        targets = self.city.targets(block)
        return targets.take(_inside(window, *self._pixels(targets.place_m)))

    def _echoes(self, targets: Targets, rows: Integers, columns: Integers, feedback: Feedback) -> Complexes:
        """Return each target's echo, (images, points), less the phase of the ground at its pixel's centre."""
        ground_ecef = self._ecef(self._on_ground(self._centres_m(rows, columns)))
        excess_m = self._moved_ranges_m(targets, feedback)
        for image in range(len(self.dates)):
            feedback.check()
            excess_m[image] -= self._range_m(ground_ecef, image)
        return np.asarray(10 ** (targets.reflectivity_db / 20) * self._phasors(excess_m))

    def _phasors(self, range_m: Floats) -> Complexes:
        return np.asarray(np.exp(1j * (-4 * np.pi * range_m / self.viewing.wavelength_m)))

    def _moved_ranges_m(self, targets: Targets, feedback: Feedback) -> Floats:
        """Return the range from each track to where each target is on that day, (images, points)."""
        at_rest_ecef, (start, end) = self._ecef(targets.place_m), self.settling_dates
        ranges_m = np.empty((len(self.dates), len(targets.building)))
        for image, day in enumerate(self.dates):
            feedback.check()
            years = (day - self.dates[0]).days / DAYS_PER_YEAR
            season = math.cos(2 * math.pi * (day.timetuple().tm_yday - self._peak_day) / DAYS_PER_YEAR)
            settled = (1 - math.cos(math.pi * min(max((day - start) / (end - start), 0), 1))) / 2
            risen_mm = (
                targets.rise_mm_yr * years + targets.swell_mm * season - targets.settlement_mm * settled
            )
            moved_ecef = at_rest_ecef + np.outer(self._up, risen_mm / 1000)
            if self.city.conditions.eastward_mm_yr:
                moved_ecef += np.outer(self._east, targets.east_mm_yr * years / 1000)
            ranges_m[image] = self._range_m(moved_ecef, image)
        return ranges_m

    def _truth(self, targets: Targets, seen: _Seen) -> dict[str, Floats | Integers]:
        east_m, north_m, height_m = targets.place_m
        longitude, latitude = self.degrees(east_m, north_m)
        line_of_sight_m = self._line_of_sight_m(self._ecef(targets.place_m))
        per_up, per_east = [self._up, self._east] @ line_of_sight_m / np.linalg.norm(line_of_sight_m, axis=0)
        rows, columns = seen.pixels
        count = np.unique(rows * self.layout.columns + columns, return_counts=True)[1]
        return {
            "row": rows,
            "column": columns,
            "longitude": longitude,
            "latitude": latitude,
            "height_ellipse_m": height_m,
            "height_above_dem_m": height_m - self.city.ground_m(east_m, north_m),
            "velocity_mm_yr": targets.rise_mm_yr * per_up + targets.east_mm_yr * per_east,
            "seasonal_mm": targets.swell_mm * per_up,
            "snr_db": targets.reflectivity_db,
            "scatterers_in_pixel": np.repeat(count, count),
            "building": targets.building,
            "surface": targets.surface,
            "coherence": targets.coherence,
            "up_mm_yr": targets.rise_mm_yr,
            "east_mm_yr": targets.east_mm_yr,
            "step_mm": 0 - targets.settlement_mm * per_up,
            "first_image": seen.images.argmax(axis=0),
            "last_image": len(self.dates) - 1 - seen.images[::-1].argmax(axis=0),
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
