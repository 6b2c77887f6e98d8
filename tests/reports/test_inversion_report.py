import re
from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest

from tomosar_plugin.io.clouds.las import sample_cloud, write_cloud
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.io.reports.inversion_report import write_inversion_report
from tomosar_plugin.records.points import Points, point_fields
from tomosar_plugin.records.search import Search

FIELDS = point_fields(Search((0, 50), (-5, 5)))


def write(path, counts):
    """Write a cloud whose pixels have `counts` scatterers. The field `row` numbers the points."""
    frame, of = MapFrame((11.0, 48.0)), np.repeat(counts, counts)
    rank = np.arange(len(of)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    x, y, z = np.random.default_rng(0).uniform(0, 300, (3, len(of)))
    fields = {field.name: z.astype(field.dtype) for field in FIELDS} | {"row": np.arange(len(of))}
    points = Points(x + frame.centre[0], y + frame.centre[1], z, rank, of, fields)
    write_cloud(path, [points], FIELDS, frame, provenance_text({"stack": {"layer": "<script>.tif"}}))
    return path


@pytest.mark.parametrize("suffix", [".las", ".laz", ".copc.laz"])
@pytest.mark.parametrize("pixels", [(50, 30, 15, 5), (99, 1, 0, 0), (100, 0, 0, 0)])
def test_the_shares_are_exact_and_names_stay_text(tmp_path, suffix, pixels):
    cloud = write(tmp_path / f"a&b{suffix}", np.repeat([0, 1, 2, 3], pixels))
    write_inversion_report(cloud, tmp_path / "report.html", pixels=100)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<td>Pixels</td>" + "".join(f"<td>{count}</td>" for count in pixels) in page
    assert "a&amp;b" in page
    assert "&lt;script&gt;.tif" in page
    assert "<script>" not in page
    charts = [b64decode(chart) for chart in re.findall(r'base64,([^"]*)', page)]
    assert len([ElementTree.fromstring(chart) for chart in charts]) == (0 if pixels[0] == 100 else 2)
    assert b"".join(charts).count(b"h.1") == np.dot(pixels, range(4))


@pytest.mark.parametrize("suffix", [".las", ".laz", ".copc.laz"])
def test_the_sample_is_bounded_and_comes_from_the_whole_file(tmp_path, suffix):
    sample = sample_cloud(write(tmp_path / f"cloud{suffix}", np.ones(160_000, int)), 2000)
    numbers = np.asarray(sample["row"])
    assert 1900 <= len(set(numbers)) == len(numbers) <= 2000
    assert set(numbers // 50_000) == {0, 1, 2, 3}
    assert np.allclose(sample.z, sample["height_above_ref"], atol=1e-3)
    assert sample.header.point_count == 160_000
