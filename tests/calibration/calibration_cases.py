"""The outside city, spoilt in known ways, and its errors against the truth."""

from dataclasses import replace

import numpy as np

import tomosar_plugin as ts
from tomosar_plugin.calibration.arcs import PhaseFitter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.stack_sources import Image, RawBand
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space

CITY_SEARCH = ts.Search((-15, 140), (-15, 15), (-8, 8))
TARTU_SEARCH = ts.Search((-30, 120))


def build_city(data, output):
    folder, viewing = data / "city-geotiff", ts.Viewing(0.0310666, 595_000, 31.8, 350)
    return ts.build_stack([], folder / "acquisitions.csv", viewing, output, dem=folder / "dem.tif")


def times(stack, factors, folder):
    """Return a copy of a map stack with each pixel and image multiplied by a factor."""
    with StackReader(stack) as reader:
        samples = (reader.read(stack.window).samples * factors).astype("<c8")
    for index, image in enumerate(samples.T):
        image.tofile(folder / f"{index}.slc")
    images = tuple(Image(RawBand(folder / f"{index}.slc", "<c8")) for index in range(stack.image_count))
    return replace(stack, images=images, path=None)


def errors(stack, data):
    """Return the error in height, velocity and seasonal motion of every scatterer alone in its pixel."""
    truth = np.genfromtxt(data / "city-geotiff" / "truth.csv.gz", delimiter=",", names=True)
    truth = truth[truth["scatterers_in_pixel"] == 1][::3]
    with StackReader(stack) as reader:
        tile = reader.read(stack.window)
        heights_m = truth["height_ellipse_m"] - reader.surface_m(truth["row"], truth["column"])
    rates = np.vstack([tile.kz.mean(axis=0), stack.timing.motion_rates(CITY_SEARCH)])
    fitter = PhaseFitter(matching_grid(Space(rates, np.array(list(CITY_SEARCH.spans.values())))))
    index = (truth["row"] * stack.columns + truth["column"]).astype(int)
    known = np.column_stack([heights_m, truth["velocity_mm_yr"], truth["seasonal_mm"]])
    return fitter.fit(tile.samples[index], tile.kz[index]).positions - known


def spread(values):
    return 1.4826 * np.median(np.abs(values - np.median(values, axis=0)), axis=0)


def waves_rad(stack):
    """Return waves some 1 km long, and an offset, for each pixel and image."""
    rng, images = np.random.default_rng(0), stack.image_count
    places_m = np.mgrid[stack.window.slices].reshape(2, -1).T * stack.pixel_size_m
    waves = np.tensordot(places_m, rng.normal(0, 1 / 200, (2, 8, images)), 1) + rng.uniform(0, 7, (8, images))
    return 0.4 * np.cos(waves).sum(axis=1) + rng.uniform(0, 7, images)


def atmosphere(stack):
    return np.exp(1j * waves_rad(stack))
