"""A scene made from exact ranges to circular orbits. It shares no code with the library's geometry."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from pyproj import Transformer

from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.records.raster_layout import RasterLayout

WAVELENGTH_M = 0.031
RADIUS_M = 6_890_000.0
RADIANS_PER_S = 7600 / RADIUS_M
ROW_S, COLUMN_M = 3e-4, 1.2
DATES = [date(2020, 3, 1) + timedelta(days) for days in (0, 11, 33, 44, 77)]
REFERENCE = 2
OFFSETS_M = [(120, -30), (-90, 45), (0, 0), (40, 80), (-200, -10)]  # Across the orbit's plane, and outwards.
DEGREES = 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
DEGREES += 'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'

TO_ECEF = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


def unit(vector):
    return vector / np.linalg.norm(vector)


def geodetic(points):
    return np.array(TO_ECEF.transform(*np.moveaxis(points, -1, 0), direction="INVERSE"))


@dataclass(frozen=True)
class Scene:
    longitude: float = 11.5
    latitude: float = 48.1
    heading_deg: float = 350.0
    look_side: str = "right"
    shape: tuple = (24, 40)
    ground_m: float = 500.0
    slope: float = 0.15
    dates: tuple = tuple(DATES)
    offsets_m: tuple = tuple(OFFSETS_M)

    @cached_property
    def frame(self):
        """The sensor's direction from the Earth's centre, its flight, the side it looks to, and the range."""
        centre = np.array(TO_ECEF.transform(self.longitude, self.latitude, self.ground_m))
        up = unit(np.array(TO_ECEF.transform(self.longitude, self.latitude, self.ground_m + 1000)) - centre)
        east = unit(np.cross([0, 0, 1], up))
        heading = np.radians(self.heading_deg)
        side = 1 if self.look_side == "right" else -1
        away = side * (np.cos(heading) * east - np.sin(heading) * np.cross(up, east))
        line_of_sight = np.cos(np.radians(35)) * up - np.sin(np.radians(35)) * away
        range_m = np.roots([1, 2 * centre @ line_of_sight, centre @ centre - RADIUS_M**2]).max()
        outward = unit(centre + range_m * line_of_sight)
        forward = side * unit(np.cross(outward, -line_of_sight))
        return outward, forward, side * np.cross(forward, outward), range_m

    @property
    def near_range_m(self):
        return self.frame[3] - COLUMN_M * (self.shape[1] - 1) / 2

    def outward(self, seconds):
        angle = RADIANS_PER_S * (np.asarray(seconds)[..., None] - ROW_S * (self.shape[0] - 1) / 2)
        return np.cos(angle) * self.frame[0] + np.sin(angle) * self.frame[1]

    def terrain_m(self, longitude, latitude):
        east_deg = (longitude - self.longitude + 180) % 360 - 180
        return self.ground_m + self.slope * 6e4 * (east_deg + 0.5 * (latitude - self.latitude))

    def points(self, height_at):
        """Return where each pixel's range circle reaches the height `height_at(longitude, latitude)`."""
        rows, columns = np.indices(self.shape)
        outward, range_m = self.outward(rows * ROW_S), (self.near_range_m + columns * COLUMN_M)[..., None]
        look, step = np.full((*self.shape, 1), 0.56), 0.05
        for _ in range(40):
            points = RADIUS_M * outward + range_m * (np.sin(look) * self.frame[2] - np.cos(look) * outward)
            longitude, latitude, height_m = geodetic(points)
            look, step = look + step * np.sign(height_at(longitude, latitude) - height_m)[..., None], step / 2
        return points

    def ranges_m(self, points):
        """Return the least distance of each orbit from each point, (images, rows, columns)."""
        aside_m = points @ self.frame[2]
        within_m = np.sqrt((points**2).sum(axis=-1) - aside_m**2)
        return np.array(
            [np.hypot(aside_m - across, within_m - RADIUS_M - out) for across, out in self.offsets_m]
        )

    def echoes(self, points):
        """Return unit echoes, (images, rows, columns)."""
        return np.exp(-4j * np.pi / WAVELENGTH_M * self.ranges_m(points))

    @cached_property
    def ground(self):
        return self.points(self.terrain_m)

    @cached_property
    def above_m(self):
        return np.random.default_rng(1).uniform(0, 80, self.shape)

    @cached_property
    def scatterers(self):
        return self.points(lambda *_: geodetic(self.ground)[2] + self.above_m)

    def images(self, flattening):
        """Return single-look images if `flattening` is None, and else interferograms."""
        images = self.echoes(self.scatterers)
        if flattening in ("ellipsoid", "terrain"):
            images /= self.echoes(self.ground if flattening == "terrain" else self.points(lambda *_: 0))
        return 50 * images if flattening is None else 2500 * images[REFERENCE] * images.conj()

    def write_dem(self, path, *, crs_wkt=DEGREES, lower_m=0.0, shift_deg=0.0):
        left, top, step = self.longitude - 0.03 + shift_deg, self.latitude + 0.03, 0.0005
        rows, columns = np.indices((120, 120)) + 0.5
        layout = RasterLayout(120, 120, crs_wkt=crs_wkt, transform=(left, step, 0, top, 0, -step))
        with RasterWriter(path, layout, None) as writer:
            writer.write(self.terrain_m(left + columns * step, top - rows * step) - lower_m)
        return path


SCENES = [
    Scene(),
    Scene(-70.6, -33.4, 192),
    Scene(139.7, 35.7, 10, "left", slope=-0.2),
    Scene(179.9999, -16.8, 170, "left", ground_m=3000),
]


def phase_error(tile, above_m):
    """Return the largest departure, in radians, of any sample from exp(+j kz h)."""
    assert abs(tile.samples).min() > 0
    rest = tile.samples * np.exp(-1j * tile.kz * above_m.reshape(-1, 1))
    return abs(np.angle(rest * rest[:, [REFERENCE]].conj())).max()


def element(parent, name, **attributes):
    child = SubElement(parent, "MDElem", name=name)
    for key, value in attributes.items():
        text = f"{value:%d-%b-%Y %H:%M:%S.%f}".upper() if isinstance(value, datetime) else str(value)
        SubElement(child, "MDATTR", name=key).text = text
    return child


def _acquisition(parent, name, scene, index):
    start = datetime.combine(scene.dates[index], datetime.min.time()) + timedelta(hours=5, seconds=index)
    acquisition = element(
        parent,
        name,
        first_line_time=start,
        last_line_time=start + timedelta(seconds=ROW_S * (scene.shape[0] - 1)),
        line_time_interval=ROW_S,
        range_spacing=COLUMN_M,
        slant_range_to_first_pixel=scene.near_range_m,
        radar_frequency=299.792458 / WAVELENGTH_M,
        antenna_pointing=scene.look_side,
        avg_scene_height=scene.ground_m - 20,
        is_terrain_corrected=0,
        ACQUISITION_MODE="IW",
    )
    vectors, (across, out) = element(acquisition, "Orbit_State_Vectors"), scene.offsets_m[index]
    for number, seconds in enumerate(range(-50, 60, 10), 1):
        late_s = 1.7 * (index - REFERENCE)  # A secondary's scene starts elsewhere along the track.
        x, y, z = (RADIUS_M + out) * scene.outward(seconds + late_s) + across * scene.frame[2]
        when = start + timedelta(seconds=seconds)
        element(vectors, f"orbit_vector{number}", time=when, x_pos=x, y_pos=y, z_pos=z)


def _band(document, folder, name, values):
    index = str(len(document.find("Image_Interpretation")))
    info = SubElement(document.find("Image_Interpretation"), "Spectral_Band_Info")
    SubElement(info, "BAND_INDEX").text, SubElement(info, "BAND_NAME").text = index, name
    file = SubElement(document.find("Data_Access"), "Data_File")
    SubElement(file, "DATA_FILE_PATH", href=f"{folder.name}/{name}.hdr")
    SubElement(file, "BAND_INDEX").text = index
    values.astype(">f4").tofile(folder / f"{name}.img")
    size = f"samples = {values.shape[1]}\r\nlines = {values.shape[0]}"
    (folder / f"{name}.hdr").write_text(f"ENVI\r\n{size}\r\ndata type = 4\r\nbyte order = 1\r\n")


def _band_names(dates, flattening, new_names, polarisation):
    stamps, (first, other) = (
        [f"{day:%d%b%Y}" for day in dates],
        ("ref", "sec") if new_names else ("mst", "slv"),
    )
    if flattening is None:
        roles = [first if index == REFERENCE else f"{other}{index + 1}" for index in range(len(dates))]
        return {index: f"IW2_{polarisation}_{roles[index]}_{stamp}" for index, stamp in enumerate(stamps)}
    names = {index: f"ifg_{polarisation}_{stamps[REFERENCE]}_{stamp}" for index, stamp in enumerate(stamps)}
    return {index: name for index, name in names.items() if index != REFERENCE}


def write_snap(folder, scene, flattening=None, *, new_names=False, elevation=True, steps=None):
    """Write a BEAM-DIMAP product whose VH images are a tenth of its VV images, and return its header."""
    (data := folder / "stäck 1.data").mkdir(parents=True)
    document = Element("Dimap_Document")
    size = SubElement(document, "Raster_Dimensions")
    SubElement(size, "NROWS").text, SubElement(size, "NCOLS").text = map(str, scene.shape)
    document.extend([Element("Data_Access"), Element("Image_Interpretation")])
    images = scene.images(flattening)
    for polarisation, gain in (("VH", 0.1), ("VV", 1)):
        for index, name in _band_names(scene.dates, flattening, new_names, polarisation).items():
            _band(document, data, f"i_{name}", gain * images[index].real)
            _band(document, data, f"q_{name}", gain * images[index].imag)
    if elevation:
        _band(document, data, "elevation", geodetic(scene.ground)[2])
    root = element(SubElement(document, "Dataset_Sources"), "metadata")
    _acquisition(root, "Abstracted_Metadata", scene, REFERENCE)
    secondaries = element(root, "Secondary_Metadata" if new_names else "Slave_Metadata")
    for index in (4, 0, 3, 1, *range(5, len(scene.dates))):
        _acquisition(secondaries, f"product_{scene.dates[index]:%d%b%Y}", scene, index)
    if steps is None:
        removed = {
            "subtractFlatEarthPhase": flattening != "none",
            "subtractTopographicPhase": flattening == "terrain",
        }
        steps = [("Back-Geocoding", {})] + [("Interferogram", removed)] * (flattening is not None)
    graph = element(root, "Processing_Graph")
    for number, (operator, parameters) in enumerate(steps):
        node = element(graph, f"node.{number}", operator=operator)
        element(node, "parameters", **{key: str(value).lower() for key, value in parameters.items()})
    ElementTree(document).write(data.with_suffix(".dim"), "ISO-8859-1")
    return data.with_suffix(".dim")
