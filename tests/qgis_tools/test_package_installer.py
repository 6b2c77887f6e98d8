"""The installer with real pip, on wheels made here and with no package index."""

import sys
from importlib import import_module
from zipfile import ZipFile

import pytest
from qgis.PyQt.QtCore import QEventLoop, QTimer


@pytest.fixture
def offer(tmp_path, monkeypatch):
    """Make the tools need only `tomosar_probe`. Return a function that publishes a release of it."""
    from tomosar.processing_provider import dependencies, package_folder
    from tomosar.processing_provider.installer import installation

    needed = (*dependencies.REQUIREMENTS[:2], dependencies.Requirement("tomosar_probe", "1.0"))
    for module in (dependencies, installation):
        monkeypatch.setattr(module, "REQUIREMENTS", needed)
        monkeypatch.setattr(module, "EXTRAS", ())
    for module in (package_folder, installation):
        monkeypatch.setattr(module, "profile_folder", lambda: tmp_path / "my prófile")
    (tmp_path / "my prófile").mkdir()
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))

    def publish(version, *, needs="numpy", code="", name="tomosar_probe"):
        record = f"{name}-{version}.dist-info"
        with ZipFile(tmp_path / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}.py", f"__version__ = '{version}'\n{code}")
            about = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\nRequires-Dist: {needs}\n"
            wheel.writestr(f"{record}/METADATA", about)
            wheel.writestr(
                f"{record}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
            )
            wheel.writestr(f"{record}/RECORD", "")

    yield publish
    sys.modules.pop("tomosar_probe", None)


@pytest.fixture
def profile(tmp_path):
    return lambda: sorted(path.name for path in (tmp_path / "my prófile").rglob("*"))


def install(*, cancel_at=None):
    """Press Install, and return the dialog when the installation has ended."""
    from tomosar.processing_provider.installer.dialog import InstallerDialog

    dialog, loop, timer = InstallerDialog(), QEventLoop(), QTimer()

    def watch():
        if cancel_at and cancel_at in dialog.log.toPlainText() and dialog.is_running():
            dialog.reject()
        if not dialog.is_running():
            loop.quit()

    timer.timeout.connect(watch)
    timer.start(20)
    dialog.install_button.click()
    loop.exec()
    timer.stop()
    return dialog


def test_the_release_that_fits_numpy_is_usable_at_once(offer, profile, monkeypatch, tmp_path):
    from tomosar.processing_provider.dependencies import import_dependencies

    (tmp_path / "qgis-bin.exe").touch()
    monkeypatch.setattr(sys, "executable", str(tmp_path / "qgis-bin.exe"))
    offer("1.0")
    offer("2.0", needs="numpy>=99")
    offer("99.0", name="numpy", needs="pip")
    dialog = install()
    assert "The tools are ready" in dialog.status.text(), dialog.log.toPlainText()
    assert "tomosar_probe 1.0" in dialog.log.toPlainText()
    assert import_dependencies() == ""
    assert not [name for name in profile() if name.startswith(("numpy", "scipy", "tomosar-installing"))]


def test_source_code_is_never_built(offer, profile, tmp_path):
    with ZipFile(tmp_path / "tomosar_probe-1.0.zip", "w") as source:
        source.writestr("tomosar_probe-1.0/setup.py", "")
    dialog = install()
    assert "no ready-built packages" in dialog.status.text()
    assert "from versions: none" in dialog.log.toPlainText()
    assert dialog.install_button.isEnabled()
    assert profile() == []


def test_a_package_that_does_not_load_is_not_kept(offer, profile):
    offer("1.0", code="raise SystemError('built for another numpy')")
    offer(import_module("numpy").__version__, name="numpy", needs="tomosar_probe")
    path, dialog = list(sys.path), install()
    assert dialog.status.text().startswith("Nothing was changed. A package fails to load")
    assert "built for another numpy" in dialog.log.toPlainText()
    assert (profile(), sys.path) == ([], path)


def test_a_copy_that_does_not_load_gets_a_fresh_one_beside_it(offer, tmp_path):
    offer("1.0", code="raise SystemError('built for another numpy')")
    ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "system")
    sys.path.append(str(tmp_path / "system"))
    offer("1.1")
    offer(import_module("numpy").__version__, name="numpy", needs="tomosar_probe")
    assert "The tools are ready" in install().status.text()
    assert import_module("tomosar_probe").__version__ == "1.1"
    assert not list(tmp_path.glob("my prófile/**/numpy.py"))


def test_cancelling_at_the_last_step_leaves_nothing(offer, profile):
    offer("1.0", code="import time\nprint('Stuck', flush=True)\ntime.sleep(60)")
    assert install(cancel_at="Stuck").status.text() == "Cancelled. Nothing was changed."
    assert profile() == []


def test_an_old_release_in_use_is_left_alone_until_a_restart(offer, profile, tmp_path):
    offer("0.5")
    ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "system")
    sys.path.append(str(tmp_path / "system"))
    import_module("tomosar_probe")
    offer("1.0")
    assert "Restart QGIS" in install().status.text()
    assert "tomosar_probe-1.0.dist-info" in profile()
    assert "0.5" in (tmp_path / "system" / "tomosar_probe.py").read_text()


@pytest.fixture
def no_pip(offer, tmp_path):
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden" / "pip.py").write_text("raise SystemExit('No module named pip')")
    sys.path.insert(0, str(tmp_path / "hidden"))


def test_a_python_with_no_pip_borrows_one(offer, no_pip, profile):
    offer("1.0")
    assert "The tools are ready" in install().status.text()
    assert "pip" not in profile()


def test_with_no_way_to_pip_the_remedy_is_named(no_pip, profile, monkeypatch, tmp_path):
    from tomosar.processing_provider.installer import python_and_pip

    monkeypatch.setattr(python_and_pip, "WHEEL_FOLDERS", ())
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "sudo apt install python3-pip" in install().status.text()
    assert profile() == []


def test_the_diagnostics_name_the_versions_and_what_is_missing(monkeypatch):
    import numpy
    from qgis.core import Qgis
    from tomosar.processing_provider.diagnostics import diagnostics

    monkeypatch.setitem(sys.modules, "laspy", None)
    report = diagnostics()
    assert f"QGIS: {Qgis.version()}\n" in report
    assert f"numpy: {numpy.__version__} (" in report
    assert report.endswith("laspy is not installed")


def test_a_second_installation_replaces_what_the_first_supplied(offer, profile, monkeypatch):
    from tomosar.processing_provider.installer import installation

    # It stands for scipy in a QGIS that comes without.
    monkeypatch.setattr(installation, "_KEPT", (*installation._KEPT, "tomosar_probe"))
    for version in ("1.0", "1.1"):
        offer(version)
        assert install().status.text().startswith("Installed.")
        assert [name for name in profile() if name.endswith("-info")] == [
            f"tomosar_probe-{version}.dist-info"
        ]


def test_a_package_that_loads_everywhere_but_in_qgis_is_reported(offer):
    offer("1.0", code="import sys\nif 'qgis' in sys.modules: raise ImportError('different Team IDs')")
    status = install().status.text()
    assert status.startswith("The packages were installed, but QGIS cannot load them")
    assert "different Team IDs" in status


def test_the_size_of_the_download_is_said_first(monkeypatch):
    from tomosar.processing_provider.installer.dialog import InstallerDialog

    monkeypatch.setitem(sys.modules, "numba", None)
    dialog = InstallerDialog()
    assert "The download is about 64 MB" in dialog.status.text()
