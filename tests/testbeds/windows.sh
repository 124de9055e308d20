#!/usr/bin/env bash
# Makes, in the folder $1, a Windows Python with fieldmill's dependencies, for Wine to run.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
for tool in wine x86_64-w64-mingw32-ld micromamba; do command -v "$tool" >/dev/null; done
mkdir -p "$1" && cd "$1"

micromamba create --quiet --yes --prefix "$PWD/python" --platform win-64 --channel conda-forge python=3.11
"$root/.venv/bin/uv" pip install --quiet --target python/Lib/site-packages --only-binary :all: \
    --python "$root/.venv/bin/python" --python-platform windows --python-version 3.11 \
    --constraint "$root/constraints.txt" --requirement "$root/pyproject.toml"

# Two gaps of Wine's: pydantic needs this DLL, and Dask spins on a clock finer than Windows has.
printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng=advapi32.SystemFunction036\n' >exports.def
x86_64-w64-mingw32-ld --shared -e 0 -o python/bcryptprimitives.dll exports.def
cat >python/Lib/site-packages/sitecustomize.py <<'END'
import time

_time = time.time
time.time = lambda: _time() // 0.001 * 0.001
END
touch ready
