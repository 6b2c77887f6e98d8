"""Find each image's row in the table of acquisitions."""

from collections.abc import Callable, Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path, PurePosixPath
from unicodedata import normalize

from tomosar_plugin.io.formats.built.images import Layer, imaginary_files, without_part
from tomosar_plugin.io.tables.acquisitions import Acquisition
from tomosar_plugin.io.tables.columns import TableSource
from tomosar_plugin.io.text.dates import dates_in_name
from tomosar_plugin.io.text.reading import spellings
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback


def listed_files(names: Sequence[str], table: TableSource) -> list[Path]:
    """Return the files that a table names, relative to its own folder, each once, with any Q files."""
    path = table if isinstance(table, Path) else table.path
    files = []
    for name in filter(None, names):
        if path is None and not Path(name).is_absolute():
            raise InputError(f"The table {table} has no folder in which to find {name}. Choose the layers.")
        options = [(path.parent if path else Path()) / text.replace("\\", "/") for text in spellings(name)]
        file = next((option for option in options if option.exists()), options[0])
        files += [file, *imaginary_files(file)] if file.exists() else [file]
    return list(dict.fromkeys(files))


def match_images(
    images: Sequence[Layer], rows: Sequence[Acquisition], table: TableSource, feedback: Feedback
) -> list[Acquisition]:
    """Return each image's row: by the table's files and bands, else by dates in the names, else in order."""
    one_file = len({row.file for row in rows}) == 1 and not images[0].alone
    if any(row.band or (row.file and not one_file) for row in rows):
        matched = [_best(image, rows, table, _naming) for image in images]
    elif len({row.date for row in rows}) == len(rows) and len({tuple(dates_of(i)) for i in images}) > 1:
        feedback.info(f"The rows of {table} are matched to the dates in the images' names.")
        matched = [_best(image, rows, table, _date_nearness) for image in images]
    elif len(images) == len(rows):
        matched = list(rows)
        feedback.warn(
            f"Neither names nor dates tie the rows of {table} to the images, so they are paired in order, "
            f"from {images[0]} with line {rows[0].line}. Add a file or band column to be sure."
        )
    else:
        raise InputError(
            f"The table {table} has {len(rows)} rows for {len(images)} images. Give one row each."
        )
    for row in rows:
        if matched.count(row) != 1:
            names = [str(image) for image, found in zip(images, matched, strict=True) if found == row]
            raise InputError(
                f"Line {row.line} of the table {table} ({row.band or row.file or row.date}) matches "
                f"{' and '.join(names) or f'none of the {len(images)} images'}. Give one image for each row."
            )
    return matched


def dates_of(layer: Layer) -> list[date]:
    """Return the dates in a band's name, or failing any in its file's, or in its folder's."""
    path = layer.band.path
    return dates_in_name(layer.description) or dates_in_name(path.name) or dates_in_name(path.parent.name)


def name_score(layer: Layer, name: str) -> int:
    """Return how well a table's text names a layer's file or band. Zero if it does not."""
    parts = [layer, *filter(None, [layer.imaginary])]
    ours = [text for part in parts for text in (str(part.band.path), part.description) if text]
    if layer.imaginary:
        path = layer.band.path
        ours += [str(path.parent / (without_part(path.stem) + path.suffix)), without_part(layer.description)]
    return max(_shared_ending(mine, theirs) for mine in ours for theirs in spellings(name)) if name else 0


def _best(
    image: Layer, rows: Sequence[Acquisition], table: TableSource, score: Callable[[Layer, Acquisition], int]
) -> Acquisition:
    scores = [score(image, row) for row in rows]
    highest = max(scores)
    best = [row for row, value in zip(rows, scores, strict=True) if value == highest > 0]
    if len(best) != 1:
        found = f"lines {best[0].line} and {best[1].line}" if best else "no row"
        raise InputError(
            f"The table {table} has {found} for the image {image}. Give it one, with its "
            f"{'file name' if image.alone else 'number in a column headed band'}."
        )
    return best[0]


def _naming(image: Layer, row: Acquisition) -> int:
    if not row.band:
        return name_score(image, row.file)
    named = row.band == str(image.band.band) or (not row.band.isdigit() and name_score(image, row.band))
    return (name_score(image, row.file) if row.file else 1) if named else 0


def _shared_ending(ours: str, theirs: str) -> int:
    """Count the names, from the file's own upwards, that agree. `theirs` may leave out the extension."""
    (stem, mine), (_, other) = _names(ours), _names(theirs)
    if other[0] not in (mine[0], stem):
        return 0
    agree = [first == second for first, second in zip(mine[1:], other[1:], strict=False)]
    return 1 + [*agree, False].index(False)


@lru_cache(8192)
def _names(text: str) -> tuple[str, tuple[str, ...]]:
    """Return a path's stem, and its names from the last to the first, in one spelling."""
    path = PurePosixPath(normalize("NFC", text).replace("\\", "/").casefold())
    return path.stem, path.parts[::-1] or ("",)


def _date_nearness(image: Layer, row: Acquisition) -> int:
    """Score the last date in a name above an earlier one."""
    dates = dates_of(image)
    return (row.date in dates) + (row.date in dates[-1:])
