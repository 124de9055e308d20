#!/usr/bin/env bash
# Installs, in the folder $1, Kubernetes' control plane and the Dask operator.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)

micromamba create --quiet --yes --prefix "$1" --channel conda-forge \
    kubernetes-server=1.34.3 kubernetes-client=1.34.3 etcd
# Apart, because the operator would add itself to every `dask` command.
"$root/.venv/bin/uv" venv --quiet --python "$root/.venv/bin/python" "$1/operator"
"$root/.venv/bin/uv" pip install --quiet --python "$1/operator/bin/python" dask-kubernetes==2026.3.0
touch "$1/ready"
