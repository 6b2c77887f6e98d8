#!/bin/bash
# Run a command on QGIS 3.44 from conda-forge, which is installed on first use. It has PDAL and the 3-D view.
# With no arguments it only installs. TOMOSAR_QGIS_PREFIX says where that is kept.
set -euo pipefail
cd "$(dirname "$0")/.."
prefix=${TOMOSAR_QGIS_PREFIX:-/var/tmp/tomosar-qgis-3.44}

if ! conda=$(command -v micromamba || command -v mamba || command -v conda); then
  echo "QGIS 3.44 comes from conda-forge. Install micromamba, mamba or conda, and put it on the PATH." >&2
  exit 1
fi

if [[ ! -f $prefix/created ]]; then
  "$conda" create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
    qgis=3.44 pip scipy pyproj matplotlib-base
  touch "$prefix/created"
fi

# What activation does. The paths of the system's QGIS must not reach this one.
unset PYTHONPATH PROJ_DATA PROJ_LIB GDAL_DATA
export CONDA_PREFIX=$prefix PATH=$prefix/bin:$PATH
set +eu
for hook in "$prefix"/etc/conda/activate.d/*.sh; do source "$hook"; done
set -eu
export QT_QPA_PLATFORM=offscreen PROJ_NETWORK=OFF

# Our packages stay out of QGIS's own Python, so that the desktop starts without them, as a new user's does.
TOMOSAR_PYTHON=$prefix/bin/python TOMOSAR_VENV=$prefix/venv bash scripts/setup.sh
PATH=$prefix/venv/bin:$PATH
exec "$@"
