"""Have the project's layers let go of files while a run replaces them. Windows moves no open file."""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue

from qgis.core import QgsProject
from qgis.PyQt.QtCore import QCoreApplication, QObject, pyqtSignal, pyqtSlot

_WAIT_S = 10
_Job = Callable[[], None]


class _MainThread(QObject):
    """Does a job on the thread that owns the layers: at once if it is asked there, and else in its turn."""

    asked = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        if (application := QCoreApplication.instance()) is not None:
            self.moveToThread(application.thread())
        self.asked.connect(self._do)

    @pyqtSlot(object)  # type: ignore[untyped-decorator]
    def _do(self, job: _Job) -> None:
        job()


_MAIN_THREAD = _MainThread()


class HeldFiles:
    """Carries the work's requests to the layers, by way of the thread that waits for the work."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job] = SimpleQueue()

    @contextmanager
    def released(self, files: Collection[Path]) -> Iterator[None]:
        """Close the layers of `files` for the block, then open them again. The work's thread calls this."""
        sources: dict[str, str] = {}
        closed: Future[None] = Future()

        def close() -> None:
            try:
                sources.update(_sources_in(files))
                _set_sources(dict.fromkeys(sources, ""))
            finally:
                closed.set_result(None)

        self._jobs.put(close)
        wait([closed], _WAIT_S)
        try:
            yield
        finally:
            self._jobs.put(lambda: _set_sources(sources))

    def serve(self) -> None:
        """Pass the requests on. The waiting thread calls this, which may be the main thread itself."""
        while not self._jobs.empty():
            _MAIN_THREAD.asked.emit(self._jobs.get())


def _sources_in(files: Collection[Path]) -> dict[str, str]:
    """Return the sources, by layer id, that are among the files."""
    wanted = {file.resolve() for file in files}
    return {
        key: layer.source()
        for key, layer in QgsProject.instance().mapLayers().items()
        if layer.providerType() in ("gdal", "ogr", "copc", "pdal")
        and Path(layer.source().partition("|")[0]).resolve() in wanted
    }


def _set_sources(sources: dict[str, str]) -> None:
    for key, source in sources.items():
        if (layer := QgsProject.instance().mapLayer(key)) is not None:
            layer.setDataSource(source, layer.name(), layer.providerType())
            layer.triggerRepaint()
