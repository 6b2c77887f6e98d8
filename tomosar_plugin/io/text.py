"""Read a text or XML file of bounded size, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

# Entities are refused below.
from xml.etree.ElementTree import Element, TreeBuilder  # nosec B405
from xml.parsers import expat

from tomosar_plugin.records.errors import InputError

_LARGEST_TEXT_BYTES = 16 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
"""Windows-1252 with its gaps filled, so that the bytes can be had back."""

_CODE_PAGES = (*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)), "mac-roman")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"SQLite format")

# Entities are refused below.


LARGEST_HEADER_BYTES = 512 * 2**20


def read_text(path: Path) -> str:
    """Return a file's text. One that is not Unicode is read as Western European."""
    try:
        with path.open("rb") as file:
            stored = file.read(_LARGEST_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"The file {path} cannot be read ({error.strerror}). Check its path.") from error
    if len(stored) > _LARGEST_TEXT_BYTES or stored.startswith(_SPREADSHEETS):
        raise InputError(
            f"{path} is not a text file of at most {_LARGEST_TEXT_BYTES >> 20} MB. If it is a table, save it "
            "as CSV, or open it in QGIS and choose that layer."
        )
    encoding = next((name for mark, name in _MARKS.items() if stored.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in stored[:2]:
        encoding = "utf-16-be" if stored[0] == 0 else "utf-16-le"
    try:
        text = stored.decode(encoding)
    except UnicodeDecodeError:
        text = "".join(_WESTERN[byte] for byte in stored)
    return re.sub("[\ufeff\u200b\0\x1a]", "", text)


def spellings(text: str) -> list[str]:
    """Return text from `read_text`, then what it says if the file was in another code page."""
    if text.isascii() or not set(text) <= set(_WESTERN):
        return [text]
    stored = bytes(map(_WESTERN.index, text))
    return list(dict.fromkeys([text, *(stored.decode(page, "replace") for page in _CODE_PAGES)]))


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
