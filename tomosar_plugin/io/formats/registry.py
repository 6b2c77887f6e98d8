"""The formats in which stacks are recognised. A new one needs only its entry in `FORMATS`."""

from dataclasses import replace
from pathlib import Path

from tomosar_plugin.io.formats.biomass.product import BIOMASS
from tomosar_plugin.io.formats.gamma.product import GAMMA
from tomosar_plugin.io.formats.geocoded.nisar import NISAR
from tomosar_plugin.io.formats.geocoded.opera import OPERA
from tomosar_plugin.io.formats.interface import ImportOptions, StackFormat
from tomosar_plugin.io.formats.isce.product import ISCE2
from tomosar_plugin.io.formats.miaplpy import MIAPLPY
from tomosar_plugin.io.formats.snap.product import SNAP
from tomosar_plugin.io.stack.assembly import Product, with_reversed_baselines
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

FORMATS: list[StackFormat] = [SNAP, ISCE2, OPERA, NISAR, BIOMASS, MIAPLPY, GAMMA]
"""The first that recognises a source reads it."""


def read_product(source: Path, options: ImportOptions, feedback: Feedback) -> Product:
    """Return the product in a file or folder, with the choices applied that are the same in every format."""
    stack_format, header = _recognise(source)
    product = stack_format.read(header, options, feedback)
    if options.reference_date not in (None, own := product.dates[product.reference_index]):
        raise InputError(
            f"{product.header} records the reference date {own}, not {options.reference_date}. Leave it out."
        )
    feedback.info(
        "Phase sign, by your choice: the opposite of this format's, so the images are conjugated when read."
        if options.conjugate
        else "Phase sign: assumed to be this format's usual one, in which an echo's phase falls with range."
    )
    if options.reverse_baselines:
        product = with_reversed_baselines(product, feedback)
    return replace(product, conjugated=options.conjugate)


def _recognise(source: Path) -> tuple[StackFormat, Path]:
    """Return the format of a source, and the header of its one product."""
    for stack_format in FORMATS:
        headers = stack_format.recognise(source)
        if len(headers) > 1:
            names = ", ".join(header.name for header in headers[:5])
            raise InputError(
                f"The folder {source} holds {len(headers)} products ({names}). Give one of them."
            )
        if headers:
            return stack_format, headers[0]
    raise InputError(
        f"{source} is none of these: a stack layer; {'; '.join(known.name for known in FORMATS)}. "
        "For other images with a table of baselines, use 'Build stack'."
    )
