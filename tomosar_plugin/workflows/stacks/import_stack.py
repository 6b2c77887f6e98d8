"""Open a stack layer or a processor's product, and import a product as a layer."""

import os
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

from tomosar_plugin.io.dates import only_date
from tomosar_plugin.io.formats.interface import ImportOptions, with_dem_unit
from tomosar_plugin.io.formats.registry import read_product
from tomosar_plugin.io.stack.assembly import assemble_stack
from tomosar_plugin.io.stack.layer import SUFFIXES, read_stack_layer
from tomosar_plugin.io.temperatures import read_temperatures
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_sources import DemTerrain, Table
from tomosar_plugin.workflows.stacks.area import crop_to_area
from tomosar_plugin.workflows.stacks.stack_layer import check_layer_output, write_stack_layer


def open_stack(
    source: str | os.PathLike[str],
    *,
    dem: str | os.PathLike[str] | None = None,
    dem_datum: str | None = None,
    dem_unit: str | None = None,
    terrain_height_m: float | None = None,
    polarisation: str | None = None,
    flattening: str | None = None,
    conjugate: bool = False,
    reverse_baselines: bool = False,
    reference_date: date | str | None = None,
    temperatures: str | os.PathLike[str] | Table | None = None,
    area: Area | None = None,
    feedback: Feedback | None = None,
) -> Stack:
    """Return the stack in a layer or a product. Nothing is written.

    Args:
        source: A stack layer, or a product's header, table or folder. The format is found from it.
        dem: The elevation model from which heights count. By default the product's own heights or,
            if it has none, a level surface.
        dem_datum: What the DEM's heights are above: ``ellipsoid``, ``egm96``, ``egm2008`` or a vertical
            CRS. By default what its CRS says, or else the ellipsoid.
        dem_unit: The unit of its heights, ``m`` or ``ft``. By default what it states, or else that of
            its map, with a warning if that is feet.
        terrain_height_m: In place of a DEM, the ellipsoidal height of a level surface.
        polarisation: Such as ``VV``. By default a co-polar one.
        flattening: The surface whose phase the images have already lost: ``none``, ``ellipsoid`` or
            ``terrain``. By default what the product records.
        conjugate: Whether the stored phase has the opposite of its format's sign. It turns heights
            and motion.
        reverse_baselines: Whether the baselines have the opposite of their format's sign. It turns heights
            only, and is refused where baselines come from orbits.
        reference_date: The date to which the images were resampled, which GAMMA does not record.
            Of OPERA and NISAR, any date; by default the middle one.
        temperatures: A text file or a `Table` with the columns ``date`` and ``temperature_c``, for
            thermal motion. It may hold other days too.
        area: The part of the map to work on. By default the whole scene. In a folder of several
            OPERA bursts or NISAR frames, it also chooses one.
        feedback: Takes what was found and assumed.

    Raises:
        InputError: If the source is not a usable stack.

    Examples:
        >>> import tomosar_plugin as ts
        >>> stack = ts.open_stack("city.tif")
        >>> stack.image_count, stack.rows, stack.columns
        (30, 80, 80)
        >>> stack.period
        '2021-01-09 to 2023-03-01'
    """
    path, feedback = input_path(source), feedback or Feedback()
    options = ImportOptions(
        dem=input_path(dem) if dem else None,
        dem_datum=dem_datum or None,
        dem_unit=dem_unit or None,
        terrain_height_m=terrain_height_m,
        polarisation=polarisation or None,
        flattening=flattening,
        conjugate=bool(conjugate),
        reverse_baselines=bool(reverse_baselines),
        reference_date=_one_date(reference_date) if reference_date else None,
    )
    crop = partial(crop_to_area, area=area, feedback=feedback)
    if path.suffix.lower() in SUFFIXES and path.is_file():
        stack = crop(_open_layer(path, options))
    else:
        options = replace(with_dem_unit(options, feedback), area=area)
        stack = assemble_stack(read_product(path, options, feedback), crop, feedback)
    return _with_temperatures(stack, temperatures, feedback) if temperatures else stack


def as_stack(stack: Stack | str | os.PathLike[str], feedback: Feedback | None = None) -> Stack:
    """Return a stack, opened if a path was given."""
    return stack if isinstance(stack, Stack) else open_stack(stack, feedback=feedback)


@repeats_warnings
def import_stack(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    dem: str | os.PathLike[str] | None = None,
    dem_datum: str | None = None,
    dem_unit: str | None = None,
    terrain_height_m: float | None = None,
    polarisation: str | None = None,
    flattening: str | None = None,
    conjugate: bool = False,
    reverse_baselines: bool = False,
    reference_date: date | str | None = None,
    temperatures: str | os.PathLike[str] | Table | None = None,
    area: Area | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Stack:
    r"""Write the stack layer of a product. The images are neither copied nor changed.

    Args:
        source: A product's header, table or folder.
        output: The GeoTIFF to write.
        dem: As in `open_stack`.
        dem_datum: As in `open_stack`.
        dem_unit: As in `open_stack`.
        terrain_height_m: As in `open_stack`.
        polarisation: As in `open_stack`.
        flattening: As in `open_stack`.
        conjugate: As in `open_stack`.
        reverse_baselines: As in `open_stack`.
        reference_date: As in `open_stack`.
        temperatures: As in `open_stack`.
        area: As in `open_stack`.
        threads: How many tiles to work on at once. All cores, if None.
        memory_mb: The most memory that the work may add to the process. If None, what the threads need.
        feedback: Takes messages and progress, and may cancel.

    Returns:
        The stack, with `output` as its path.

    Examples:
        A stack layer is a source too. This one gets a temperature for each date:

        >>> import tomosar_plugin as ts
        >>> from pathlib import Path
        >>> lines = [f"{day},{day.month + 5}" for day in ts.open_stack("city.tif").timing.dates]
        >>> _ = Path("weather.csv").write_text("\n".join(["date,temperature_c", *lines]))
        >>> stack = ts.import_stack("city.tif", "thermal.tif", temperatures="weather.csv")
        >>> stack.path.name, stack.timing.temperatures_c[0]
        ('thermal.tif', 6.0)
    """
    check_layer_output(output)
    stack = open_stack(
        source,
        dem=dem,
        dem_datum=dem_datum,
        dem_unit=dem_unit,
        terrain_height_m=terrain_height_m,
        polarisation=polarisation,
        flattening=flattening,
        conjugate=conjugate,
        reverse_baselines=reverse_baselines,
        reference_date=reference_date,
        temperatures=temperatures,
        area=area,
        feedback=feedback,
    )
    return write_stack_layer(stack, output, threads=threads, memory_mb=memory_mb, feedback=feedback)


def input_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of an input, which must exist and be readable."""
    found = Path(path).expanduser().absolute()
    if not os.access(found, os.R_OK):
        raise InputError(f"{found} does not exist, or may not be read. Check its path.")
    return found.resolve() if ".." in found.parts else found


def _one_date(given: date | str) -> date:
    if not (day := only_date(str(given))):
        raise InputError(f"The reference date is {given!r}. Write it as 2020-06-25.")
    return day


def _with_temperatures(stack: Stack, table: str | os.PathLike[str] | Table, feedback: Feedback) -> Stack:
    source = table if isinstance(table, Table) else input_path(table)
    found_c = read_temperatures(source, stack.timing.dates, feedback)
    feedback.info(f"Temperatures from {source}: {min(found_c):.1f} to {max(found_c):.1f} degrees Celsius.")
    return replace(stack, timing=replace(stack.timing, temperatures_c=found_c))


def _open_layer(path: Path, options: ImportOptions) -> Stack:
    stack = read_stack_layer(path)
    if options.polarisation and stack.polarisations:
        stack, options = stack.polarisation(options.polarisation), replace(options, polarisation=None)
    terrain = stack.terrain
    if options.dem and isinstance(terrain, DemTerrain) and terrain.path.samefile(options.dem):
        same = options.dem_datum in (None, terrain.datum) and options.dem_unit in (None, terrain.unit)
        options = replace(options, dem=None, dem_datum=None, dem_unit=None) if same else options
    if given := [name for name, usual in vars(ImportOptions()).items() if getattr(options, name) != usual]:
        raise InputError(
            f"The stack layer {path} already has its terrain, polarisation, flattening, sign and reference. "
            f"Leave out: {', '.join(given)}. Or import or build the stack again from its images."
        )
    return stack
