import sys
from configparser import ConfigParser

import pytest
from qgis.core import QgsApplication, QgsProcessingException
from tool_runs import run

from scripts.build_zip import ROOT
from tomosar_plugin import __version__


def tools():
    listed = QgsApplication.processingRegistry().providerById("tomosar").algorithms()
    return [tool for tool in listed if tool.groupId() != "models"]


def test_every_tool_is_listed_with_help_and_one_main_output():
    for tool in tools():
        assert tool.canExecute() == (True, "")
        assert tool.shortHelpString()
        assert not tool.icon().isNull()
        outputs = tool.destinationParameterDefinitions()
        assert [each.name() for each in outputs if not each.flags() & each.Flag.FlagOptional] == ["OUTPUT"]
        assert all(each.help().endswith(".") for each in tool.parameterDefinitions())


def test_the_dialogs_show_the_defaults_of_the_library():
    from tomosar.processing_provider.algorithms import TOOLS, simulate_stack
    from tomosar.processing_provider.algorithms.inversion import Inversion

    from tomosar_plugin.urban.methods import METHODS
    from tomosar_plugin.workflows.stacks.simulate_stack import simulate_stack as simulate

    inversions = [tool for tool in TOOLS if issubclass(tool, Inversion)]
    assert {tool.method for tool in inversions} == set(METHODS)
    assert inversions[0].method == min(inversions, key=lambda tool: tool.title.lower()).method == "bayesian"
    for tool in inversions:
        shown = {name: option.default for name, option in tool.options.items()}
        assert shown == {name: option.default for name, option in METHODS[tool.method].options.items()}
    for name, parameter in simulate_stack.SETTINGS.items():
        assert parameter.default == simulate.__kwdefaults__[name]


def test_plugin_and_library_agree_on_version_and_requirements():
    from tomosar.processing_provider.dependencies import EXTRAS, REQUIREMENTS

    metadata = ConfigParser()
    metadata.read(ROOT / "metadata.txt")
    assert metadata["general"]["version"] == __version__
    declared = (ROOT / "pyproject.toml").read_text().replace("laspy[lazrs]", "laspy")
    for needed in REQUIREMENTS + EXTRAS:
        assert needed.name in metadata["general"]["about"]
        assert needed.name == "lazrs" or f'"{needed}"' in declared


def test_the_provider_loads_without_numba_and_laspy_and_says_what_to_install(in_new_qgis):
    said = in_new_qgis("""
sys.modules["numba"] = sys.modules["laspy"] = None
plugin = start_plugin()
tools = application.processingRegistry().providerById("tomosar").algorithms()
own = sum(tool.groupId() != "models" for tool in tools)
print(own, {tool.canExecute()[0] for tool in tools}, tools[0].canExecute()[1])
""")
    assert said.startswith(f"{len(tools())} {{False}}")
    assert "numba is not installed; laspy is not installed" in said
    assert "Plugins > TomoSAR > Install Python Packages" in said


@pytest.mark.parametrize("version", ["0.50.1", "0.62.1"])
def test_an_unusable_numba_is_named(version, tmp_path, monkeypatch):
    record = tmp_path / f"numba-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: numba\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(QgsProcessingException, match=f"numba is version {version}"):
        run("simulatestack")


def test_a_numpy_too_old_for_numba_is_named(tmp_path, monkeypatch):
    record = tmp_path / "numpy-1.21.5.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: numpy\nVersion: 1.21.5\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(QgsProcessingException, match=r"numpy is version 1\.21\.5, but numpy>=1\.22"):
        run("simulatestack")


def test_a_package_that_fails_to_import_is_named(tmp_path, monkeypatch):
    (tmp_path / "laspy.py").write_text("raise SystemError('built for another numpy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "laspy", raising=False)
    with pytest.raises(QgsProcessingException, match=r"laspy fails to load \(built for another numpy"):
        run("simulatestack")


def test_starting_is_light_and_unloading_leaves_nothing(in_new_qgis):
    in_new_qgis("""
for name in [name for name in sys.modules if name.startswith("tomosar_plugin")]:
    del sys.modules[name]
sys.path.remove("")
path, registry = list(sys.path), application.processingRegistry()
for _ in range(2):
    plugin = start_plugin()
    plugin.initGui()
    assert registry.algorithmById("tomosar:sl1mmer") and sys.path == path
    assert not {"numba", "laspy", "tomosar.tomosar_plugin"} & set(sys.modules)
    plugin.unload()
    assert registry.providerById("tomosar") is None
    assert not [name for name in sys.modules if name.startswith("tomosar_plugin")]
""")


def test_another_version_of_the_library_is_refused(in_new_qgis):
    said = in_new_qgis("""
sys.modules["tomosar_plugin"].__version__ = "0.0.1"
from qgis.core import Qgis
application.messageLog().messageReceived[str, str, Qgis.MessageLevel].connect(print)
start_plugin()
assert application.processingRegistry().providerById("tomosar") is None
""")
    assert "version 0.0.1 of its library is already imported" in said


@pytest.mark.parametrize(
    ("module", "package", "names"),
    [
        ("pywt", "PyWavelets", {"waveletcs"}),
        (
            "matplotlib",
            "matplotlib",
            {"stackreport", "benchmark", "drawsection", "trainnetwork", "trainforestnetwork"},
        ),
    ],
)
def test_only_the_tools_that_need_an_extra_ask_for_it_before_they_run(module, package, names, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    refusals = {tool.name(): tool.canExecute()[1] for tool in tools() if not tool.canExecute()[0]}
    assert set(refusals) == names
    assert all(f"{package} is not installed.\nIn QGIS, choose Plugins" in text for text in refusals.values())


def test_the_menu_and_the_notice_open_their_windows_and_leave_with_the_plugin(in_new_qgis):
    in_new_qgis("""
sys.path.append("tests/qgis_tools")
from desktop_window import Desktop
from qgis.PyQt.QtWidgets import QDialog, QPushButton
sys.excepthook = lambda *fault: (sys.__excepthook__(*fault), os._exit(1))
sys.modules["numba"] = None
start_plugin().unload()
desktop = Desktop()
desktop.show()
plugin = sys.modules["tomosar"].classFactory(desktop)
plugin.initGui()
(notice,) = desktop.messages.items()
notice.findChild(QPushButton).click()
installer = desktop.findChild(QDialog, "TomoSARInstaller")
assert installer.isVisible() and "numba is not installed" in installer.status.text()
installer.close()
for action in desktop.menu.actions():
    action.trigger()
assert installer.isVisible() and desktop.findChild(QDialog, "TomoSARDiagnostics").isVisible()
assert desktop.canvas.mapTool()
plugin.unload()
assert not (desktop.menu.actions() or desktop.bar.actions() or desktop.messages.items())
assert not installer.isVisible()
""")
