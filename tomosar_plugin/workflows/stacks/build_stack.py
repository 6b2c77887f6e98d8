"""Make a stack from raster layers, with a table of dates and baselines or with kz rasters."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tomosar_plugin.io.formats.built.geometry import layer_geometry, layer_terrain
from tomosar_plugin.io.formats.built.images import find_images, find_layers
from tomosar_plugin.io.formats.built.polarisations import in_usual_order, other_images
from tomosar_plugin.io.formats.built.tracks import (
    Track,
    interferogram_tracks,
    listed_files,
    reference_of,
    single_look_tracks,
    with_kz,
)
from tomosar_plugin.io.formats.interface import ImportOptions, with_dem_unit
from tomosar_plugin.io.stack.assembly import (
    Product,
    assemble_stack,
    check_distinct,
    check_image_count,
    with_reversed_baselines,
)
from tomosar_plugin.io.tables import Acquisition, TableSource, read_acquisitions
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback, repeats_warnings
from tomosar_plugin.records.places import Area
from tomosar_plugin.records.stack import Stack
from tomosar_plugin.records.stack_geometry import Viewing
from tomosar_plugin.records.stack_sources import Table
from tomosar_plugin.workflows.stacks.area import crop_to_area
from tomosar_plugin.workflows.stacks.import_stack import input_path
from tomosar_plugin.workflows.stacks.stack_layer import check_layer_output, write_stack_layer

_File = str | os.PathLike[str]


@repeats_warnings
def build_stack(
    images: _File | Sequence[_File] | Mapping[str, _File | Sequence[_File]],
    table: _File | Table | None,
    viewing: Viewing,
    output: _File,
    *,
    kz: _File | Sequence[_File] = (),
    longitude: _File | None = None,
    latitude: _File | None = None,
    interferograms: bool = False,
    conjugate: bool = False,
    reverse_baselines: bool = False,
    dem: _File | None = None,
    dem_datum: str | None = None,
    dem_unit: str | None = None,
    terrain_height_m: float | None = None,
    area: Area | None = None,
    threads: int | None = None,
    memory_mb: float | None = None,
    feedback: Feedback | None = None,
) -> Stack:
    """Write the stack layer of co-registered, flattened images. They are neither copied nor changed.

    Args:
        images: One raster or many. Each complex band, or pair of I and Q bands, is an image.
            If empty, the files that the table names. For several polarisations, the rasters of each by
            its name, as in ``{"HH": ..., "HV": ...}``, with the tracks in the same order in all.
        table: A text file or a `Table`, with the columns ``date`` and ``bperp_m``, and if needed ``file``,
            ``band``, ``kz`` and ``temperature``. Baselines are positive on the upper side of the line of
            sight. With `kz`, it needs neither dates nor baselines, and may be None.
        viewing: How the radar saw the middle of the images.
        output: The GeoTIFF to write.
        kz: In place of baselines, rasters of each image's vertical wavenumber in rad/m.
            The reference's may be left out.
        longitude: For images in radar geometry, the raster of each pixel's degrees east on WGS 84.
        latitude: That of its degrees north.
        interferograms: Whether each image is one reference times the conjugate of another date.
        conjugate: Whether the stored phase has the opposite of its usual sign. It turns heights and motion.
        reverse_baselines: Whether the baselines or kz have the opposite sign. It turns heights only.
        dem: The terrain that the images were flattened to: on any map, or without a CRS on their pixels.
        dem_datum: What its heights count from: ``ellipsoid``, ``egm96``, ``egm2008`` or a vertical CRS.
        dem_unit: As in `open_stack`.
        terrain_height_m: In place of a DEM, the ellipsoidal height of level ground. With neither, 0.
        area: Keep only the pixels that can hold scatterers of this area.
        threads: How many tiles to work on at once. All cores, if None.
        memory_mb: The most memory that the work may add to the process. If None, what the threads need.
        feedback: Takes messages and progress, and may cancel.

    Returns:
        The stack, with `output` as its path.

    Raises:
        InputError: If the rasters, the table, the DEM or the output cannot be used.

    Examples:
        The demo city's table names its images:

        >>> import tomosar_plugin as ts
        >>> viewing = ts.Viewing(wavelength_m=0.031, slant_range_m=620_000, incidence_deg=36, heading_deg=350)
        >>> table, dem = "city_data/acquisitions.csv", "city_data/dem.tif"
        >>> stack = ts.build_stack([], table, viewing, "built.tif", dem=dem)
        >>> baselines_m = stack.geometry.baselines_m
        >>> stack.image_count, round(max(baselines_m) - min(baselines_m))
        (30, 286)
    """
    feedback = feedback or Feedback()
    check_layer_output(output)
    source = table if table is None or isinstance(table, Table) else input_path(table)
    options = ImportOptions(
        dem=input_path(dem) if dem else None,
        dem_datum=dem_datum or None,
        dem_unit=dem_unit or None,
        terrain_height_m=terrain_height_m,
    )
    places = _places(longitude, latitude)
    named = {name: _paths(files) for name, files in images.items()} if isinstance(images, Mapping) else {}
    polarised = in_usual_order(named)
    first = next(iter(polarised.values()), []) if isinstance(images, Mapping) else _paths(images)
    tracks = _tracks(first, source, _paths(kz), interferograms, feedback)
    reference = reference_of(tracks)
    geometry, shape = layer_geometry(tracks, reference, viewing, places, feedback)
    terrain = layer_terrain(with_dem_unit(options, feedback), shape, feedback)
    feedback.info(
        f"The images are taken as {'interferograms' if interferograms else 'single-look images'}, with "
        f"{'the opposite of their' if conjugate else 'their'} usual phase sign."
    )
    temperatures_c = [track.row.temperature_c for track in tracks]
    product = Product(
        header=Path(str(source or next(track.image.band.path for track in tracks if track.image))),
        shape=shape,
        images=tuple(track.image.image if track.image else None for track in tracks),
        dates=tuple(track.row.date for track in tracks),
        wavelength_m=viewing.wavelength_m,
        reference_index=tracks.index(reference),
        geometry=geometry,
        terrain=terrain,
        flattened_to=terrain,
        temperatures_c=tuple(value for value in temperatures_c if value is not None) or None,
        conjugated=conjugate,
        polarisations=tuple(polarised),
        other_images=other_images(polarised, tracks, bool(places), feedback),
    )
    if reverse_baselines:
        product = with_reversed_baselines(product, feedback)
    table_file = source.path if isinstance(source, Table) else source
    stack = assemble_stack(product, lambda whole: crop_to_area(whole, area, feedback=feedback), feedback)
    stack = replace(stack, headers=(table_file,) if table_file else ())
    return write_stack_layer(stack, output, threads=threads, memory_mb=memory_mb, feedback=feedback)


def _paths(files: _File | Sequence[_File]) -> list[Path]:
    return [input_path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]


def _places(longitude: _File | None, latitude: _File | None) -> list[Path]:
    places = _paths([file for file in (longitude, latitude) if file])
    if len(set(places)) == 1:
        raise InputError(f"Only {places[0]} is given to place the pixels. Give both longitude and latitude.")
    return places


def _tracks(
    files: list[Path],
    table: TableSource | None,
    kz_files: list[Path],
    interferograms: bool,
    feedback: Feedback,
) -> list[Track]:
    """Return the tracks in order of date."""
    if table is None:
        tracks = _tracks_without_table(files, kz_files, interferograms, feedback)
    else:
        rows = read_acquisitions(table, has_kz=bool(kz_files), feedback=feedback)
        kz_files = kz_files or _paths(listed_files([row.kz for row in rows], table))
        _check_rows(rows, table, bool(kz_files), interferograms, feedback)
        files = files or _paths(listed_files([row.file for row in rows], table))
        if not files:
            raise InputError(f"No images were given, and {table} names none. Choose the images.")
        join = interferogram_tracks if interferograms else single_look_tracks
        tracks = join(find_images(files, feedback), rows, table, feedback)
    check_image_count(len(tracks), table or files[0])
    if kz_files:
        tracks = with_kz(tracks, find_layers(kz_files), feedback)
    return sorted(tracks, key=lambda track: track.row.date)


def _tracks_without_table(
    files: list[Path], kz_files: list[Path], interferograms: bool, feedback: Feedback
) -> list[Track]:
    if not (files and kz_files):
        raise InputError("There is no table. Give one of dates and baselines, or give images and kz rasters.")
    images = [None] * interferograms + list(find_images(files, feedback))
    return [Track(Acquisition(line), image) for line, image in enumerate(images)]


def _check_rows(
    rows: list[Acquisition], table: TableSource, has_kz: bool, interferograms: bool, feedback: Feedback
) -> None:
    if not has_kz and any(row.baseline_m is None for row in rows):
        raise InputError(f"The table {table} gives neither baselines nor kz rasters. Add a column bperp_m.")
    if not (interferograms and rows):
        check_image_count(len(rows), table)
    dates = [row.date for row in rows]
    if has_kz:
        feedback.info(f"kz comes from the rasters, so any baselines in {table} are not used.")
    elif not any(row.file or row.band for row in rows):
        check_distinct(dates, table, "If they are tracks of one day, add a file or band column.")
    elif len(set(dates)) < len(dates):
        feedback.warn(
            f"{table} has the date {max(dates, key=dates.count)} more than once. "
            "Those images are taken as tracks of one day, with no motion between them."
        )
