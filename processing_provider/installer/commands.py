"""Run a series of programs between the desktop's own events, so that it never freezes."""

import codecs
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from qgis.PyQt.QtCore import QObject, QProcess, QProcessEnvironment, pyqtSignal

from ..translation import tr

Result = TypeVar("Result")


class InstallationError(Exception):
    """Says why the packages were not installed, and what to do."""


class LoadingError(Exception):
    """Says that the packages were installed, but that QGIS cannot load them."""


@dataclass(frozen=True)
class Command:
    """A program to run, with no shell.

    Attributes:
        words: The program and its arguments.
        folder: Where it runs.
        environment: The variables that differ from those of QGIS.
        heading: What the log says first. A command with none is a silent probe.
    """

    words: Sequence[str | Path]
    folder: Path
    environment: Mapping[str, str]
    heading: str = ""


Steps = Generator[Command, bool, Result]
"""Yields each command, and is told whether it succeeded."""


class Runner(QObject):
    """Runs steps. `logged` carries their output, and `ended` whether they succeeded and the last word."""

    logged = pyqtSignal(str)
    ended = pyqtSignal(bool, str)

    def __init__(self, steps: Steps[str]) -> None:
        super().__init__()
        self._steps = steps
        self._process: QProcess | None = None
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def start(self) -> None:
        """Run the first command."""
        self._advance(None)

    def is_running(self) -> bool:
        """Return whether a command is running."""
        return self._process is not None

    def cancel(self) -> None:
        """Stop the running command, and let the steps clear up."""
        if self._process is None:
            return
        process, self._process = self._process, None
        process.blockSignals(True)
        process.kill()
        process.waitForFinished(5000)
        self._steps.close()
        self.ended.emit(False, tr("Cancelled. Nothing was changed."))

    def _advance(self, succeeded: bool | None) -> None:
        self._process = None
        try:
            command = next(self._steps) if succeeded is None else self._steps.send(succeeded)
        except StopIteration as end:
            self.ended.emit(True, end.value)
        except LoadingError as error:
            self.ended.emit(False, str(error))
        except (InstallationError, OSError, ValueError) as error:
            self.ended.emit(False, tr("Nothing was changed. {reason}").format(reason=error))
        else:
            self._run(command)

    def _run(self, command: Command) -> None:
        environment = QProcessEnvironment.systemEnvironment()
        for name, value in command.environment.items():
            environment.insert(name, value)
        process = self._process = QProcess(self)
        process.setProcessEnvironment(environment)
        process.setWorkingDirectory(str(command.folder))
        process.setStandardInputFile(QProcess.nullDevice())
        process.setProcessChannelMode(QProcess.ProcessChannelMode.MergedChannels)
        if command.heading:
            self.logged.emit(f"\n{command.heading}\n")
            process.readyRead.connect(
                lambda: self.logged.emit(self._decoder.decode(bytes(process.readAll())))
            )
        process.finished.connect(self._finished)
        process.errorOccurred.connect(self._failed)
        program, *arguments = map(str, command.words)
        process.start(program, arguments)

    def _finished(self, code: int, status: QProcess.ExitStatus) -> None:
        self._advance(code == 0 and status == QProcess.ExitStatus.NormalExit)

    def _failed(self, error: QProcess.ProcessError) -> None:
        if error == QProcess.ProcessError.FailedToStart:
            self._advance(False)
