"""The coordinate system of a cloud and its rasters."""

import math

import numpy as np
from pyproj import CRS, Geod, Transformer
from pyproj.crs import CompoundCRS
from pyproj.exceptions import ProjError

from tomosar_plugin.geometry.earth import project
from tomosar_plugin.geometry.vertical_datum import ELLIPSOID, VerticalDatum, stated_datum
from tomosar_plugin.records.arrays import Floats
from tomosar_plugin.records.errors import InputError
from tomosar_plugin.records.feedback import Feedback

_ELLIPSOIDAL_HEIGHT = (
    'VERT_CS["Ellipsoid (metre)",VERT_DATUM["Ellipsoid",2002],UNIT["metre",1],AXIS["Ellipsoidal height",UP]]'
)
"""How WKT 1, which LAS 1.4 prescribes and which has no 3-D projected systems, says that Z is ellipsoidal."""

_REMEDY = "Choose a projected CRS made for the scene, or leave it out to get the scene's UTM zone."
_GREATEST_DISTORTION = 20.0


def utm_code(longitude: float, latitude: float) -> int:
    """Return the EPSG code of a place's WGS 84 UTM zone, or of the polar system beyond the zones."""
    if not -80 <= latitude <= 84:
        return 5041 if latitude > 0 else 5042
    return (32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)


class MapFrame:
    """A projected CRS, with a vertical datum. Threads may share it.

    Args:
        centre: Longitude and latitude of the scene's middle.
        crs: Anything that pyproj takes for a CRS. If None, the UTM zone of `centre`.
        vertical_datum: What heights count from. If None, what `crs` says, or else the ellipsoid.

    Attributes:
        crs: The horizontal CRS.
        datum: What heights count from.
        centre: The scene's middle in it.
        made_for_scene: False if the scene lies outside the area for which the CRS is defined.
    """

    def __init__(
        self, centre: tuple[float, float], crs: object = None, vertical_datum: str | None = None
    ) -> None:
        self.crs, stated = _projected(utm_code(*centre) if crs is None else crs)
        self.datum = _datum(stated, vertical_datum, centre)
        try:
            self._transformer = Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)
        except ProjError as error:
            raise InputError(f"The CRS {self.crs.name} is not tied to the Earth. {_REMEDY}") from error
        a_metre_away = Geod(ellps="WGS84").fwd(*centre, 45.0, 1.0)[:2]
        x, y = self.project(*np.transpose([centre, a_metre_away]))
        self.centre = float(x[0]), float(y[0])
        self._units_per_m = math.hypot(x[1] - x[0], y[1] - y[0])
        scale = self._units_per_m * self.crs.axis_info[0].unit_conversion_factor
        if not 1 / _GREATEST_DISTORTION < scale < _GREATEST_DISTORTION:
            raise InputError(
                f"The CRS {self.crs.name} cannot show the scene at longitude {centre[0]:.2f}, "
                f"latitude {centre[1]:.2f}. {_REMEDY}"
            )
        self.made_for_scene = _covers(self.crs, *centre)

    def warn_if_foreign(self, feedback: Feedback) -> None:
        """Warn if the CRS is not made for the scene."""
        if not self.made_for_scene:
            feedback.warn(f"The scene lies outside the area of the CRS {self.crs.name}. Check the CRS.")

    def project(self, longitude: Floats, latitude: Floats) -> Floats:
        """Return x and y on the first axis, NaN where there are none."""
        return project(self._transformer, longitude, latitude)

    def degrees(self, x: Floats, y: Floats) -> Floats:
        """Return longitude and latitude on the first axis."""
        return project(self._transformer, x, y, inverse=True)

    def map_length(self, ground_m: float) -> float:
        """Return a length on the ground in the CRS's unit, ignoring a scale error of under 1%."""
        nominal = 1 / self.crs.axis_info[0].unit_conversion_factor
        true_to_scale = math.isclose(self._units_per_m, nominal, rel_tol=0.01)
        return float(ground_m * (nominal if true_to_scale else self._units_per_m))

    @property
    def cloud_wkt(self) -> str:
        """The CRS for a LAS file. It names the heights too, unless its own ellipsoid is another one."""
        try:
            horizontal = self.crs.to_wkt("WKT1_GDAL")
        except ProjError:
            horizontal = ""
        if not horizontal:
            return (self._compound if self.datum.crs else self.crs).to_wkt()
        if self.datum.crs:
            return self._compound.to_wkt("WKT1_GDAL")
        if self.crs.ellipsoid is None or self.crs.ellipsoid.semi_major_metre != Geod(ellps="WGS84").a:
            return horizontal
        name = self.crs.name.replace('"', '""')
        return f'COMPD_CS["{name} + Ellipsoid (metre)",{horizontal},{_ELLIPSOIDAL_HEIGHT}]'

    @property
    def _compound(self) -> CRS:
        return CompoundCRS(f"{self.crs.name} + {self.datum.name}", [self.crs, self.datum.crs])


def _datum(stated: str | None, given: str | None, centre: tuple[float, float]) -> VerticalDatum:
    datum = VerticalDatum(given or stated or ELLIPSOID, centre, "the output")
    if stated and given and (other := VerticalDatum(stated, centre, "the output")).name != datum.name:
        raise InputError(
            f"The output CRS has heights in {other.name}, but {datum.name} was asked for. Give only one."
        )
    return datum


def _projected(given: object) -> tuple[CRS, str | None]:
    """Return the horizontal CRS, and the vertical datum that came with it."""
    try:
        crs = CRS.from_user_input(given)
    except ProjError as error:
        raise InputError(
            f"The output CRS {given!r:.80} is unknown. Give one such as 'EPSG:32633'."
        ) from error
    stated, crs = stated_datum(crs), crs.sub_crs_list[0] if crs.is_compound else crs
    if not crs.is_projected:
        raise InputError(f"The output CRS {crs.name} is not a map projection in metres or feet. {_REMEDY}")
    return crs, stated


def _covers(crs: CRS, longitude: float, latitude: float) -> bool:
    area = crs.area_of_use
    if area is None:
        return True
    width = (area.east - area.west) % 360 or 360
    return (longitude - area.west) % 360 <= width and area.south <= latitude <= area.north
