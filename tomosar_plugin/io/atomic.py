"""Outputs that appear under their final names together, and only when complete."""

import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path

from tomosar_plugin.io.file_lock import FileLock
from tomosar_plugin.records.errors import InputError, TomoSARError
from tomosar_plugin.records.feedback import Feedback

_SIDECARS = (".aux.xml", ".ovr", ".msk")
"""What GDAL and QGIS append to a file's name to store statistics and overviews of its content."""
_PREFIX = ".tomosar-partial-"
_START_S = 3600
"""How long a folder may take to get its lock, before it counts as abandoned."""
_PUBLISH_WAIT_S = 30
_RETRY_PAUSES_S = (0.1, 0.3, 0.6)
"""A map that is being drawn, or a virus scanner, holds a file for a moment longer."""

RELEASE_FILES: ContextVar[Callable[[Collection[Path]], AbstractContextManager[object]]] = ContextVar(
    "release_files", default=nullcontext
)
"""Set by a host that holds outputs open. It closes the given files for the length of a ``with`` block."""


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
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder) as trial:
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
        self._folders: dict[Path, _StagingFolder] = {}
        self._created: list[Path] = []
        self._staged: dict[Path, Path] = {}
        self._withdrawn: list[Path] = []

    def stage(self, target: str | os.PathLike[str]) -> Path:
        """Return the path at which to write what will become `target`.

        If a folder is made there, its files join those already in the folder `target`.
        """
        final = _absolute(target)
        return self._staged.setdefault(final, self._folder_in(final.parent).new / final.name)

    def withdraw(self, target: str | os.PathLike[str]) -> None:
        """Delete `target`, an outdated output, when the others are published."""
        self._withdrawn.append(_absolute(target))

    def scratch(self, beside: str | os.PathLike[str]) -> Path:
        """Return a new, empty folder on the disk of the output `beside`. It is never published."""
        return _new_folder(self._folder_in(_absolute(beside).parent).path)

    def _folder_in(self, folder: Path) -> "_StagingFolder":
        if folder not in self._folders:
            for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
                missing.mkdir(exist_ok=True)
                self._created.append(missing)
            self._folders[folder] = _StagingFolder(folder)
        return self._folders[folder]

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
            self._folder_in(folder)
        with ExitStack() as turns:
            for folder in sorted({folder.resolve() for folder in self._folders}):
                turns.enter_context(_turn_to_publish(folder))
            self._move_in(files)
        for hidden in self._folders.values():
            with suppress(OSError):  # The outputs are in place, so the run has succeeded.
                hidden.give_up_old()

    def _move_in(self, files: dict[Path, Path]) -> None:
        """Move old files aside and new ones in."""
        outdated = dict.fromkeys(
            target.with_name(target.name + sidecar)
            for target in (*files, *self._withdrawn)
            for sidecar in ("", *_SIDECARS)
        )
        moves = [(old, self._folder_in(old.parent).old / old.name) for old in outdated if old.is_file()]
        moves += [(staged, target) for target, staged in files.items()]
        with suppress(PermissionError):  # Windows moves no file that is open.
            return _move_all(moves)
        with RELEASE_FILES.get()(list(outdated)):
            for pause_s in _RETRY_PAUSES_S:
                with suppress(PermissionError):
                    return _move_all(moves)
                time.sleep(pause_s)
            return _move_all(moves)

    def _clean(self) -> None:
        for hidden in self._folders.values():
            hidden.remove()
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


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """If a move fails, undo those before it."""
    done: list[tuple[Path, Path]] = []
    try:
        for source, destination in moves:
            source.replace(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.replace(source)
        raise


def _new_folder(parent: Path, prefix: str = "") -> Path:
    """Not by `mkdtemp`: on Windows, files made in its folders stay the owner's alone wherever they move."""
    folder = parent / f"{prefix}{uuid.uuid4().hex[:12]}"
    folder.mkdir()
    return folder


def _absolute(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (resolve() would follow links)


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()


class _StagingFolder:
    """A new, hidden staging folder inside `folder`, locked for as long as it is in use.

    Attributes:
        path: The hidden folder.
        new: Where the outputs are made.
        old: Where earlier outputs wait while the new ones move in.
    """

    def __init__(self, folder: Path) -> None:
        _clear_abandoned(folder)
        self.path = _new_folder(folder, _PREFIX)
        self.new, self.old = self.path / "new", self.path / "old"
        self._lock = FileLock(self.path / "lock")
        with suppress(OSError):  # Where there are no locks, no other run can take this one and clear up.
            self._lock.acquire()
        try:
            self.new.mkdir()
            self.old.mkdir()
        except OSError:
            self.remove()
            raise

    def give_up_old(self) -> None:
        """Mark the earlier outputs as replaced, so that they are never brought back."""
        self.old.rename(self.path / "replaced")

    def remove(self) -> None:
        """Delete the folder with all that it holds."""
        self._lock.release()
        _remove(self.path)


@contextmanager
def _turn_to_publish(folder: Path) -> Iterator[None]:
    """Keep other runs from moving files into a folder, so that two sets of outputs never mix."""
    lock, waited_in_vain = FileLock(folder / f"{_PREFIX}lock"), False
    with suppress(OSError):  # A disk without locks can still take outputs.
        waited_in_vain = not lock.acquire(_PUBLISH_WAIT_S)
    if waited_in_vain:
        raise TimeoutError(f"another run is still moving its files into {folder}")
    try:
        yield
    finally:
        lock.release()


def _clear_abandoned(folder: Path) -> None:
    for hidden in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # It is another user's, or it has just gone.
            if hidden.is_symlink() or not hidden.is_dir():
                continue
            started = (hidden / "new").is_dir() or time.time() - hidden.stat().st_mtime > _START_S
            lock = FileLock(hidden / "lock")
            if started and lock.acquire():
                lock.release()
                _remove(hidden)


def _remove(hidden: Path) -> None:
    """First bring back the earlier outputs that were moved aside and never replaced."""
    with suppress(OSError):  # If they cannot be moved, they are kept where they are.
        for old in list(hidden.glob("old/*")):
            if not (hidden.parent / old.name).exists():
                old.replace(hidden.parent / old.name)
        shutil.rmtree(hidden, ignore_errors=True)
