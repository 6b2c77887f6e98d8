"""Read OPERA's co-registered Sentinel-1 bursts (CSLC-S1), which COMPASS writes one to a file and date."""

from tomosar_plugin.io.formats.geocoded.granule import Granule, GranuleFile
from tomosar_plugin.io.formats.geocoded.product import Producer

_PROCESSING = "metadata/processing_information"


def _holds(file: GranuleFile) -> bool:
    """A burst's static layers have the same groups, but no image."""
    return file.has("identification/burst_id") and not file.has("data/los_east")


def _granule(file: GranuleFile) -> Granule:
    grid = file.grid("data/x_coordinates", "data/y_coordinates", "data/projection")
    burst = file.text("identification/burst_id").upper().replace("_", "-")
    axes_m = [file.numbers(f"metadata/orbit/position_{axis}") for axis in "xyz"]
    return Granule(
        file.path,
        scene=f"burst {burst}",
        track=burst.partition("-")[0],
        day=file.day("identification/zero_doppler_start_time"),
        produced=file.text("identification/processing_date_time", ""),
        images=file.images("data", grid),
        grid=grid,
        footprint=file.footprint("identification/bounding_polygon"),
        orbit=file.orbit("metadata/orbit/time", axes_m),
        wavelength_m=file.number(f"{_PROCESSING}/input_burst_metadata/wavelength", 0.05, 0.06),
        look_side=file.look_side("identification/look_direction"),
        flattened=file.all_true(
            f"{_PROCESSING}/parameters/ellipsoidal_flattening_applied",
            f"{_PROCESSING}/parameters/topographic_flattening_applied",
        ),
    )


OPERA = Producer("OPERA CSLC-S1", "OPERA_L2_CSLC-S1_T*", _holds, _granule).stack_format
