"""Kinds of parameter. Each describes itself to QGIS and reads its own value as plain Python."""

from .base import Call, Parameter
from .clouds import CloudInput, CloudInputs, CloudOutput
from .files import FileOutput, OptionalFile, OptionalFileOutput
from .layers import FeatureFile, Features, OptionalRaster, Raster, RasterOutput, Rasters, VectorOutput
from .tables import TableInput
from .values import Choice, Choices, Crs, Number, OptionalText, Switch, crs_text

__all__ = [
    "Call",
    "Choice",
    "Choices",
    "CloudInput",
    "CloudInputs",
    "CloudOutput",
    "Crs",
    "FeatureFile",
    "Features",
    "FileOutput",
    "Number",
    "OptionalFile",
    "OptionalFileOutput",
    "OptionalRaster",
    "OptionalText",
    "Parameter",
    "Raster",
    "RasterOutput",
    "Rasters",
    "Switch",
    "TableInput",
    "VectorOutput",
    "crs_text",
]
