"""The ``importstack`` tool."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFile,
)

import tomosar_plugin as ts

from ..parameters import (
    Call,
    Choice,
    OptionalFile,
    OptionalRaster,
    OptionalText,
    Parameter,
    TableInput,
)
from ..translation import tr
from ..worker import run_on_thread
from .area_parameters import AREA_PARAMETERS, read_area
from .shared_parameters import (
    CONJUGATE,
    DEM,
    DEM_DATUM,
    DEM_UNIT,
    MEMORY,
    REVERSE_BASELINES,
    STACK_OUTPUT,
    TERRAIN_HEIGHT,
    THREADS,
)
from .tool import Tool


class _FileOrFolder(QgsProcessingParameterFile):
    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        """Accept any path. The library says what is wrong with it."""
        return isinstance(value, str) or bool(super().checkValueIsAcceptable(value, context))


@dataclass(frozen=True, kw_only=True)
class _Source(OptionalFile):
    """An optional path. A dialog of QGIS browses for either files or folders."""

    folder: bool

    def _create(self) -> QgsProcessingParameterDefinition:
        kinds = QgsProcessingParameterFile.Behavior
        kind = kinds.Folder if self.folder else kinds.File
        return _FileOrFolder(self.name, self.label, kind, optional=True)


PRODUCT = _Source(
    "INPUT",
    tr("Stack file"),
    tr(
        "A SNAP .dim, a GAMMA SLC table or any one .rslc of the stack, a slcStack.h5, or any one file of an "
        "OPERA burst or a NISAR frame. A folder works too."
    ),
    folder=False,
)
FOLDER = _Source(
    "FOLDER",
    tr("Or stack folder"),
    tr(
        "A folder of OPERA CSLC-S1 or NISAR GSLC files, of BIOMASS L1c passes or of GAMMA RSLCs, "
        "SNAP's export for StaMPS, or "
        "ISCE2's merged folder. Of several bursts or frames, the area of interest chooses one."
    ),
    folder=True,
)
STACK = OptionalRaster(
    "STACK",
    tr("Or stack layer"),
    tr("A stack that is a layer already, such as a demo stack. It keeps its own DEM and its calibration."),
)
POLARISATION: Choice[str | None] = Choice(
    "POLARISATION",
    tr("Polarisation"),
    tr("Which images to take from a product that holds several polarisations."),
    options={tr("Automatic"): None, "VV": "VV", "HH": "HH", "VH": "VH", "HV": "HV"},
)
FLATTENING: Choice[str | None] = Choice(
    "FLATTENING",
    tr("Phase already removed"),
    tr("The surface whose phase the images have lost. Set it only if the product's own record is wrong."),
    options={
        tr("As the product records"): None,
        tr("None"): "none",
        tr("Flat earth"): "ellipsoid",
        tr("Flat earth and terrain"): "terrain",
    },
    advanced=True,
)
SETTINGS = {
    "dem": DEM,
    "dem_datum": DEM_DATUM,
    "dem_unit": DEM_UNIT,
    "terrain_height_m": TERRAIN_HEIGHT,
    "polarisation": POLARISATION,
    "flattening": FLATTENING,
    "conjugate": CONJUGATE,
    "reverse_baselines": REVERSE_BASELINES,
    "reference_date": OptionalText(
        "REFERENCE_DATE",
        tr("Reference date"),
        tr("The date to which the images were resampled, such as 2020-06-25. GAMMA does not record it."),
        advanced=True,
    ),
    "temperatures": TableInput(
        "TEMPERATURES",
        tr("Table of temperatures"),
        tr(
            "For thermal motion: a table with the columns date and temperature_c. It may hold other days too."
        ),
        advanced=True,
    ),
    "threads": THREADS,
    "memory_mb": MEMORY,
}


class ImportStack(Tool):
    """Makes a stack layer from a product of an InSAR processor."""

    tool_id = "importstack"
    title = tr("Import stack")
    group_id = "stacks"
    keywords = tr(
        "opera,cslc,nisar,gslc,"
        "snap,dimap,gamma,rslc,stamps,isce,miaplpy,mintpy,hdf5,sentinel-1,slc,interferogram,open"
    )
    about = (
        tr(
            "Makes a stack layer, which the other tools take, from a stack of SNAP, GAMMA, ISCE2 or MiaplPy, "
            "or from downloads of OPERA CSLC-S1, NISAR GSLC or BIOMASS L1c."
        ),
        tr(
            "Baselines come from the product's orbits. The flat-earth and terrain phase are removed where "
            "the product still holds them. Your images are not changed or copied."
        ),
        tr("Next, run Calibrate phase on the new layer."),
    )

    def parameters(self) -> Sequence[Parameter]:
        """Return the parameters in the dialog's order."""
        return [PRODUCT, FOLDER, STACK, *SETTINGS.values(), *AREA_PARAMETERS, STACK_OUTPUT]

    def perform(self, call: Call) -> dict[str, Any]:
        """Write the stack layer."""
        sources = [path for path in (PRODUCT.read(call), FOLDER.read(call), STACK.read(call)) if path]
        if len(sources) != 1:
            raise PRODUCT.refusal(tr("give either a stack file, a stack folder or a stack layer."))
        settings, area, output = call.read(SETTINGS), read_area(call), STACK_OUTPUT.read(call)

        def work(feedback: ts.Feedback) -> None:
            ts.import_stack(sources[0], output, area=area, feedback=feedback, **settings)

        run_on_thread(work, call.feedback)
        return {STACK_OUTPUT.name: str(output)}
