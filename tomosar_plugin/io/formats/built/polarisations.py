"""Join the rasters of further polarisations to the tracks of the first."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from tomosar_plugin.io.dates import dates_in_name
from tomosar_plugin.io.formats.built.geometry import shared_grid
from tomosar_plugin.io.formats.built.images import Layer, find_images
from tomosar_plugin.io.formats.built.tracks import Track
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback
from tomosar_plugin.records.stack import POLARISATIONS
from tomosar_plugin.records.stack_sources import Image


def in_usual_order(files: Mapping[str, list[Path]]) -> dict[str, list[Path]]:
    """Return each polarisation's files, first the one that best serves alone."""
    named = {str(name).upper(): paths for name, paths in files.items()}
    if len(named.keys() & POLARISATIONS) < len(files):
        raise InputError(f"The polarisations are {list(files)}. Give any of HH, HV, VH and VV, each once.")
    if len(named) > 1 and (empty := [name for name, paths in named.items() if not paths]):
        raise InputError(f"The polarisation {empty[0]} has no images. Give them, or leave it out.")
    return {name: named[name] for name in POLARISATIONS if name in named}


def other_images(
    files: Mapping[str, list[Path]], tracks: Sequence[Track], in_radar_geometry: bool, feedback: Feedback
) -> tuple[tuple[Image, ...], ...]:
    """Return the images of all polarisations but the first, in the order of the first's `tracks`."""
    if len(files) < 2:
        return ()
    paths = [path for each in files.values() for path in each]
    if twice := [path for path in paths if sum(path in each for each in files.values()) > 1]:
        raise InputError(f"{twice[0]} is given for two polarisations. Give each its own rasters.")
    shared_grid(paths, not in_radar_geometry, feedback)
    (first, ours), *others = ((name, find_images(each, feedback)) for name, each in files.items())
    for name, theirs in others:
        if len(theirs) != len(ours):
            raise InputError(
                f"{name} has {len(theirs)} images and {first} has {len(ours)}. "
                "Give every polarisation the same tracks, in the same order."
            )
        for one, other in zip(ours, theirs, strict=True):
            if _dates(one) and _dates(other) and _dates(one) != _dates(other):
                raise InputError(
                    f"{other} is in the place of {one}, but is named for another date. "
                    "Give every polarisation's tracks in the same order."
                )
    feedback.info(f"The polarisations are {', '.join(files)}. Their images are paired in the order given.")
    places = {layer.band: place for place, layer in enumerate(ours)}
    order = [places[track.image.band] for track in tracks if track.image]
    if len(order) < len(tracks):
        raise InputError("Several polarisations need single-look images. Give those, or one polarisation.")
    return tuple(tuple(theirs[place].image for place in order) for _, theirs in others)


def _dates(layer: Layer) -> list[object]:
    return list(dates_in_name(layer.band.path.stem if layer.alone else layer.description))
