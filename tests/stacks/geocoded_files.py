"""Granules of OPERA and NISAR around a real orbit, with a geometry that owes nothing to the library's."""

from datetime import date

import h5py
import numpy as np
from pyproj import Transformer
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

WAVELENGTH_M = 0.05546576
TO_ECEF = Transformer.from_crs(4979, 4978, always_xy=True)
DATES = [date(2023, 1, 9), date(2023, 1, 21), date(2023, 2, 2), date(2023, 2, 14)]


def put(file, values):
    for name, value in values.items():
        file.pop(name, None)
        if value is not None:
            file[name] = np.bytes_(value) if isinstance(value, str) else value


def change(path, values):
    with h5py.File(path, "r+") as file:
        put(file, values)


class Pass:
    """The orbit in a real OPERA file."""

    def __init__(self, path):
        with h5py.File(path) as file:
            orbit = file["metadata/orbit"]
            self.times = orbit["time"][()]
            self.positions, velocities = (
                np.transpose([orbit[f"{kind}_{axis}"][()] for axis in "xyz"])
                for kind in ("position", "velocity")
            )
        self.at = CubicHermiteSpline(self.times, self.positions, velocities)

    def sight(self, point, shift=0.0):
        """Return the vector from a point to the shifted orbit at zero Doppler, and the velocity."""
        time = brentq(lambda t: (self.at(t) + shift - point) @ self.at(t, 1), *self.times[[0, -1]])
        return self.at(time) + shift - point, self.at(time, 1)

    def upward_normal(self, point):
        normal = np.cross(*self.sight(point))
        return normal / np.linalg.norm(normal) * np.sign(normal @ point)


class Opera:
    """Writes files with the real one's names and types, and those of its small values that are not given."""

    def __init__(self, data):
        self.real = next((data / "opera-cslc-layout").glob("*CSLC-S1_T*.h5"))
        self.orbit, self.values = Pass(self.real), {}
        with h5py.File(self.real) as file:
            for group in ("identification", "metadata/orbit", "metadata/processing_information/parameters"):
                self.values |= {f"{group}/{name}": each[()] for name, each in file[group].items()}
        self.values["metadata/processing_information/input_burst_metadata/wavelength"] = WAVELENGTH_M

    def write(
        self, folder, day, image, x, y, shift, burst="T087-185683-IW2", produced="2024-05-04", epsg=32605
    ):
        stamps = f"{day:%Y%m%d}T161651Z_{produced.replace('-', '')}T181714Z"
        path = folder / f"OPERA_L2_CSLC-S1_{burst}_{stamps}_S1A_VV_v1.1.h5"
        own = {
            "data/VV": image,
            "data/x_coordinates": x,
            "data/y_coordinates": y,
            "data/projection": np.int32(epsg),
            "identification/burst_id": burst.lower().replace("-", "_"),
            "identification/zero_doppler_start_time": f"{day} 16:16:51.013157",
            "identification/processing_date_time": f"{produced} 18:50:04.213154",
        }
        moved = zip("xyz", (self.orbit.positions + shift).T, strict=True)
        with h5py.File(path, "w") as file:
            put(file, self.values | own | {f"metadata/orbit/position_{axis}": each for axis, each in moved})
        return path


def write_nisar(folder, day, image, x, y, times, positions, mask):
    """Write a left-looking frame in half precision."""
    pairs = np.empty(image.shape, [("r", "<f2"), ("i", "<f2")])
    pairs["r"], pairs["i"] = image.real, image.imag
    band = {"HH": pairs, "xCoordinates": x, "yCoordinates": y, "projection": np.uint32(32605), "mask": mask}
    values = {f"GSLC/grids/frequencyA/{name}": value for name, value in band.items()} | {
        "GSLC/grids/frequencyA/centerFrequency": 1.2575e9,
        "GSLC/metadata/orbit/time": times,
        "GSLC/metadata/orbit/position": positions,
        "GSLC/metadata/processingInformation/parameters/ellipsoidalFlatteningApplied": "True",
        "GSLC/metadata/processingInformation/parameters/topographicFlatteningApplied": np.True_,
        "identification/lookDirection": "Left",
        "identification/zeroDopplerStartTime": f"{day}T16:16:51.000000000",
        "identification/trackNumber": np.uint8(12),
        "identification/frameNumber": np.uint16(34),
    }
    with h5py.File(folder / f"frame_{day}.h5", "w") as file:
        put(file.create_group("science/LSAR"), values)
