#!/usr/bin/env bash
# Installs the committed project outside the checkout, from a wheel and from a git URL, and runs it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv env
install() { env/bin/pip install --quiet --constraint "$root/constraints.txt" "$@"; }
try() {
    rm -rf examples
    for name in $(env/bin/fieldmill init | sed '/^$/,$d; s/ .*//'); do
        env/bin/fieldmill init "$name" --out examples >/dev/null
    done
    (cd "$root" && git ls-files configs | grep -v .gitignore) | while read -r file; do
        cmp "$root/$file" "examples/${file#configs/}"
    done
    env/bin/fieldmill schema | cmp - "$root/docs/reference/config.schema.json"
    env/bin/fieldmill run examples/demo.toml --set ensemble.size=20 --store "$1.zarr"
    env/bin/python -W error -c "import xarray; assert xarray.open_zarr('$1.zarr')['head'].notnull().all()"
}

env/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$root"
install wheels/fieldmill-*.whl
try wheel

env/bin/pip uninstall --quiet --yes fieldmill
install "git+file://$root"
try git

diff --recursive wheel.zarr git.zarr
