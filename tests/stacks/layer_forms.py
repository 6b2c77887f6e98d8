"""One scene from exact ranges, written in every form that `build_stack` takes."""

from functools import cached_property

import numpy as np
from exact_scene import (
    DATES,
    DEGREES,
    OFFSETS_M,
    RADIUS_M,
    REFERENCE,
    TO_ECEF,
    WAVELENGTH_M,
    Scene,
    geodetic,
    phase_error,
)
from small_stacks import read_all

import tomosar_plugin as ts
from tomosar_plugin.io.rasters.raster import RasterWriter
from tomosar_plugin.io.stack.reader import StackReader
from tomosar_plugin.records.raster_layout import RasterLayout

STAMPS = [f"{day:%Y%m%d}" for day in DATES]
ALL = range(len(DATES))
OTHERS = [index for index in ALL if index != REFERENCE]


class Layers:
    """Writes a scene's rasters and tables into a folder."""

    def __init__(self, scene, folder):
        self.scene, self.folder, self.place = scene, folder, {}
        self.images = (scene.echoes(scene.scatterers) / scene.echoes(scene.ground)).astype(np.complex64)
        self.images *= np.exp(2j * np.pi * np.random.default_rng(2).random(scene.shape))
        self.interferograms = self.images[REFERENCE] * self.images.conj()
        self.degrees = geodetic(scene.ground)
        outward, _, aside, range_m = scene.frame
        line_of_sight = (
            RADIUS_M * outward - TO_ECEF.transform(scene.longitude, scene.latitude, scene.ground_m)
        ) / range_m
        self.baselines_m = np.array(OFFSETS_M) @ [line_of_sight @ outward, -line_of_sight @ aside]
        self.viewing = ts.Viewing(WAVELENGTH_M, range_m, 35, scene.heading_deg, scene.look_side)

    @cached_property
    def kz(self):
        scene = self.scene
        change = scene.echoes(scene.points(lambda *_: self.degrees[2] + 5)) / scene.echoes(scene.ground)
        return np.angle(change / change[REFERENCE]).astype(np.float32) / 5

    def on_map(self):
        """On sloping but plane ground, so small a radar grid is a rotated map grid."""
        rows, columns = np.indices(self.scene.shape).reshape(2, -1) + 0.5
        terms = np.linalg.lstsq(np.c_[rows**0, columns, rows], self.degrees[:2].reshape(2, -1).T, rcond=None)[
            0
        ]
        self.place = {"crs_wkt": DEGREES, "transform": tuple(terms.T.ravel())}
        return {"dem": self.scene.write_dem(self.folder / "dem.tif")}

    def in_radar(self):
        names = "longitude", "latitude", "dem"
        return {name: self.write(name, self.degrees[[index]]) for index, name in enumerate(names)}

    def write(self, name, bands, names=None, unit=""):
        layout = RasterLayout(
            *bands[0].shape, bands[0].dtype.name, bands=names or ("",) * len(bands), unit=unit, **self.place
        )
        with RasterWriter(self.folder / f"{name}.tif", layout, None) as writer:
            for number, values in enumerate(bands, 1):
                writer.write(values, band=number)
        return writer.path

    def each(self, pattern, values, indices=ALL):
        return [self.write(pattern.format(STAMPS[index]), values[[index]]) for index in indices]

    def table(self, indices=(3, 0, 2, 4, 1), **columns):
        columns = {"date": DATES, "bperp": self.baselines_m} | columns
        columns = {name: cells for name, cells in columns.items() if cells is not None}
        rows = [columns, *([str(cells[index]) for cells in columns.values()] for index in indices)]
        (self.folder / "table.csv").write_text("\n".join(map(",".join, rows)))
        return self.folder / "table.csv"

    def build(self, images, table, **options):
        return ts.build_stack(images, table, self.viewing, self.folder / "stack.tif", **options)


def parts(images):
    return [part for image in images for part in (image.real, image.imag)]


def listed_pairs(s):
    s.each("{}_real", s.images.real), s.each("{}_imag", s.images.imag)
    return [], s.table(file=[f"{stamp}_real.tif" for stamp in STAMPS]), {}


def listed_kz(s, bperp=None):
    images, kz = s.each("slc{}", s.images), [s.write(f"k{9 - index}", s.kz[[index]]) for index in ALL]
    return [], s.table(bperp=bperp, file=[path.name for path in images], kz=[path.name for path in kz]), {}


IFG, PAIRED = {"interferograms": True}, STAMPS[REFERENCE] + "_{}"
FORMS = {
    "layers": lambda s: (s.each("{}", s.images), s.table(), {}),
    "bands in order": lambda s: (s.write("all", s.images), s.table(ALL), {}),
    "bands by number": lambda s: (s.write("all", s.images), s.table(band=[1, 2, 3, 4, 5]), {}),
    "bands by date": lambda s: (s.write("all", s.images, tuple(STAMPS)), s.table(), {}),
    "bands by name": lambda s: (s.write("all", s.images, tuple("vwxyz")), s.table(name="vwxyz"), {}),
    "I and Q files": lambda s: (s.each("q_{}", s.images.imag) + s.each("i_{}", s.images.real), s.table(), {}),
    "I and Q files in the table": listed_pairs,
    "I and Q cubes": lambda s: ([s.write("Q", s.images.imag), s.write("I", s.images.real)], s.table(ALL), {}),
    "named I and Q bands": lambda s: (
        s.write(
            "all", parts(s.images)[::-1], tuple(f"{part}_VV_{day}" for day in STAMPS[::-1] for part in "qi")
        ),
        s.table(),
        {},
    ),
    "two-band files": lambda s: ([s.write(STAMPS[n], parts(s.images[[n]])) for n in ALL], s.table(), {}),
    "conjugated": lambda s: (s.each("{}", s.images.conj()), s.table(), {"conjugate": True}),
    "interferograms": lambda s: (s.each(PAIRED, s.interferograms, OTHERS), s.table(OTHERS), IFG),
    "interferograms and a reference row": lambda s: (s.each("{}", s.interferograms, OTHERS), s.table(), IFG),
    "interferograms with the reference's own": lambda s: (
        s.write("all", s.interferograms),
        s.table(ALL),
        IFG,
    ),
    "kz without a table": lambda s: (
        s.each("s{}", s.images),
        None,
        {"kz": s.each("kz{}", s.kz, OTHERS[::-1])},
    ),
    "kz bands, one date": lambda s: (
        s.write("all", s.images),
        s.table(ALL, bperp=None, date=DATES[:1] * 5),
        {"kz": s.write("kz", s.kz)},
    ),
    "kz in the table": listed_kz,
    "kz and interferograms": lambda s: (
        s.each(PAIRED, s.interferograms, OTHERS),
        s.table(OTHERS, bperp=None),
        IFG | {"kz": s.each("kz_{}", s.kz, OTHERS)},
    ),
}
SCENE = Scene(shape=(16, 24))


def build_form(layers, form, geometry="in_radar", **further):
    placed = getattr(layers, geometry)()
    images, table, options = FORMS[form](layers)
    return layers.build(images, table, **placed | options | further)


def assert_true_to(scene, stack, tolerance_m=0.05):
    assert phase_error(read_all(stack), scene.above_m) < 0.01
    with StackReader(stack) as reader:
        found = reader.locate(*np.indices(scene.shape), scene.above_m)
    points = np.stack(TO_ECEF.transform(found.longitude, found.latitude, found.height_m), axis=-1)
    assert np.linalg.norm(points - scene.scatterers, axis=-1).max() < tolerance_m
