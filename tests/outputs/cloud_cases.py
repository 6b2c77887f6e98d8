import json
import sqlite3
from contextlib import closing

import laspy
import numpy as np

from tomosar_plugin import Search
from tomosar_plugin.io.clouds import las
from tomosar_plugin.io.map_frame import MapFrame
from tomosar_plugin.io.provenance import provenance_text
from tomosar_plugin.records.points import Points, point_fields

SEARCH = Search((-10, 100), (-10, 10), (-5, 5))
FIELDS = point_fields(SEARCH)
FRAME = MapFrame((15.0, 52.0))


def random_points(count, side_m, seed=0, west_m=0):
    random = np.random.default_rng(seed)
    x, y = np.round(np.c_[list(FRAME.centre)] + random.uniform(0, side_m, (2, count)), 3)
    returns = random.integers(1, 4, count)
    fields = {field.name: random.uniform(1, 50, count).astype(field.dtype) for field in FIELDS}
    return Points(
        x + west_m, y, random.uniform(-50, 900, count), random.integers(1, returns + 1), returns, fields
    )


def write_points(path, x, y, z, frame=FRAME, fields=FIELDS, **values):
    """Write lone scatterers at these offsets from the frame's middle. Fields that are not given are 0.5."""
    columns = {each.name: np.full(len(x), values.get(each.name, 0.5)).astype(each.dtype) for each in fields}
    ones = np.ones(len(x), int)
    points = Points(x + frame.centre[0], y + frame.centre[1], z, ones, ones, columns)
    return las.write_cloud(path, [points], fields, frame, provenance_text({"vertical_datum": "any"})).path


def provenance(path):
    return json.loads(laspy.read(path).header.vlrs.get_by_id("TomoSAR", [1])[0].record_data)


def rewrite_provenance(source, target, change):
    cloud, record = laspy.read(source), provenance(source)
    change(record)
    cloud.header.vlrs.get_by_id("TomoSAR", [1])[0].record_data = json.dumps(record).encode()
    cloud.write(target)
    return target


def rows(path, query):
    with closing(sqlite3.connect(path)) as database:
        return np.array(database.execute(query).fetchall(), float)
