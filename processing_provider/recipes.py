"""The models that ship in the toolbox."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .algorithms import TOOLS
from .algorithms.tool import Tool
from .translation import tr


@dataclass(frozen=True)
class Output:
    """A frozen name, which scripts give as ``<step_id>:<name>``, and a label."""

    name: str
    label: str


@dataclass(frozen=True)
class Step:
    """One tool of a model. Its ``INPUT`` is the ``OUTPUT`` of the step before.

    Attributes:
        step_id: Its frozen name. QGIS lists a model's outputs in the alphabetical order of these.
        tool_id: The name of the tool.
        asks: The tool's parameters that the model asks for. Steps that name the same one share it.
        fixed: The values that the model sets, by parameter.
        output: What its ``OUTPUT`` is to the model. If None, a temporary file.
        has_extras: Whether the model opens the tool's maps and offers its report, in the tool's stead.
    """

    step_id: str
    tool_id: str
    asks: Sequence[str] = ()
    fixed: Mapping[str, Any] = field(default_factory=dict)
    output: Output | None = None
    has_extras: bool = False

    @property
    def tool(self) -> type[Tool]:
        """The tool's class."""
        return next(tool for tool in TOOLS if tool.tool_id == self.tool_id)

    def extras(self, kind: object) -> dict[str, str]:
        """Return the labels, by name, of the results of one kind that the model takes over."""
        results = self.tool.further_outputs if self.has_extras else {}
        return {name: label for name, (other, label) in results.items() if other is kind}


@dataclass(frozen=True)
class Recipe:
    """A model's frozen name, its title in the toolbox, the paragraphs of its help, and its steps."""

    model_id: str
    title: str
    about: Sequence[str]
    steps: Sequence[Step]


_IMPORT = Step(
    "import", "importstack", ("INPUT", "FOLDER", "STACK", "DEM", "DEM_DATUM", "TERRAIN_HEIGHT", "EXTENT")
)
_HEIGHTS = ("HEIGHT_MIN", "HEIGHT_MAX")
_SOURCE = tr("Give a product of SNAP, GAMMA, ISCE2 or MiaplPy with a DEM, or else a stack layer.")
_EDITING = tr("To change other settings, right-click the model in the toolbox and open a copy of it.")

CITY = Recipe(
    "citymodel",
    tr("City model"),
    (
        tr("Turns the stack of a city into a point cloud with height and motion, maps and a surface model."),
        _SOURCE,
        tr(
            "It imports the stack, calibrates its phase, inverts it with the Bayesian detector, drops "
            "uncertain and isolated points, and makes a surface model of the rest."
        ),
        _EDITING,
    ),
    (
        _IMPORT,
        Step(
            "calibrate",
            "calibrate",
            (*_HEIGHTS, "MOTION", "REFERENCE_POINT"),
            output=Output("STACK", tr("Calibrated stack layer")),
        ),
        Step(
            "detect",
            "bayesian",
            (*_HEIGHTS, "MOTION", "MAX_SCATTERERS", "EXTENT", "CRS", "VERTICAL_DATUM"),
            {"LOAD_RESULTS": False, "NEIGHBOURS": True},
            Output("CLOUD", tr("All points")),
            has_extras=True,
        ),
        Step("filter", "filtercloud", ("LOAD_RESULTS",), output=Output("FILTERED", tr("Filtered cloud"))),
        Step("surface", "rasterisecloud", output=Output("SURFACE", tr("Surface model"))),
    ),
)
FOREST = Recipe(
    "forestmodel",
    tr("Forest model"),
    (
        tr("Turns the stack of a forest into a cube of the echo by height, and maps of ground and canopy."),
        _SOURCE,
        tr("It imports the stack, calibrates its phase if it needs that, and estimates profiles with Capon."),
        _EDITING,
    ),
    (
        _IMPORT,
        Step("calibrate", "calibrateforest", ("ALWAYS",)),
        Step(
            "profiles",
            "capon",
            (*_HEIGHTS, "WINDOW", "EXTENT", "LOAD_RESULTS"),
            output=Output("CUBE", tr("Tomogram cube")),
        ),
    ),
)
RECIPES = (CITY, FOREST)
