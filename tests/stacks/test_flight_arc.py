import numpy as np

import tomosar_plugin as ts
from tomosar_plugin.geometry.earth import dot, length, local_axes, to_geodetic, unit
from tomosar_plugin.geometry.surface_view import FlightArc
from tomosar_plugin.io.stack.reader import StackReader


def test_an_arc_places_a_high_point_nearly_as_a_real_orbit_does(data):
    with StackReader(ts.open_stack(next((data / "tartu-snap").glob("*.dim")))) as reader:
        exact = reader.view.circles(*np.array([[278.0], [354], [60]]))
    point_ecef, top_m = exact.point_at(np.array([60.0])), np.array([160.0])
    degrees, line_of_sight = to_geodetic(point_ecef)[:2], unit(point_ecef - exact.sensor_ecef)
    east, north, up = (dot(line_of_sight, axis)[0] for axis in local_axes(degrees))
    incidence_deg, look_deg = np.degrees([np.arccos(-up), np.arctan2(east, north)])
    arc = FlightArc(ts.Viewing(0.0555, exact.range_m[0], incidence_deg, look_deg - 90), degrees, 60)
    assert length(arc.circles(point_ecef).point_at(top_m) - exact.point_at(top_m)) < 0.31
