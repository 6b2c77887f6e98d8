"""Parse an XML header of bounded size, with no document type and so no entities."""

from pathlib import Path

# Entities are refused below.
from xml.etree.ElementTree import Element, TreeBuilder  # nosec B405
from xml.parsers import expat

from tomosar_plugin.records.errors import InputError

LARGEST_HEADER_BYTES = 512 * 2**20


def read_xml(path: Path) -> Element:
    """Return the root element of an XML file."""

    def refuse_doctype(*_: object) -> None:
        raise InputError(f"{path} declares a DOCTYPE, which no radar header needs. Export the product again.")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        if path.stat().st_size > LARGEST_HEADER_BYTES:
            raise InputError(
                f"{path} is larger than {LARGEST_HEADER_BYTES >> 20} MB. Give the product's header."
            )
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                parser.Parse(chunk, False)
        parser.Parse(b"", True)
    except InputError:
        raise
    except (OSError, expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path} cannot be read as XML ({error}). Copy or export it again.") from error
    return builder.close()
