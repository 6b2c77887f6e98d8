"""Build the zip that QGIS installs: ``python3 -m scripts.build_zip FOLDER``."""

import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from tomosar_plugin.records.version import VERSION

ROOT = Path(__file__).resolve().parents[1]
PLUGIN_NAME = "tomosar"
CONTENTS = (
    "__init__.py",
    "metadata.txt",
    "LICENSE",
    "README.md",
    "docs/*.md",
    "docs/images/*.png",
    "processing_provider/**/*.py",
    "tomosar_plugin/**/*.py",
    "resources/**/*.*",
)


def build_zip(folder: Path) -> Path:
    """Write the plugin's zip into `folder` and return its path. Equal sources give equal bytes."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{PLUGIN_NAME}-{VERSION}.zip"
    with ZipFile(path, "w") as archive:
        for source in sorted(file for pattern in CONTENTS for file in ROOT.glob(pattern)):
            entry = ZipInfo(f"{PLUGIN_NAME}/{source.relative_to(ROOT).as_posix()}")
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, source.read_bytes(), ZIP_DEFLATED)
    return path


if __name__ == "__main__":
    print(build_zip(Path(sys.argv[1])))
