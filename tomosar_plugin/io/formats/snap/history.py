"""What SNAP has done to a product's phase, from the processing graph that it records."""

from tomosar_plugin.io.formats.snap.metadata import Metadata
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_AVERAGING = ("Multilook", "GoldsteinPhaseFiltering")


def _steps(root: Metadata) -> list[tuple[str, Metadata]]:
    """Return each operator's name and parameters, in the order in which they ran."""
    graph = root.find("Processing_Graph")
    nodes = graph.children if graph else []
    return [(node.text("operator"), node.find("parameters") or node) for node in nodes]


def recorded_flattening(root: Metadata) -> str:
    """Return the surface whose phase the interferograms have lost: ``none``, ``ellipsoid`` or ``terrain``."""
    steps = _steps(root)
    formed = [parameters for operator, parameters in steps if operator == "Interferogram"]
    if not formed:
        raise InputError(
            f"{root.path} does not record how its interferograms were formed. Say which phase they have lost "
            "with the flattening option, or give the stack from before the Interferogram step."
        )
    kept = formed[-1].text("subtractFlatEarthPhase").lower() == "false"  # Its default is true.
    removals = formed[-1].flag("subtractTopographicPhase") + sum(
        name == "TopoPhaseRemoval" for name, _ in steps
    )
    if removals > 1 or (removals and kept):
        fault = "twice" if removals > 1 else "but not the flat-earth phase"
        raise InputError(
            f"The interferograms of {root.path} have lost the topographic phase {fault}. Form them again, "
            "give the stack from before that step, or overrule this with the flattening option."
        )
    return "terrain" if removals else "none" if kept else "ellipsoid"


def warn_of_averaging(root: Metadata, feedback: Feedback) -> None:
    """Warn if neighbouring pixels have been mixed."""
    for operator in sorted({name for name, _ in _steps(root)}.intersection(_AVERAGING)):
        feedback.warn(
            f"{root.path.name} has been through {operator}, which mixes the scatterers of neighbouring "
            "pixels. For buildings, give the stack from before that step."
        )
