"""SAR tomography: from a stack of complex radar images to a point cloud with height and motion.

The names that this module gives are the public ones. They load on first use, so importing the package
needs none of its dependencies.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tomosar_plugin.records.version import VERSION

if TYPE_CHECKING:
    from tomosar_plugin.records.cloud_subset import CloudSubset as CloudSubset
    from tomosar_plugin.records.conditions import Conditions as Conditions
    from tomosar_plugin.records.errors import CancelledError as CancelledError
    from tomosar_plugin.records.errors import InputError as InputError
    from tomosar_plugin.records.errors import TomoSARError as TomoSARError
    from tomosar_plugin.records.feedback import Feedback as Feedback
    from tomosar_plugin.records.inspection import Inspection as Inspection
    from tomosar_plugin.records.places import Area as Area
    from tomosar_plugin.records.places import ReferencePoint as ReferencePoint
    from tomosar_plugin.records.scatterers import Scatterers as Scatterers
    from tomosar_plugin.records.search import Detection as Detection
    from tomosar_plugin.records.search import Search as Search
    from tomosar_plugin.records.stack import Stack as Stack
    from tomosar_plugin.records.stack_geometry import Viewing as Viewing
    from tomosar_plugin.records.stack_sources import Table as Table
    from tomosar_plugin.urban.amplitude_change import amplitude_change as amplitude_change
    from tomosar_plugin.workflows.forests.calibrate_forest import calibrate_forest as calibrate_forest
    from tomosar_plugin.workflows.forests.draw_section import draw_section as draw_section
    from tomosar_plugin.workflows.forests.fit_forest_height import HeightFitResult as HeightFitResult
    from tomosar_plugin.workflows.forests.fit_forest_height import fit_forest_height as fit_forest_height
    from tomosar_plugin.workflows.forests.profiles import profiles as profiles
    from tomosar_plugin.workflows.forests.tomogram import tomogram as tomogram
    from tomosar_plugin.workflows.forests.tomogram_outputs import TomogramResult as TomogramResult
    from tomosar_plugin.workflows.forests.train_forest_network import (
        train_forest_network as train_forest_network,
    )
    from tomosar_plugin.workflows.inspection.inspect_pixel import inspect_pixel as inspect_pixel
    from tomosar_plugin.workflows.inspection.inspect_place import find_pixel as find_pixel
    from tomosar_plugin.workflows.inspection.stack_report import StackReportResult as StackReportResult
    from tomosar_plugin.workflows.inspection.stack_report import stack_report as stack_report
    from tomosar_plugin.workflows.inversion.benchmark import BenchmarkResult as BenchmarkResult
    from tomosar_plugin.workflows.inversion.benchmark import benchmark as benchmark
    from tomosar_plugin.workflows.inversion.inversion_outputs import InversionResult as InversionResult
    from tomosar_plugin.workflows.inversion.invert import invert as invert
    from tomosar_plugin.workflows.inversion.invert_pixels import invert_pixels as invert_pixels
    from tomosar_plugin.workflows.inversion.train_network import train_network as train_network
    from tomosar_plugin.workflows.products.building_stats import building_stats as building_stats
    from tomosar_plugin.workflows.products.cloud_to_points import cloud_to_points as cloud_to_points
    from tomosar_plugin.workflows.products.decompose_motion import decompose_motion as decompose_motion
    from tomosar_plugin.workflows.products.filter_cloud import filter_cloud as filter_cloud
    from tomosar_plugin.workflows.products.merge_clouds import merge_clouds as merge_clouds
    from tomosar_plugin.workflows.products.rasterise_cloud import rasterise_cloud as rasterise_cloud
    from tomosar_plugin.workflows.stacks.build_stack import build_stack as build_stack
    from tomosar_plugin.workflows.stacks.calibrate import calibrate as calibrate
    from tomosar_plugin.workflows.stacks.defaults import default_search as default_search
    from tomosar_plugin.workflows.stacks.import_stack import import_stack as import_stack
    from tomosar_plugin.workflows.stacks.import_stack import open_stack as open_stack
    from tomosar_plugin.workflows.stacks.simulate_stack import simulate_stack as simulate_stack
    from tomosar_plugin.workflows.training_outputs import TrainingResult as TrainingResult

__version__ = VERSION

_HOMES = {
    "Area": "records.places",
    "BenchmarkResult": "workflows.inversion.benchmark",
    "CancelledError": "records.errors",
    "CloudSubset": "records.cloud_subset",
    "Conditions": "records.conditions",
    "Detection": "records.search",
    "Feedback": "records.feedback",
    "HeightFitResult": "workflows.forests.fit_forest_height",
    "InputError": "records.errors",
    "Inspection": "records.inspection",
    "InversionResult": "workflows.inversion.inversion_outputs",
    "ReferencePoint": "records.places",
    "Scatterers": "records.scatterers",
    "Search": "records.search",
    "Stack": "records.stack",
    "StackReportResult": "workflows.inspection.stack_report",
    "Table": "records.stack_sources",
    "TomoSARError": "records.errors",
    "TomogramResult": "workflows.forests.tomogram_outputs",
    "TrainingResult": "workflows.training_outputs",
    "Viewing": "records.stack_geometry",
    "amplitude_change": "urban.amplitude_change",
    "benchmark": "workflows.inversion.benchmark",
    "build_stack": "workflows.stacks.build_stack",
    "building_stats": "workflows.products.building_stats",
    "calibrate": "workflows.stacks.calibrate",
    "calibrate_forest": "workflows.forests.calibrate_forest",
    "cloud_to_points": "workflows.products.cloud_to_points",
    "default_search": "workflows.stacks.defaults",
    "draw_section": "workflows.forests.draw_section",
    "filter_cloud": "workflows.products.filter_cloud",
    "find_pixel": "workflows.inspection.inspect_place",
    "fit_forest_height": "workflows.forests.fit_forest_height",
    "import_stack": "workflows.stacks.import_stack",
    "inspect_pixel": "workflows.inspection.inspect_pixel",
    "invert": "workflows.inversion.invert",
    "invert_pixels": "workflows.inversion.invert_pixels",
    "merge_clouds": "workflows.products.merge_clouds",
    "open_stack": "workflows.stacks.import_stack",
    "profiles": "workflows.forests.profiles",
    "decompose_motion": "workflows.products.decompose_motion",
    "rasterise_cloud": "workflows.products.rasterise_cloud",
    "simulate_stack": "workflows.stacks.simulate_stack",
    "stack_report": "workflows.inspection.stack_report",
    "tomogram": "workflows.forests.tomogram",
    "train_forest_network": "workflows.forests.train_forest_network",
    "train_network": "workflows.inversion.train_network",
}


def __dir__() -> list[str]:
    return sorted(_HOMES)


if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
