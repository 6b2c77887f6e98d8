"""Write a simulated BIOMASS L1c stack. Its phases come from exact ranges, and share no code with the reader.

The satellite flies north along a meridian and looks left, at stands of two heights on hills.
"""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement  # nosec B405

import h5py  # type: ignore[import-untyped]
import numpy as np
from osgeo import gdal
from pyproj import Transformer

FULL_SHAPE = (20_765, 1_315)
STAND_LINES, STANDS_M = 256, (25.0, 40.0)
PRIMARY = 3
NODATA = -9999.0

_LIGHT, _CARRIER_HZ = 299_792_458.0, 435e6
_LINE_S, _SAMPLE_S = 9.84e-4, 1.32184e-7
_RADIUS_M, _RATE, _MIDDLE_RANGE_M = 7_044e3, 1.068e-3, 743e3
_BASELINES_M = (-2650.0, -1800.0, -850.0, 0.0, 930.0, 1750.0, 2820.0)
_LUT_STEPS = (12, 2)
_GROUND_AND_VOLUME = {"HH": (1.0, 0.8), "HV": (0.15, 0.6), "VH": (0.15, 0.6), "VV": (-0.7, 0.8)}
_LAYERS, _NOISE = 8, 0.05
_TO_DEGREES = Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True)


@dataclass(frozen=True)
class Scene:
    """What is simulated. With `point_m`, every pixel holds one scatterer that high, and no forest."""

    shape: tuple[int, int]
    polarisations: tuple[str, ...] = ("HH", "HV", "VH", "VV")
    corrected: bool = False
    flattening_only: bool = False
    kz_sign: int = 1
    longitude_deg: float = -66.0
    point_m: float | None = None

    def range_m(self, samples: Any) -> Any:
        """Return the slant range of samples."""
        return _MIDDLE_RANGE_M + (samples - self.shape[1] // 2) * _SAMPLE_S * _LIGHT / 2

    def sensor(self, time_s: Any, baseline_m: float = 0.0) -> Any:
        """Return a pass's Earth-fixed position, (3, ...)."""
        angle, meridian = 0.05 + _RATE * time_s, math.radians(self.longitude_deg)
        up = np.array([np.cos(angle) * math.cos(meridian), np.cos(angle) * math.sin(meridian), np.sin(angle)])
        return (_RADIUS_M + 0.39 * baseline_m) * up + 0.92 * baseline_m * self._left(up)

    def point(self, lines: Any, samples: Any, above_m: float = 0.0) -> Any:
        """Return the Earth-fixed point, (3, ...), at a pixel's range and so high above its terrain."""
        lines, samples = np.broadcast_arrays(lines, samples)
        height_m = 200 + 30 * np.sin(lines / 150) + 40 * np.sin(samples / 30) + above_m
        sensor, range_m, look = self.sensor(lines * _LINE_S), self.range_m(samples), 0.39
        for _ in range(6):
            point = sensor + range_m * (np.sin(look) * self._left(sensor) - np.cos(look) * sensor / _RADIUS_M)
            look += (height_m - geodetic(point)[2]) / (1.105 * range_m * np.sin(look))
        return point

    def screens(self, lines: Any, samples: Any) -> tuple[Any, Any, Any]:
        """Return each pass's flattening screen, SKP screen and kz, (passes, lines, samples)."""
        lines, samples = np.meshgrid(lines, samples, indexing="ij")
        sensors = np.array([self.sensor(lines * _LINE_S, baseline_m) for baseline_m in _BASELINES_M])
        ranges_m = np.array(
            [np.linalg.norm(sensors - self.point(lines, samples, z), axis=1) for z in (0, 30)]
        )
        ground, raised = 4 * np.pi * _CARRIER_HZ / _LIGHT * (ranges_m - ranges_m[:, [PRIMARY]])
        skp = np.multiply.outer(np.array([2, -3, 1, 0, -2, 4, 3]), 1 + np.sin(lines / 200 + samples / 60))
        return ground, skp, (ground - raised) / 30

    def _left(self, like: Any) -> Any:
        meridian = math.radians(self.longitude_deg)
        return np.reshape([math.sin(meridian), -math.cos(meridian), 0], (3,) + (1,) * (like.ndim - 1))


def geodetic(point: Any) -> Any:
    """Return longitude, latitude and ellipsoidal height."""
    return np.array(_TO_DEGREES.transform(*point))


def write_stack(folder: Path, scene: Scene) -> list[Path]:
    """Write seven passes, and return their folders."""
    nodes = [np.arange(0, size, step) for size, step in zip(scene.shape, _LUT_STEPS, strict=True)]
    screens, places = scene.screens(*nodes), geodetic(scene.point(nodes[0][:, None], nodes[1]))
    folders, rasters = [], []
    for index in range(len(_BASELINES_M)):
        name = _name(index, "STA")
        folders.append(folder / name)
        stem, annotation = name.lower()[:-10], folder / name / "annotation_coregistered"
        (annotation / "navigation").mkdir(parents=True)
        (folder / name / "measurement").mkdir()
        _write_annotation(annotation / f"{stem}_annot.xml", scene, index)
        _write_orbit(annotation / "navigation" / f"{stem}_orb.xml", scene, index)
        _write_lut(annotation / f"{stem}_lut.nc", scene, nodes, [each[index] for each in screens], places)
        paths = (folder / name / "measurement" / f"{stem}_i_{part}.tiff" for part in ("abs", "phase"))
        rasters.append([_create(path, scene) for path in paths])
    random = np.random.default_rng(0)
    for top in range(0, scene.shape[0], STAND_LINES):
        for band, images in enumerate(_strip(scene, top, random), 1):
            for (amplitude, phase), image in zip(rasters, images, strict=True):
                for raster, values in ((amplitude, abs(image)), (phase, np.angle(image))):
                    raster.GetRasterBand(band).WriteRaster(0, top, *values.shape[::-1], values.tobytes())
    return folders


def _strip(scene: Scene, top: int, random: np.random.Generator) -> list[Any]:
    """Return a stand's images, (passes, lines, samples), for each polarisation."""
    lines = np.arange(top, min(top + STAND_LINES, scene.shape[0]))
    flattening, skp, kz = scene.screens(lines, np.arange(scene.shape[1]))
    left = flattening * (not scene.corrected) + skp * (not scene.corrected or scene.flattening_only)
    phasors = np.exp(-1j * left).astype(np.complex64)
    if scene.point_m is not None:
        image = (phasors * np.exp(1j * kz * scene.point_m)).astype(np.complex64)
        return [image * np.float32(number) for number in range(1, len(scene.polarisations) + 1)]

    def speckle(count: int) -> Any:
        parts = random.standard_normal((scene.shape[1], count, len(lines), 2), np.float32)
        return parts.view(np.complex64)[..., 0]

    heights_m = STANDS_M[top // STAND_LINES % 2] * (0.4 + 0.6 * (np.arange(_LAYERS) + 0.5) / _LAYERS)
    steering = (np.exp(1j * kz.mean(axis=1).T[..., None] * heights_m) / _LAYERS**0.5).astype(np.complex64)
    ground, images = speckle(1), []
    for name in scene.polarisations:
        below, within = _GROUND_AND_VOLUME[name]
        echo = below * ground + within * (steering @ speckle(_LAYERS)) + _NOISE * speckle(len(kz))
        images.append(np.ascontiguousarray(echo.transpose(1, 2, 0) * phasors))
    return images


def _start(index: int) -> datetime:
    return datetime(2026, 4, 23, 10, 9, 34) + timedelta(days=3 * index)


def _name(index: int, kind: str) -> str:
    times = "_".join(f"{_start(index) + timedelta(seconds=s):%Y%m%dT%H%M%S}" for s in (0, 21))
    return f"BIO_S1_{kind}__1S_{times}_T_G01_M03_C{index + 1:02}_T004_F001_02_DSQJAP"


def _create(path: Path, scene: Scene) -> Any:
    options = ["COMPRESS=LERC_ZSTD", "MAX_Z_ERROR=0.001", "ZSTD_LEVEL=1", "TILED=YES", "INTERLEAVE=BAND"]
    shape = *scene.shape[::-1], len(scene.polarisations)
    raster = gdal.GetDriverByName("GTiff").Create(str(path), *shape, gdal.GDT_Float32, options)
    for number, name in enumerate(scene.polarisations, 1):
        raster.GetRasterBand(number).SetMetadataItem("POLARIMETRIC_INTERP", name)
        raster.GetRasterBand(number).SetNoDataValue(NODATA)
    return raster


def _write_lut(path: Path, scene: Scene, nodes: list[Any], screens: list[Any], places: Any) -> None:
    layers = {
        "coregistration/flatteningPhaseScreen": screens[0].astype("f4"),
        "skpPhaseCalibration/skpCalibrationPhaseScreen": np.angle(np.exp(1j * screens[1])).astype("f4"),
        "coregistration/waveNumbers": scene.kz_sign * screens[2].astype("f4"),
        **dict(zip(("geometry/longitude", "geometry/latitude", "geometry/height"), places, strict=True)),
    }
    with h5py.File(path, "w") as file:
        file["relativeAzimuthTime"] = nodes[0] * _LINE_S
        file["slantRangeTime"] = 2 * scene.range_m(nodes[1]) / _LIGHT
        for name, values in layers.items():
            file.create_dataset(name, data=values).attrs["_FillValue"] = np.array([NODATA], values.dtype)


def _put(root: Element, values: dict[str, Any]) -> Element:
    """Set the text at each path. A pair is a text and its attributes."""
    for path, value in values.items():
        element = root
        for tag in path.split("/"):
            child = element.find(tag)
            element = SubElement(element, tag) if child is None else child
        text, attributes = value if isinstance(value, tuple) else (value, {})
        element.text, element.attrib = str(text).lower() if isinstance(text, bool) else str(text), attributes
    return root


def _write_annotation(path: Path, scene: Scene, index: int) -> None:
    values = {
        "acquisitionInformation/missionPhaseID": "TOM",
        "acquisitionInformation/repeatCycleID": index + 1,
        "sarImage/firstLineAzimuthTime": _start(index).isoformat(timespec="microseconds"),
        "sarImage/rangeTimeInterval": (_SAMPLE_S, {"units": "s"}),
        "sarImage/azimuthTimeInterval": (_LINE_S, {"units": "s"}),
        "sarImage/numberOfSamples": scene.shape[1],
        "sarImage/numberOfLines": scene.shape[0],
        "sarImage/noDataValue": NODATA,
        "instrumentParameters/radarCarrierFrequency": (_CARRIER_HZ, {"units": "Hz"}),
        "staProcessingParameters/skpPhaseCalibrationFlag": True,
        "staProcessingParameters/skpPhaseCorrectionFlag": scene.corrected,
        "staProcessingParameters/skpPhaseCorrectionFlatteningOnlyFlag": scene.flattening_only,
        "staCoregistrationParameters/primaryImage": _name(PRIMARY, "SCS"),
        "staCoregistrationParameters/secondaryImage": _name(index, "SCS"),
    }
    ElementTree(_put(Element("mainAnnotation"), values)).write(path, "utf-8")


def _write_orbit(path: Path, scene: Scene, index: int) -> None:
    frame = {"Earth_Observation_Header/Variable_Header/Ref_Frame": "EARTH_FIXED"}
    root, times_s = _put(Element("Earth_Observation_File"), frame), range(-30, 51, 2)
    vectors = SubElement(SubElement(root, "Data_Block", type="xml"), "List_of_OSVs", count=str(len(times_s)))
    for time_s in times_s:
        stamp = (_start(index) + timedelta(seconds=time_s)).isoformat(timespec="microseconds")
        position = zip("XYZ", scene.sensor(time_s, _BASELINES_M[index]), strict=True)
        values = {axis: (f"{value:.4f}", {"unit": "m"}) for axis, value in position}
        _put(SubElement(vectors, "OSV"), {"UTC": f"UTC={stamp}", **values})
    ElementTree(root).write(path, "utf-8")
