#!/bin/sh
# Installs the node with pinned versions, and compiles its kernels for this kind of CPU.
# usage: install.sh PYTHON FOLDER TORCH_INDEX EXTRAS
set -eu
python=${1:?give a Python of 3.11} folder=${2:?give a folder} index=${3:?give an index for torch} extras=${4:?give extras}
source=$(cd "$(dirname "$0")/.." && pwd)

"$python" -m venv "$folder"
export PIP_NO_CACHE_DIR=1
"$folder/bin/pip" install --no-deps --constraint "$source/deploy/constraints.txt" --index-url "$index" torch
"$folder/bin/pip" install --constraint "$source/deploy/constraints.txt" "${source}[$extras]"
"$folder/bin/wcrr" doctor --device cpu
