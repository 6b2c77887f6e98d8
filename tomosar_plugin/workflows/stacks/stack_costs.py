"""What making and calibrating a stack take, from measurements. Times are for one core of a laptop."""

from tomosar_plugin.calibration.ps import MOST_POINTS
from tomosar_plugin.io.rasters.raster import BLOCK
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import MapGeometry
from tomosar_plugin.simulation import city, demo_forest
from tomosar_plugin.workflows.running.budget import MB, Needs, reading_needs

_PIXELS_PER_BLOCK = {
    "city": (city.BLOCK_M / city.SPACING_M) ** 2,
    "forest": (demo_forest.BLOCK_M / demo_forest.PIXEL_M) ** 2,
}


def layer_needs(stack: Stack) -> Needs:
    """Return the memory that drawing a stack layer takes: on each thread, a tile and its amplitudes."""
    return reading_needs(stack, 40, 30 + 16 * stack.image_count * BLOCK**2 / MB)


def layer_seconds(stack: Stack) -> float:
    """Return the time to read the images and, unless they are on a map already, to put them there."""
    geocoding_us = 0 if isinstance(stack.geometry, MapGeometry) else 2.5
    return _pixels(stack) * (geocoding_us + 0.03 * stack.image_count) / 1e6


def layer_disk_bytes(stack: Stack) -> float:
    """Return the size of a layer with its overviews, and of the scratch picture."""
    return _pixels(stack) * (5 if isinstance(stack.geometry, MapGeometry) else 12)


def calibration_needs(stack: Stack) -> Needs:
    """Return the memory that the network of stable points takes, and a tile on each thread."""
    points = min(MOST_POINTS, _pixels(stack) / 4)
    shared_mb = 200 + points * (3000 + 80 * stack.image_count) / MB
    return reading_needs(stack, shared_mb, max(90, layer_needs(stack).thread_mb))


def calibration_seconds(stack: Stack) -> float:
    """Return the time to find the stable points and to solve their network."""
    points = min(MOST_POINTS, _pixels(stack) / 16)
    return 3 + 2e-4 * points + _pixels(stack) * (1 + 0.08 * stack.image_count) / 1e6


def simulation_needs(images: int) -> Needs:
    """Return the memory that imaging a demo scene takes."""
    return Needs(100, 150 + 64 * images * BLOCK**2 / MB)


def simulation_costs(scene: str, blocks: int, images: int) -> tuple[float, float]:
    """Return the seconds and the bytes of disk that a demo scene takes."""
    pixels = _PIXELS_PER_BLOCK[scene] * blocks**2
    return pixels * images * 4e-7, pixels * (8 * images + 40)


def _pixels(stack: Stack) -> int:
    return stack.window.rows * stack.window.columns
