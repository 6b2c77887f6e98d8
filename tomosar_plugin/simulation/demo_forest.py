"""The demo forest, and airborne images of it from exact antenna-to-scatterer ranges.

Nothing here uses a steering matrix or the library's geometry. Places are metres east, north and up of the
forest's middle, on the axes of its map grid.
"""

import math

import numpy as np
from pyproj import CRS, Transformer

from tomosar_plugin.records.arrays import Complexes, Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.raster_layout import RasterLayout
from tomosar_plugin.records.stack_geometry import Viewing
from tomosar_plugin.records.window import Window

PIXEL_M, BLOCK_M = 2.0, 120.0
TRUTHS = {
    "ground_height": "m",
    "canopy_top": "m",
    "forest_height": "m",
    "ground_to_volume": "dB",
}
"""The unit of each map of the truth."""

_TALLEST_M, _SHORTEST_M = 32.0, 6.0
_CROWN_SHARE = 0.6
_EXTINCTION_DB_M = 0.1
_NOISE_POWER = 0.05
_KZ_SPACING = 0.085
"""Between tracks in the middle of the swath, in rad/m: an ambiguity height of 74 m."""
_LAYERS, _WAVES = 24, 8
POLARISATIONS = ("HH", "HV", "VV")
_GROUND_MIX = np.linalg.cholesky(np.array([[1, 0, -0.4 + 0.2j], [0, 0.03, 0], [-0.4 - 0.2j, 0, 0.6]]))
_CROWN_MIX = np.linalg.cholesky([[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 1]])
"""Roots of the polarisations' covariance: a double bounce, and a cloud of thin branches at all angles."""
_SCREEN_RAD, _SCREEN_M = 1.2, 400.0


class DemoForest:
    """Hills under a canopy of varying height with clearings, seen from parallel tracks side by side.

    Attributes:
        layout: The images' grid.
        polarimetric: Whether it is seen in all `POLARISATIONS`.
        raw: Whether each track has a smooth phase screen, as errors in its path leave.
        taper: The share of a crown's depth over which it thins out towards its top.
    """

    def __init__(
        self,
        blocks: int,
        seed: int,
        crs: CRS,
        centre: tuple[float, float],
        viewing: Viewing,
        images: int,
        *,
        polarimetric: bool = False,
        raw: bool = False,
        taper: float = 0.0,
    ) -> None:
        self.polarimetric, self.raw, self.taper = polarimetric, raw, taper
        self._seed, self._viewing, self.size_m = seed, viewing, blocks * BLOCK_M
        to_map = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        origin_m, side = np.round(to_map.transform(*centre)), round(self.size_m / PIXEL_M)
        left, top = (origin_m + np.array([-0.5, 0.5]) * self.size_m).tolist()
        self.layout = RasterLayout(
            side, side, "complex64", crs.to_wkt(), (left, PIXEL_M, 0, top, 0, -PIXEL_M)
        )
        generator = np.random.default_rng([seed, 0])
        self._waves = generator.random((4, 3, _WAVES))
        screens = np.random.default_rng([seed, 2]).random((images, 3, _WAVES))
        self._waves = np.concatenate([self._waves, screens])
        east, north = np.subtract(to_map.transform(centre[0], centre[1] + 1e-3), to_map.transform(*centre))
        turn_deg = viewing.heading_deg + (90 if viewing.look_side == "right" else -90)
        look = math.radians(turn_deg) + math.atan2(east, north)
        self._look = np.array([math.sin(look), math.cos(look)])
        self._lay_tracks(np.arange(images) + np.r_[0, generator.uniform(-0.2, 0.2, images - 1)])

    def dem_m(self, east_m: Floats, north_m: Floats) -> Floats:
        """Return the ellipsoidal height of the DEM, which misses the ground by up to a few metres."""
        return 200 + 5 * self._field(0, east_m, north_m, 600)

    def truth(self, east_m: Floats, north_m: Floats) -> dict[str, Floats]:
        """Return each of `TRUTHS`. Heights count from the DEM, and a clearing has no ratio."""
        ground_m, trees_m = self._ground_m(east_m, north_m), self._trees_m(east_m, north_m)
        ratio_db = np.where(trees_m > 0, self._ratio_db(east_m, north_m), np.nan)
        return dict(zip(TRUTHS, (ground_m, ground_m + trees_m, trees_m, ratio_db), strict=True))

    def places(self, window: Window) -> tuple[Floats, Floats]:
        """Return east and north of a window's pixels."""
        rows, columns = (np.mgrid[window.slices] + 0.5) * PIXEL_M
        return columns - self.size_m / 2, self.size_m / 2 - rows

    def image(self, window: Window, feedback: Feedback) -> tuple[Complexes, Floats]:
        """Return a window's flattened samples and kz, each (images, rows, columns).

        A pixel sums the ground and thin layers of crown on its range circle, each with its own speckle.
        The samples of further polarisations follow as further images.
        """
        generator = np.random.default_rng([self._seed, 1, window.row, window.column])
        east_m, north_m = self.places(window)
        pixels = np.array([east_m, north_m, self.dem_m(east_m, north_m)])
        flat = self._phases(pixels, 0.0)

        def speckle(power: Floats | float, *shape: int) -> Complexes:
            parts = generator.standard_normal((2, *shape, *window.shape))
            return np.asarray((parts[0] + 1j * parts[1]) * np.sqrt(power / 2))

        count = len(POLARISATIONS) if self.polarimetric else 1
        samples = speckle(_NOISE_POWER, count, len(flat))
        for layer in range(-1, _LAYERS):
            feedback.check()
            height_m, power = self._ground(pixels) if layer < 0 else self._crown(pixels, layer, generator)
            phase = (self._phases(pixels, height_m) - flat).astype(np.float32)
            mix = (_GROUND_MIX if layer < 0 else _CROWN_MIX)[:count, :count]
            echoes = np.einsum("pq,qrc->prc", mix, speckle(power, count))
            samples += echoes[:, None] * (np.cos(phase) + 1j * np.sin(phase))
        for track in range(1, len(flat)) if self.raw else ():
            samples[:, track] *= np.exp(1j * _SCREEN_RAD * self._field(4 + track, east_m, north_m, _SCREEN_M))
        samples = samples.reshape(-1, *window.shape)
        rates = self._phases(pixels, 0.5) - self._phases(pixels, -0.5)
        return samples.astype(np.complex64), (rates - rates[0]).astype(np.float32)

    def _lay_tracks(self, spacings: Floats) -> None:
        viewing, incidence = self._viewing, math.radians(self._viewing.incidence_deg)
        self._near_m = viewing.slant_range_m * math.sin(incidence)
        self._altitude_m = float(self.dem_m(np.zeros(1), np.zeros(1))[0]) + self._near_m / math.tan(incidence)
        if self._near_m < self.size_m + 200:
            raise InputError(
                f"A forest of {self.size_m:g} m reaches too near to the flight line, {self._near_m:.0f} m "
                "from its middle. Give fewer blocks, or a longer slant range."
            )
        baseline_m = _KZ_SPACING * viewing.wavelength_m * self._near_m / (4 * np.pi)
        self._tracks_m = spacings * baseline_m / math.cos(incidence)

    def _field(self, index: int, east_m: Floats, north_m: Floats, shortest_m: float) -> Floats:
        """Return a smooth field of unit variance, from waves of one to three times `shortest_m`."""
        total = np.zeros(np.shape(east_m), np.float32)
        for length, turn, start in self._waves[index].T:
            along_m = east_m * math.cos(np.pi * turn) + north_m * math.sin(np.pi * turn)
            total += np.sin((2 * np.pi * (along_m / (shortest_m * (1 + 2 * length)) + start)).astype("f4"))
        return np.asarray(total.astype(float) * math.sqrt(2 / _WAVES))

    def _ground_m(self, east_m: Floats, north_m: Floats) -> Floats:
        return self._field(1, east_m, north_m, 200)

    def _trees_m(self, east_m: Floats, north_m: Floats) -> Floats:
        height_m = np.minimum(18 + 7 * self._field(2, east_m, north_m, 180), _TALLEST_M)
        return np.where(height_m < _SHORTEST_M, 0, height_m)

    def _ratio_db(self, east_m: Floats, north_m: Floats) -> Floats:
        return 2 * self._field(3, east_m, north_m, 250) - 2

    def _on_circle(self, pixels: Floats, height_m: Floats | float) -> tuple[Floats, Floats, Floats]:
        """Return east, north and distance from the first track's line, `height_m` up the range circles."""
        across_m, depth_m = (
            self._near_m + np.tensordot(self._look, pixels[:2], 1),
            self._altitude_m - pixels[2],
        )
        raised_m = np.sqrt(across_m**2 + depth_m**2 - (depth_m - height_m) ** 2)
        east_m, north_m = pixels[:2] + np.multiply.outer(self._look, raised_m - across_m)
        return east_m, north_m, raised_m

    def _phases(self, pixels: Floats, height_m: Floats | float) -> Floats:
        across_m = self._on_circle(pixels, height_m)[2] - self._tracks_m[:, None, None]
        range_m = np.sqrt(across_m**2 + (self._altitude_m - pixels[2] - height_m) ** 2)
        return np.asarray(-4 * np.pi / self._viewing.wavelength_m * range_m)

    def _ground(self, pixels: Floats) -> tuple[Floats, Floats]:
        """Return the height at which each range circle meets the ground, and its power."""
        height_m = np.zeros(pixels.shape[1:])
        for _ in range(4):
            east_m, north_m, _ = self._on_circle(pixels, height_m)
            height_m = self.dem_m(east_m, north_m) + self._ground_m(east_m, north_m) - pixels[2]
        return height_m, 10 ** (self._ratio_db(east_m, north_m) / 10)

    def _crown(self, pixels: Floats, layer: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Return a random height within a layer, and its power. An upright column's crown has 1 in all."""
        thickness_m = (_TALLEST_M + 16) / _LAYERS
        height_m = (layer + generator.random(pixels.shape[1:])) * thickness_m - 3
        east_m, north_m, _ = self._on_circle(pixels, height_m)
        trees_m = self._trees_m(east_m, north_m)
        top_m = self.dem_m(east_m, north_m) + self._ground_m(east_m, north_m) + trees_m
        depth_m, crown_m = top_m - pixels[2] - height_m, _CROWN_SHARE * np.maximum(trees_m, _SHORTEST_M)
        fading = (
            2 * _EXTINCTION_DB_M * math.log(10) / 10 / math.cos(math.radians(self._viewing.incidence_deg))
        )
        density = fading * np.exp(-fading * depth_m) / -np.expm1(-fading * crown_m)
        if self.taper:
            thinning = fading * crown_m * self.taper
            lost = (1 + np.expm1(-thinning) / thinning) / -np.expm1(-fading * crown_m)
            density *= np.minimum(depth_m / (self.taper * crown_m), 1) / (1 - lost)
        return height_m, np.where(
            (trees_m > 0) & (depth_m > 0) & (depth_m < crown_m), density * thickness_m, 0
        )
