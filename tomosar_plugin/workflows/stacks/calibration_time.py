"""How long a calibration takes. The rates were measured on the hardware that the manual names."""

from typing import NamedTuple

from tomosar_plugin.calibration.arcs import difference_space
from tomosar_plugin.calibration.ps import cell_size
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.signal.matched_filter import matching_grid
from tomosar_plugin.signal.steering import Space
from tomosar_plugin.workflows.running.budget import pixel_count
from tomosar_plugin.workflows.stacks.stack_layer import current_layer, layer_seconds

_ARCS_PER_POINT, _TRIAL_ARCS = 3.6, 8192
_SECONDS_PER_PRODUCT = 3.3e-11
_MOST_SCREEN_GAIN = 1.5
"""From threads: the network is integrated on one."""


class Forecast(NamedTuple):
    """The seconds until the candidates are found, and from then on."""

    reading_s: float
    rest_s: float


def forecast(stack: Stack, space: Space, threads: int) -> Forecast:
    """Return how long it takes to calibrate a stack with a search's space."""
    pixels, images = pixel_count([stack.window]), stack.image_count
    points = pixels / cell_size(stack.window) ** 2
    products = (_ARCS_PER_POINT * points + _TRIAL_ARCS) * matching_grid(difference_space(space)).size * images
    arcs_s, screens_s = 4e-6 * points + _SECONDS_PER_PRODUCT * products, 0.4 + 1.8e-6 * points * images
    layer_s = 1e-7 * pixels if current_layer(stack) else layer_seconds(stack) / threads
    return Forecast(
        pixels * (1.4 + 0.015 * images) / 1e6 / threads,
        arcs_s / threads + screens_s / min(threads, _MOST_SCREEN_GAIN) + layer_s,
    )
