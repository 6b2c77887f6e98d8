"""A format that is added to the registry is opened like the built-in ones."""

from datetime import date

import numpy as np
import pytest
from pyproj import CRS
from small_stacks import VIEWING, image_values, read_all

import tomosar_plugin as ts
from tomosar_plugin.io.formats import registry
from tomosar_plugin.io.formats.interface import StackFormat
from tomosar_plugin.io.stack.assembly import Product
from tomosar_plugin.records.stack_geometry import MapGeometry
from tomosar_plugin.records.stack_sources import Image, LevelTerrain, RawBand

DATES = (date(2020, 1, 5), date(2020, 2, 16), date(2020, 3, 27))
VALUES = np.array([image_values(index) for index in range(3)])


def recognise(source):
    return sorted(source.glob("*.cube")) if source.is_dir() else [source] * (source.suffix == ".cube")


def read(header, options, feedback):
    images = tuple(Image(RawBand(header, "<c8", band, 3)) for band in (1, 2, 3))
    transform, ground = (690_000.0, 2.0, 0.0, 5_330_000.0, 0.0, -2.0), LevelTerrain(0.0)
    geometry = MapGeometry(CRS(32632).to_wkt(), transform, VIEWING, 0.0, (-40.0, 0.0, 75.0))
    return Product(header, VALUES.shape[1:], images, DATES, VIEWING.wavelength_m, 1, geometry, ground, ground)


@pytest.fixture
def cube(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "FORMATS", [*registry.FORMATS, StackFormat("a raw cube", recognise, read)])
    VALUES.astype("<c8").tofile(tmp_path / "scene.cube")
    return tmp_path / "scene.cube"


def test_an_added_format_is_opened_by_its_file_or_its_folder(cube):
    stack = ts.open_stack(cube)
    assert stack == ts.open_stack(cube.parent)
    assert stack.timing.dates == DATES
    np.testing.assert_array_equal(read_all(stack).samples, VALUES.reshape(3, -1).T)


def test_an_added_format_is_imported_with_the_choices_that_all_formats_share(cube):
    ts.import_stack(cube, cube.with_name("stack.tif"), conjugate=True)
    samples = read_all(ts.open_stack(cube.with_name("stack.tif"))).samples
    np.testing.assert_array_equal(samples, VALUES.reshape(3, -1).T.conj())
    with pytest.raises(ts.InputError, match="records the reference date 2020-02-16, not 2020-01-05"):
        ts.open_stack(cube, reference_date=DATES[0])


def test_two_products_of_an_added_format_are_refused(cube):
    cube.with_name("other.cube").write_bytes(cube.read_bytes())
    with pytest.raises(ts.InputError, match=r"holds 2 products \(other.cube, scene.cube\)"):
        ts.open_stack(cube.parent)


def test_an_unknown_source_is_told_every_format(cube):
    notes = cube.with_name("notes.txt")
    notes.write_text("No radar here.")
    with pytest.raises(
        ts.InputError, match=r"none of these: a stack layer; a SNAP .*ISCE2.*MiaplPy.*GAMMA.*; a raw cube\."
    ):
        ts.open_stack(notes)
