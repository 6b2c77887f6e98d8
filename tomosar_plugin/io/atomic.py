"""Outputs that appear under their final names together, and only when complete."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tomosar_plugin.io.workroom import PREFIX, Workroom, turn_to_publish
from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback

_SIDECARS = (".aux.xml", ".ovr", ".msk")
"""What GDAL and QGIS append to a file's name to store statistics and overviews of its content."""


def check_output(
    path: str | os.PathLike[str], *, suffixes: Sequence[str] = (), inputs: Iterable[Path] = ()
) -> Path:
    """Refuse an output that cannot be written, without creating anything.

    Args:
        path: The output file. Folders that lead to it need not exist yet.
        suffixes: The endings allowed, in lower case, such as ``(".las", ".laz")``. Any, if empty.
        inputs: Files that the work reads, and so must not replace.

    Returns:
        The output's absolute path.
    """
    target = _absolute(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"The output {target} must end in {' or '.join(suffixes)}. Change its name.")
    try:
        _check_existing(target, inputs)
        folder = next(parent for parent in target.parents if parent.exists())
        with tempfile.TemporaryDirectory(prefix=PREFIX, dir=folder) as trial:
            (Path(trial) / target.name).touch()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"The output {target} cannot be written: {_cause(error)}. Choose another folder or name."
        ) from error
    return target


def _check_existing(target: Path, inputs: Iterable[Path]) -> None:
    if not target.exists():
        return
    if not target.is_file():
        raise InputError(f"The output {target} is a folder or a device. Give the name of a file.")
    if any(source.exists() and target.samefile(source) for source in inputs):
        raise InputError(f"The output {target} is also an input, which would be lost. Choose another name.")
    if not os.access(target, os.W_OK):
        raise InputError(f"The output {target} is read-only. Allow writing to it, or choose another name.")


class Staging:
    """Files in the making. Get one from `staged_outputs`.

    A staged file has its final name inside a hidden folder beside its target, so drivers see the
    right suffix, and files staged for one folder keep their relative paths to each other.
    """

    def __init__(self) -> None:
        self._workrooms: dict[Path, Workroom] = {}
        self._created: list[Path] = []
        self._staged: dict[Path, Path] = {}
        self._withdrawn: list[Path] = []

    def stage(self, target: str | os.PathLike[str]) -> Path:
        """Return the path at which to write what will become `target`.

        If a folder is made there, its files join those already in the folder `target`.
        """
        final = _absolute(target)
        return self._staged.setdefault(final, self._workroom(final.parent).new / final.name)

    def withdraw(self, target: str | os.PathLike[str]) -> None:
        """Delete `target`, an outdated output, when the others are published."""
        self._withdrawn.append(_absolute(target))

    def scratch(self, beside: str | os.PathLike[str]) -> Path:
        """Return a new, empty folder on the disk of the output `beside`. It is never published."""
        return Path(tempfile.mkdtemp(dir=self._workroom(_absolute(beside).parent).path))

    def _workroom(self, folder: Path) -> Workroom:
        if folder not in self._workrooms:
            for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
                missing.mkdir(exist_ok=True)
                self._created.append(missing)
            self._workrooms[folder] = Workroom(folder)
        return self._workrooms[folder]

    def _files(self) -> dict[Path, Path]:
        """Return the staged file for each final one, with staged folders unpacked."""
        return {
            target / file.relative_to(staged): file
            for target, staged in self._staged.items()
            for file in (sorted(staged.rglob("*")) if staged.is_dir() else [staged])
            if not file.is_dir()
        }

    def _publish(self) -> None:
        files = self._files()
        for folder in {target.parent for target in files}:
            self._workroom(folder)
        with ExitStack() as turns:
            for folder in sorted({folder.resolve() for folder in self._workrooms}):
                turns.enter_context(turn_to_publish(folder))
            self._move_in(files)
        for workroom in self._workrooms.values():
            with suppress(OSError):  # The outputs are in place, so the run has succeeded.
                workroom.give_up_old()

    def _move_in(self, files: dict[Path, Path]) -> None:
        """Move old files aside and new ones in. If a move fails, undo those before it."""
        outdated = dict.fromkeys(
            target.with_name(target.name + sidecar)
            for target in (*files, *self._withdrawn)
            for sidecar in ("", *_SIDECARS)
        )
        moves = [(old, self._workroom(old.parent).old / old.name) for old in outdated if old.is_file()]
        moves += [(staged, target) for target, staged in files.items()]
        done: list[tuple[Path, Path]] = []
        try:
            for source, destination in moves:
                source.replace(destination)
                done.append((source, destination))
        except BaseException:
            for source, destination in reversed(done):
                destination.replace(source)
            raise

    def _clean(self) -> None:
        for workroom in self._workrooms.values():
            workroom.remove()
        for folder in reversed(self._created):
            with suppress(OSError):  # It holds published files.
                folder.rmdir()


@contextmanager
def staged_outputs(feedback: Feedback | None = None) -> Iterator[Staging]:
    """Stage files in a ``with`` block, and publish them all if it ends well.

    A failure or a cancel leaves nothing new and keeps every earlier output. Close the files
    before the block ends. What a killed run left in an output's folder is cleared.
    """
    staging = Staging()
    try:
        yield staging
        (feedback or Feedback()).check()
        staging._publish()
    except OSError as error:
        raise TomoSARError(
            f"No output was written: {error}. Check that the disk has room and that no other "
            "program, or layer in QGIS, holds an earlier output open."
        ) from error
    finally:
        staging._clean()


def _absolute(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (resolve() would follow links)


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()
