import json
import struct
import tracemalloc

import copclib
import laspy
import laszip
import numpy as np
import pytest
from cloud_cases import FIELDS, FRAME, random_points
from feedback_log import Log
from hypothesis import given, settings
from hypothesis import strategies as st

from tomosar_plugin import CancelledError, Feedback, InputError
from tomosar_plugin.io.clouds import las, octree
from tomosar_plugin.io.clouds.octree import write_copc
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.records.points import Points
from tomosar_plugin.workflows.products.display_cloud import display_cloud

PROVENANCE = provenance_text({"method": "sl1mmer"})


@pytest.fixture(scope="module", autouse=True)
def small_nodes():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"SPAN": 8, "_LEAF_POINTS": 300, "_POINTS_AT_ONCE": 1000}.items():
            patch.setattr(octree, name, value)
        yield


def write(path, *batches, **options):
    return las.write_cloud(path, batches, FIELDS, FRAME, PROVENANCE, **options).path


@pytest.fixture(scope="module")
def pair(small_nodes, tmp_path_factory):
    folder, batches = tmp_path_factory.mktemp("pair"), [random_points(4000, 900), random_points(3000, 90, 1)]
    return write(folder / "points.las", *batches), write(folder / "points.copc.laz", *batches)


def in_order(stored):
    size = 30 + 4 * len(FIELDS)
    return sorted(stored[start : start + size] for start in range(0, len(stored), size))


def stored_points(path):
    return in_order(laspy.read(path).points.array.tobytes())


def test_laszip_finds_exactly_the_points_of_the_las_file(pair):
    plain, copc = pair
    with copc.open("rb") as file:
        reader = laszip.LasUnZipper(file)
        stored = bytearray(7000 * reader.header.point_data_record_length)
        reader.decompress_into(stored)
    assert in_order(bytes(stored)) == stored_points(plain)


def test_copclib_validates_the_bounds_and_finds_the_same_points_and_fields(pair):
    plain, copc = pair
    reader = copclib.FileReader(str(copc))
    assert reader.ValidateSpatialBounds()
    assert reader.GetMaxDepth() >= 3
    stored = b"".join(np.array(reader.GetPointData(node)).tobytes() for node in reader.GetAllNodes())
    assert in_order(stored) == stored_points(plain)
    assert len(reader.copc_config.extra_bytes_vlr.items) == len(FIELDS)
    assert laspy.read(copc).point_format == laspy.read(plain).point_format


def test_the_info_record_is_first_and_the_crs_and_provenance_are_kept(pair):
    stored = pair[1].read_bytes()
    assert struct.unpack_from("<16sHH", stored, 377) == (b"copc".ljust(16, b"\0"), 1, 160)
    records = laspy.read(pair[1]).header.vlrs
    assert records.get("WktCoordinateSystemVlr")[0].string == FRAME.cloud_wkt
    assert records.get_by_id("TomoSAR", [1])[0].record_data == PROVENANCE.encode()


def test_the_root_covers_the_cloud_evenly(pair):
    with laspy.CopcReader.open(pair[1]) as reader:
        root, whole, info = reader.query(level=0), reader.query(), reader.copc_info

    def voxels(points):
        within = (np.c_[points.x, points.y, points.z] - info.center + info.halfsize) / (2 * info.halfsize)
        return sorted(map(tuple, np.clip(8 * within, 0, 7).astype(int)))

    assert voxels(root) == sorted(set(voxels(whole)))


@settings(max_examples=12, deadline=None)
@given(count=st.sampled_from([1, 2, 301, 1500]), steps=st.sampled_from([1, 2, 17, 1025]))
def test_points_that_coincide_or_lie_on_faces_are_all_kept_in_their_nodes(tmp_path_factory, count, steps):
    points, folder = random_points(count, 1), tmp_path_factory.mktemp("lattice")
    x, y, z = np.c_[[*FRAME.centre, 0]] + np.random.default_rng(0).integers(0, steps, (3, count)) / 1000
    points = Points(x, y, z, points.return_number, points.number_of_returns, points.fields)
    copc = write(folder / "a.copc.laz", points)
    assert stored_points(copc) == stored_points(write(folder / "a.las", points))
    assert copclib.FileReader(str(copc)).ValidateSpatialBounds()


def test_an_empty_cloud_is_written_but_not_displayed(tmp_path):
    path = write(tmp_path / "none.COPC.laz")
    assert len(laspy.read(path)) == copclib.FileReader(str(path)).copc_config.las_header.point_count == 0
    with pytest.raises(InputError, match="holds no point"):
        display_cloud(path, ["ept"], Feedback())


def test_the_cloud_is_never_in_memory_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(octree, "_LEAF_POINTS", 5000)
    monkeypatch.setattr(octree, "_POINTS_AT_ONCE", 5000)
    source = write(tmp_path / "points.las", random_points(200_000, 900))
    tracemalloc.start()
    write_copc(source, tmp_path / "points.copc.laz", Feedback())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.stat().st_size / 3


@pytest.mark.parametrize("kind", ["copc", "ept"])
def test_a_cancelled_copy_leaves_nothing(tmp_path, kind):
    source, feedback = write(tmp_path / "points.las", random_points(3000, 900)), Log(cancel_at=0.2)
    with pytest.raises(CancelledError):
        display_cloud(source, [kind], feedback)
    assert feedback.fractions[-1] < 0.5
    assert list(tmp_path.iterdir()) == [source]


def test_the_ept_copy_holds_every_point_and_nothing_of_the_cloud_before(tmp_path):
    for count in (3000, 400):
        source = write(tmp_path / "points.copc.laz", random_points(count, 900))
        display = display_cloud(source, ["ept"], Feedback())
    schema = json.loads(display.source.read_text())["schema"]
    kinds = {"signed": "i", "unsigned": "u", "float": "f"}
    dtype = [(each["name"], f"<{kinds[each['type']]}{each['size']}") for each in schema]
    points = np.concatenate([np.fromfile(path, dtype) for path in display.source.parent.glob("ept-data/*")])
    cloud, names = laspy.read(source), ["X", "Y", "Z", *(each.name for each in FIELDS)]
    assert sorted(points[names].tolist()) == sorted(cloud.points.array[names].tolist())
    assert list(display.styles) == ["height", "velocity", "seasonal"]


def test_only_a_cloud_that_is_not_copc_is_copied_for_a_gis_that_opens_copc(pair):
    plain, copc = pair
    assert display_cloud(copc, ["copc", "ept"], Feedback()).source.samefile(copc)
    assert stored_points(display_cloud(plain, ["copc", "ept"], Feedback()).source) == stored_points(plain)
