#!/bin/bash
# Install what is missing on Debian or Ubuntu: QGIS, then a .venv on the Python that QGIS uses.
set -euo pipefail
cd "$(dirname "$0")/.."
# For a QGIS that is installed some other way, name its Python and a folder for the venv.
python=${TOMOSAR_PYTHON:-/usr/bin/python3}
venv=${TOMOSAR_VENV:-.venv}

packages=(
  qgis python3-qgis qgis-providers python3-venv python3-gdal python3-scipy python3-pyproj
  python3-matplotlib xvfb xauth libgl1-mesa-dri fonts-dejavu-core libopenblas0-pthread
  qttools5-dev-tools git make
)

install_system_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This set-up needs Debian or Ubuntu. Elsewhere, see docs/development.md." >&2
    exit 1
  fi
  local missing=() as_root=() package
  for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}"
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

install_python_packages() {
  local system wanted
  # GDAL and QGIS are built against the system's numpy, so pip must not bring another.
  system=$("$python" -I -c 'import numpy, scipy
print(f"numpy=={numpy.__version__}\nscipy=={scipy.__version__}")')
  wanted=$("$python" --version; echo "$system"; cat scripts/requirements-dev.txt)
  [[ -f "$venv"/installed.txt && $(<"$venv"/installed.txt) == "$wanted" ]] && return 0
  "$venv"/bin/python -m pip --version >/dev/null 2>&1 || "$python" -m venv --system-site-packages "$venv"
  echo "$system" >"$venv"/constraints.txt
  "$venv"/bin/python -m pip install --quiet --disable-pip-version-check \
    --constraint "$venv"/constraints.txt --requirement scripts/requirements-dev.txt
  echo "$wanted" >"$venv"/installed.txt
}

[[ -n ${TOMOSAR_PYTHON:-} ]] || install_system_packages
install_python_packages
