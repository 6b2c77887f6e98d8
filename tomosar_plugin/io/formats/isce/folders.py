"""Where topsStack and stripmapStack leave their files, under the old names and the new."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from tomosar_plugin.io.formats.isce.images import IsceImage, beside, is_present, open_image
from tomosar_plugin.io.formats.isce.sight import PixelBands
from tomosar_plugin.io.stack.assembly import check_dates
from tomosar_plugin.io.text.dates import dates_in_name
from tomosar_plugin.records.errors import InputError

_DATED = "[12]" + "[0-9]" * 7
_GEOMETRY_NAMES = ("lon", "lat", "hgt", "los")


def find_merged(source: Path) -> list[Path]:
    """Return the merged folder that is `source`, lies in it, or holds it, if there is one."""
    if any(source.glob(f"merged/SLC/{_DATED}")):
        return [source / "merged"]
    if source.name.startswith("IW") and source.suffix == ".xml":
        return find_merged(source.parent.parent)
    candidates = [source]
    if source.name == "SLC" or ".slc" in source.suffixes or source.parent.name == "SLC":
        candidates += source.parents[:3]
    return [
        folder
        for folder in candidates
        if any(folder.glob(f"SLC/{_DATED}/*.slc*"))
        and (folder.name == "merged" or any(folder.glob("geom_*")))
    ][:1]


@dataclass(frozen=True)
class Merged:
    """A merged folder's images, by rising date."""

    folder: Path
    images: dict[date, IsceImage]

    @property
    def work(self) -> Path:
        """The folder in which the processor ran."""
        return self.folder.parent

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of every image."""
        return next(iter(self.images.values())).shape

    @property
    def shelves(self) -> list[Path]:
        """The folders of the reference's shelve, which only stripmapStack makes."""
        names = ("referenceShelve", "masterShelve")
        folders = [self.work, *(image.path.parent for image in self.images.values())]
        return [folder / name for folder in folders for name in names if (folder / name).is_dir()]

    @property
    def geometry_folder(self) -> Path:
        """Where the geometry rasters are, or should be."""
        old = self.folder / "geom_master"
        return old if old.is_dir() else self.folder / "geom_reference"

    def geometry(self) -> PixelBands:
        """Return the geometry rasters that have the images' size."""
        longitude, latitude, height, sight = (self._geometry_image(name) for name in _GEOMETRY_NAMES)
        if len(sight.bands) != 2:
            raise InputError(f"{sight.path} has {len(sight.bands)} band(s), not 2. Run the topo step again.")
        places = longitude.bands[0], latitude.bands[0], height.bands[0]
        return PixelBands(height.path.parent, self.shape, *places, sight.bands[0], sight.bands[1])

    def _geometry_image(self, name: str) -> IsceImage:
        path = _fullest(self.geometry_folder / f"{name}.rdr")
        if path is None:
            raise InputError(
                f"{self.geometry_folder} has no {name}.rdr or {name}.rdr.full. "
                "Copy that folder too, or run ISCE2's topo and merge steps."
            )
        image = open_image(path)
        if image.shape != self.shape:
            raise InputError(
                f"{image.path} has {_size(image)} pixels, but the images have {self.shape[0]} by "
                f"{self.shape[1]}. One of them is multilooked or cropped. Give both at full resolution."
            )
        return image


def read_merged(folder: Path) -> Merged:
    """Return the images of a merged folder, which must be complex, whole and of one size."""
    dated = [(day, path) for path in sorted((folder / "SLC").iterdir()) if (day := _date_of(path))]
    check_dates([day for day, _ in dated], folder / "SLC")
    images = {day: _image_in(path) for day, path in sorted(dated)}
    first = next(iter(images.values()))
    for image in images.values():
        if not image.is_complex or len(image.bands) > 1:
            raise InputError(f"{image.path} is not one complex band. Give the single-look complex images.")
        if image.shape != first.shape:
            raise InputError(
                f"{image.path} has {_size(image)} pixels, but {first.path.name} has {_size(first)}. "
                "Resample and merge all dates with one reference."
            )
    return Merged(folder, images)


def _date_of(path: Path) -> date | None:
    return next(iter(dates_in_name(path.name)), None) if path.is_dir() and path.name[0] != "." else None


def _image_in(folder: Path) -> IsceImage:
    path = _fullest(folder / f"{folder.name}.slc")
    if path is None:
        raise InputError(
            f"{folder} holds no {folder.name}.slc or {folder.name}.slc.full. "
            "Run ISCE2's last steps for that date again, or move the folder away."
        )
    return open_image(path)


def _fullest(path: Path) -> Path | None:
    """Where topsStack takes looks, it adds ``.full`` to the name of the raster without them."""
    return next((name for name in (beside(path, ".full"), path) if is_present(name)), None)


def _size(image: IsceImage) -> str:
    return f"{image.shape[0]} by {image.shape[1]}"
