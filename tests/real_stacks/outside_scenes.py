"""The outside towns and farmland, and their own scorers."""

import runpy

import tomosar_plugin as ts

TOWN_SEARCH = ts.Search((-15, 130), (-20, 15), (-8, 8))
FIELDS_SEARCH = ts.Search((-30, 120), (-30, 30))


def town(data, name):
    return ts.open_stack(data / name / "rslc", dem=data / name / "dem.tif", dem_datum="ellipsoid")


def fields(data, folder):
    table, viewing = data / "fields/acquisitions.csv", ts.Viewing(0.05546576, 850e3, 39, 349)
    return ts.build_stack([], table, viewing, folder / "fields.tif", terrain_height_m=45)


def scored(data, name, stack, search, folder, **settings):
    cloud = ts.invert(stack, search, folder / "points.las", rasters=False, **settings).cloud
    scorer = runpy.run_path(str(data.parent / f"score_{name.split('-')[0]}.py"))["score"]
    return scorer(cloud, data / name / "truth.npz")
