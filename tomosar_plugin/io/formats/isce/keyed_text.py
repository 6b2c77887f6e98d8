"""Text files with a name and a number on each line: ISCE2's baselines and MintPy's ``.rsc``."""

import math
import re
from pathlib import Path

from tomosar_plugin.io.formats.isce.component import to_number
from tomosar_plugin.io.text.reading import read_text
from tomosar_plugin.records.errors import InputError


def keyed_numbers(path: Path, name: str) -> list[float]:
    """Return the number on each line that starts with `name`, in any letter case."""
    numbers = []
    for line in read_text(path).splitlines():
        if match := re.fullmatch(rf"{re.escape(name)}(?:[\s:=]+(.*))?", line.strip(), re.IGNORECASE):
            text = match.group(1) or ""
            numbers.append(to_number(text.partition("#")[0].replace("\N{MINUS SIGN}", "-")))
            if not math.isfinite(numbers[-1]):
                raise InputError(f"In {path}, {name} is {text[:40]!r}. Give a number, such as 0.0555.")
    return numbers
