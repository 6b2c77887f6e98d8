"""Write a scene as topsStack, stripmapStack and MiaplPy leave it, with their names and their signs."""

import os
import struct
from datetime import datetime, time, timedelta
from xml.etree.ElementTree import Element, ElementTree, SubElement

import h5py
import numpy as np
from exact_scene import COLUMN_M, DATES, OFFSETS_M, RADIUS_M, REFERENCE, ROW_S, WAVELENGTH_M, geodetic

STAMPS = [f"{day:%Y%m%d}" for day in DATES]
TYPES = {
    "complex64": ("CFLOAT", "CFloat32", 6),
    "float64": ("DOUBLE", "Float64", 5),
    "float32": ("FLOAT", "Float32", 4),
}
BURST_ROWS, SWATH_COLUMNS = [(0, 14), (10, 24)], [(0, 22), (18, 40)]


def component(parent, name, **properties):
    made = Element("imageFile") if parent is None else SubElement(parent, "component", name=name)
    for key, value in properties.items():
        SubElement(SubElement(made, "property", name=key), "value").text = str(value)
    return made


def save(root, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree(root).write(path)


def write_xml(path, bands):
    count, rows, columns = bands.shape
    root = component(
        None,
        "",
        byte_order="l",
        data_type=TYPES[bands.dtype.name][0],
        file_name=f"/gone/{path.name}",
        length=rows,
        number_bands=count,
        scheme="BIL",
        width=columns,
    )
    save(root, path.with_name(path.name + ".xml"))


def write_vrt(path, bands, contents):
    """`contents(band)` gives a band's further attributes and its children."""
    kind = TYPES[bands.dtype.name][1]
    inner = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{band + 1}"{contents(band)}</VRTRasterBand>'
        for band in range(len(bands))
    )
    text = f'<VRTDataset rasterXSize="{bands.shape[2]}" rasterYSize="{bands.shape[1]}">{inner}</VRTDataset>'
    path.with_name(path.name + ".vrt").write_text(text)


def write_plain(path, values):
    bands = values.reshape(-1, *values.shape[-2:])
    write_xml(path, bands)
    bands.transpose(1, 0, 2).tofile(path)
    line = bands.itemsize * bands.shape[2]
    write_vrt(
        path,
        bands,
        lambda band: (
            f' subClass="VRTRawRasterBand"><SourceFilename relativeToVRT="1">{path.name}</SourceFilename>'
            f"<ByteOrder>LSB</ByteOrder><ImageOffset>{band * line}</ImageOffset>"
            f"<PixelOffset>{bands.itemsize}</PixelOffset><LineOffset>{line * len(bands)}</LineOffset>"
        ),
    )


def simple_source(name, band, rows, columns):
    size = f'xSize="{columns[1] - columns[0]}" ySize="{rows[1] - rows[0]}"'
    return (
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        f'<SourceBand>{band + 1}</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
        f'<DstRect xOff="{columns[0]}" yOff="{rows[0]}" {size}/></SimpleSource>'
    )


def write_envi(path, values):
    """As gdal_translate copies stripmapStack's reference, with no .xml."""
    path.parent.mkdir(parents=True, exist_ok=True)
    values.tofile(path)
    size = f"samples = {values.shape[1]}\nlines = {values.shape[0]}\nbands = 1"
    path.with_suffix(".hdr").write_text(f"ENVI\n{size}\ndata type = 6\ninterleave = bsq\nbyte order = 0\n")
    write_vrt(
        path, values[None], lambda _: ">" + simple_source(path.name, 0, *((0, side) for side in values.shape))
    )


def write_virtual(path, values, folder, pattern):
    bands, parts = values.reshape(-1, *values.shape[-2:]), []
    for swath, columns in enumerate(SWATH_COLUMNS, 1):
        for burst, rows in enumerate(BURST_ROWS, 1):
            part = folder / f"IW{swath}" / pattern.format(burst)
            write_plain(part, bands[:, slice(*rows), slice(*columns)])
            parts.append((os.path.relpath(part, path.parent) + ".vrt", rows, columns))
    write_xml(path, bands)
    write_vrt(
        path,
        bands,
        lambda band: (
            "><NoDataValue>0.0</NoDataValue>"
            + "".join(simple_source(name, band, *place) for name, *place in parts)
        ),
    )


def resampled(scene, flatten=True):
    """ISCE2 takes the terrain's difference in range out of each secondary, and leaves the reference alone."""
    ground = scene.echoes(scene.ground)
    return (50 * scene.echoes(scene.scatterers) * (ground[REFERENCE] / ground if flatten else 1)).astype("c8")


def sensor(scene, index, seconds):
    across, out = OFFSETS_M[index]
    return (RADIUS_M + out) * scene.outward(seconds) + across * scene.frame[2]


def ranges_m(scene, index):
    return np.linalg.norm(sensor(scene, index, np.indices(scene.shape)[0] * ROW_S) - scene.ground, axis=-1)


def geometry(scene):
    longitude, latitude, height_m = geodetic(scene.ground)
    x, y, z = np.moveaxis(sensor(scene, REFERENCE, np.indices(scene.shape)[0] * ROW_S) - scene.ground, -1, 0)
    lon, lat = np.radians([longitude, latitude])
    east, outward = y * np.cos(lon) - x * np.sin(lon), x * np.cos(lon) + y * np.sin(lon)
    north, up = z * np.cos(lat) - outward * np.sin(lat), z * np.sin(lat) + outward * np.cos(lat)
    los = np.degrees([np.arctan2(np.hypot(east, north), up), np.arctan2(north, east) - np.pi / 2])
    return {"lon": longitude, "lat": latitude, "hgt": height_m, "los": los.astype("f4")}


def signed_baselines_m(scene, index, *, always_right=True):
    """ISCE2's grid: the sign of (line of sight x baseline) . velocity, for a target right of the track."""
    seconds = np.indices(scene.shape)[0] * ROW_S
    origin = sensor(scene, REFERENCE, seconds)
    line_of_sight = scene.ground - origin
    if always_right and scene.look_side == "left":
        line_of_sight = line_of_sight - 2 * (line_of_sight @ scene.frame[2])[..., None] * scene.frame[2]
    line_of_sight /= np.linalg.norm(line_of_sight, axis=-1, keepdims=True)
    return np.cross(line_of_sight, sensor(scene, index, seconds) - origin) @ scene.frame[1]


def write_grids(merged, scene):
    for index, stamp in enumerate(STAMPS):
        grid = signed_baselines_m(scene, index)[::23, ::13]
        write_plain(merged / "baselines" / stamp / stamp, grid.astype("f4"))


def add_bursts(parent, scene, index, columns):
    late_s = 1.7 * (index - REFERENCE)
    start, bursts = datetime.combine(DATES[index], time(5)), component(parent, "bursts")
    for number, rows in enumerate(BURST_ROWS, 1):
        burst = component(
            bursts,
            f"burst{number}",
            azimuthtimeinterval=ROW_S,
            numberofsamples=columns[1] - columns[0],
            polarization="VV",
            radarwavelength=WAVELENGTH_M,
            rangepixelsize=COLUMN_M,
            sensingstart=start + timedelta(seconds=rows[0] * ROW_S),
            sensingstop=start + timedelta(seconds=(rows[1] - 1) * ROW_S),
            startingrange=scene.near_range_m + columns[0] * COLUMN_M,
            terrainheight=scene.ground_m - 20,
        )
        vectors = component(component(burst, "orbit"), "state_vectors")
        for seconds in range(-50, 60, 10):
            position = sensor(scene, index, seconds + late_s).tolist()
            component(
                vectors, f"statevector{seconds}", position=position, time=start + timedelta(seconds=seconds)
            )


def write_swath_headers(own, coregistered, scene, index):
    for swath, columns in enumerate(SWATH_COLUMNS, 1):
        add_bursts(component(root := Element("productmanager_name"), "instance"), scene, index, columns)
        save(root, own / f"IW{swath}.xml")
        if index != REFERENCE:
            instance = component(root := Element("productmanager_name"), "instance")
            add_bursts(instance, scene, REFERENCE, columns)
            add_bursts(component(instance, "source"), scene, index, columns)
            save(root, coregistered / f"IW{swath}.xml")


def write_tops(work, scene, *, virtual=False, old_names=False, flatten=True):
    first, others = ("master", "slaves") if old_names else ("reference", "secondarys")
    for index, (stamp, image) in enumerate(zip(STAMPS, resampled(scene, flatten), strict=True)):
        own = work / first if index == REFERENCE else work / others / stamp
        bursts = own if index == REFERENCE else work / f"coreg_{others}" / stamp
        write_swath_headers(own, bursts, scene, index)
        path = work / "merged/SLC" / stamp / f"{stamp}.slc.full"
        write_virtual(path, image, bursts, "burst_{:02}.slc") if virtual else write_plain(path, image)
    for name, values in geometry(scene).items():
        path = work / f"merged/geom_{first}/{name}.rdr.full"
        write_virtual(path, values, work / f"geom_{first}", name + "_{:02}.rdr") if virtual else write_plain(
            path, values
        )
        write_plain(path.with_suffix(""), values[..., ::3, ::9])
    write_grids(work / "merged", scene)
    return work


def shelved_frame(wavelength_m):
    """The tokens of a frame in which the wavelength's name occurs first as a text, and then by its number."""
    name = b"X\x0f\0\0\0radarWavelengthq\x02"
    return (
        b"\x80\x03cisceobj.Scene.Frame\nFrame\nq\0)\x81}q\x01(X\x01\0\0\0a"
        + name
        + b"h\x02G"
        + struct.pack(">d", wavelength_m)
        + b"ub."
    )


def write_stripmap(work, scene):
    for index, (stamp, image) in enumerate(zip(STAMPS, resampled(scene), strict=True)):
        folder = work / "merged/SLC" / stamp
        (write_envi if index == REFERENCE else write_plain)(folder / f"{stamp}.slc", image)
        (folder / "referenceShelve").mkdir()
        (folder / "referenceShelve/data.dat").write_bytes(shelved_frame(WAVELENGTH_M).ljust(512, b"\0"))
        if index != REFERENCE:
            offsets = (ranges_m(scene, index) - scene.near_range_m + 31 * index) / COLUMN_M - np.arange(
                scene.shape[1]
            )
            write_plain(work / "offsets" / stamp / "range.off", offsets)
            top, bottom = -signed_baselines_m(scene, index)[[0, -1], 0]
            (work / "baselines").mkdir(exist_ok=True)
            (work / "baselines" / f"{STAMPS[REFERENCE]}_{stamp}.txt").write_text(
                f"PERP_BASELINE_BOTTOM {bottom}\nPERP_BASELINE_TOP {top}\n"
            )
    for name, values in geometry(scene).items():
        write_plain(work / f"merged/geom_reference/{name}.rdr", values)
    write_grids(work / "merged", scene)
    return work


def write_miaplpy(work, scene, *, mode="IW", crop=(0, 0)):
    """A left-looking scene gets its true baselines, as if its user had replaced ISCE2's."""
    (inputs := work / "miaplpy/inputs").mkdir(parents=True)
    part, pixels = (..., slice(crop[0], None), slice(crop[1], None)), geometry(scene)
    images = resampled(scene)[part]
    attributes = {"WAVELENGTH": WAVELENGTH_M, "PROCESSOR": "isce", "beam_mode": mode, "ANTENNA_SIDE": -1}
    attributes |= {"LENGTH": images.shape[1], "WIDTH": images.shape[2], "HEADING": scene.heading_deg}
    attributes |= {"SUBSET_YMIN": crop[0], "SUBSET_XMIN": crop[1], "ALOOKS": 1, "RLOOKS": 1}
    signed_m = np.array([signed_baselines_m(scene, index, always_right=False).mean() for index in range(5)])
    upward_m = -signed_m if scene.look_side == "right" else signed_m
    with h5py.File(inputs / "slcStack.h5", "w") as file:
        file.attrs.update({name: str(value) for name, value in attributes.items()})
        file.create_dataset("slc", data=images, chunks=True)
        file["date"] = np.array(STAMPS, "S")
        file["bperp"] = ((upward_m - upward_m[0]) * (-1 if mode == "IW" else 1)).astype("f4")
    layers = {"longitude": pixels["lon"], "latitude": pixels["lat"], "height": pixels["hgt"]}
    layers |= {"incidenceAngle": pixels["los"][0], "azimuthAngle": pixels["los"][1]}
    with h5py.File(inputs / "geometryRadar.h5", "w") as file:
        file.attrs.update({name: str(value) for name, value in attributes.items()})
        for name, values in (layers | {"slantRangeDistance": ranges_m(scene, REFERENCE)}).items():
            file.create_dataset(name, data=values[part].astype("f4"), chunks=True, compression="lzf")
    return work
