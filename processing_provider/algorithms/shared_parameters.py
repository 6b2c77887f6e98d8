"""Parameters that several tools take."""

from collections.abc import Mapping

from ..loading import group_on_completion
from ..parameters import (
    Call,
    Choice,
    CloudInput,
    Crs,
    Number,
    OptionalRaster,
    OptionalText,
    RasterOutput,
    Switch,
)
from ..parameters.stacks import StackInput
from ..translation import tr

Options = Mapping[str, Number]
"""A method's expert settings, by their names in the library."""

STACK_INPUT = StackInput(
    "INPUT", tr("Stack layer"), tr("A layer made by importing, building, simulating or calibrating a stack.")
)
STACK_OUTPUT = RasterOutput(
    "OUTPUT",
    tr("Stack layer"),
    tr(
        "A GeoTIFF of the mean amplitude that also describes the stack; the other tools take it as input. "
        "It refers to your images by relative path, so move it only together with them."
    ),
)
THREADS = Number(
    "THREADS",
    tr("Threads"),
    tr("How many cores to use. All, if not set. The result does not depend on it."),
    optional=True,
    minimum=1,
    decimals=0,
    advanced=True,
)
MEMORY = Number(
    "MEMORY",
    tr("Memory budget (MB)"),
    tr(
        "The most memory that the tool may add to what QGIS holds. It uses fewer cores if it must. "
        "If not set, it takes what its cores need. The result does not depend on it."
    ),
    optional=True,
    minimum=1,
    decimals=0,
    advanced=True,
)
DEM = OptionalRaster("DEM", tr("DEM"), tr("The terrain from which heights are counted, in any CRS."))
DEM_DATUM: Choice[str | None] = Choice(
    "DEM_DATUM",
    tr("The DEM's heights are above"),
    tr("Most public DEMs count from a geoid. A wrong choice puts every point off by up to 100 m."),
    options={
        tr("What its CRS says, or else the ellipsoid"): None,
        tr("The WGS 84 ellipsoid"): "ellipsoid",
        tr("The EGM96 geoid (SRTM, NASADEM, ASTER, ALOS)"): "egm96",
        tr("The EGM2008 geoid (Copernicus DEM)"): "egm2008",
    },
)
DEM_UNIT: Choice[str | None] = Choice(
    "DEM_UNIT",
    tr("The DEM's heights are in"),
    tr("Needed if the DEM states no unit, and its heights are in another one than its map."),
    options={tr("What it states, or else the unit of its map"): None, tr("Metres"): "m", tr("Feet"): "ft"},
    advanced=True,
)
TERRAIN_HEIGHT = Number(
    "TERRAIN_HEIGHT",
    tr("Constant height in place of a DEM (m)"),
    tr("The height of level ground above the WGS 84 ellipsoid."),
    optional=True,
    advanced=True,
)
CONJUGATE = Switch(
    "CONJUGATE",
    tr("Reverse the phase sign"),
    tr("Turn this on if the images were conjugated: both heights and motion come out reversed."),
    default=False,
    advanced=True,
)
REVERSE_BASELINES = Switch(
    "REVERSE_BASELINES",
    tr("Reverse the baseline sign"),
    tr(
        "Turn this on if the baselines or kz have the other sign: the scene is upside down, but its motion "
        "is right. Not for baselines that come from orbits."
    ),
    default=False,
    advanced=True,
)
CRS = Crs(
    "CRS",
    tr("Output CRS"),
    tr("The CRS of the cloud and the maps. The scene's UTM zone if not set."),
    advanced=True,
)
CELL_SIZE = Number(
    "CELL_SIZE",
    tr("Cell size of the maps (m)"),
    tr("The side of the maps' cells. If not set, a round size that holds about two pixels of the stack."),
    optional=True,
    minimum=0,
    advanced=True,
)
VERTICAL_DATUM: Choice[str | None] = Choice(
    "VERTICAL_DATUM",
    tr("Output heights are above"),
    tr("What the cloud's Z counts from. A geoid gives heights above sea level, and needs its grid in PROJ."),
    options={
        tr("What the output CRS says, or else the ellipsoid"): None,
        tr("The WGS 84 ellipsoid"): "ellipsoid",
        tr("The EGM96 geoid"): "egm96",
        tr("The EGM2008 geoid"): "egm2008",
    },
    advanced=True,
)
SCHEDULER = OptionalText(
    "SCHEDULER",
    tr("Dask scheduler"),
    tr(
        "The address of a Dask cluster on a network that you trust, such as tcp://127.0.0.1:8786. Its "
        "workers must find the stack's files at the same paths. If not set, this computer does the work."
    ),
    advanced=True,
)
RESOURCES = {"threads": THREADS, "memory_mb": MEMORY, "scheduler": SCHEDULER}
CLOUD_INPUT = CloudInput(
    "INPUT",
    tr("Point cloud"),
    tr("A cloud on the map, or a LAS or LAZ file, made by one of the urban tools or the city products."),
)
CLOUD_OR_LIDAR = CloudInput(
    "INPUT", tr("Point cloud"), tr("A cloud on the map, or a LAS or LAZ file: one of TomoSAR's, or lidar.")
)
LOAD_RESULTS = Switch(
    "LOAD_RESULTS",
    tr("Open the results when done"),
    tr(
        "Adds the styled cloud and any maps to the project, in one group. They are written either way. "
        "Turn it off in batches, in scripts and in the middle of a model."
    ),
    default=True,
)
LEVEL_GAINS = Switch(
    "LEVEL_GAINS",
    tr("Level the images' gains"),
    tr("Removes differences in brightness between the dates, which would make one scatterer look like two."),
    default=True,
    advanced=True,
)


def group_by_stack(call: Call, title: str) -> None:
    """Gather a run's results in a group that is named after its stack layer and its tool."""
    stack = STACK_INPUT.layer(call)
    group_on_completion(call.context, f"{stack.name()}: {title}" if stack else title, stack)
