"""Writing a store: set it up, let tasks fill its chunks, and mark it complete.

The root document changes first when work begins and last when it ends, each time by compare and
swap. Every step between can be repeated, so a run that is killed anywhere is finished by the next.
"""

import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

import fieldmill
from fieldmill.config.record import fingerprint, recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import RunError
from fieldmill.planning import layout
from fieldmill.planning.job import Job
from fieldmill.storage import StoragePath, lease
from fieldmill.storage.arrays import StoredArray, parse_key
from fieldmill.storage.local import PARTIAL
from fieldmill.store import hierarchy, state
from fieldmill.store.state import AS_JSON, DISCARDED, FORMAT, NOISE_VERSION, ROOT, State
from fieldmill_engine.numerics import nufft
from fieldmill_engine.numerics.arrays import Array

SCRATCH = ".scratch"
"""Where tasks may keep what they pass to one another. It lasts for one run."""

_WHILE_EXTENDING = ("part_filled", "completed_size")
_LIBRARIES = ("numpy", "scipy", "numba", "zarr", "xarray", "dask")


def prepare(place: StoragePath, job: Job, found: State | None, overwrite: bool = False) -> bytes:
    """Create the store, or bring the one `found` there to the plan, and mark it incomplete.

    Returns its root document, for `finish`.
    """
    root = found.document if found else None
    if found and overwrite:
        root, found = _discard(place, found), None
    documents = hierarchy.documents(job)
    documents[""]["attributes"] = {
        key: json.dumps(value) if key in AS_JSON else value
        for key, value in _root_attrs(job, found).items()
    }
    if found:
        _keep_additions(documents, found)
    root = _replace_root(place, root, documents.pop(""))

    for stale in ("stats", SCRATCH):
        (place / stale).delete()
    _sweep(place, documents)
    for name, document in documents.items():
        (place / name / ROOT).write(_encode(document))
    numbers = StoredArray(place, "realization", documents["realization"])
    for _, (rows,) in numbers.objects():
        numbers[rows] = np.arange(rows.start, rows.stop)
    for name, values in fixed_arrays(job.spec).items():
        StoredArray(place, name, documents[name])[...] = values
    return root


def finish(place: StoragePath, prepared: bytes) -> None:
    """Mark the store complete. Every write before this one is durable."""
    root = json.loads(prepared)
    _require_root(place, prepared)
    (place / SCRATCH).delete()
    if place.local:  # Workers that were killed may have left unfinished writes.
        _sweep(place, {})
    kept = {key: value for key, value in root["attributes"].items() if key not in _WHILE_EXTENDING}
    _replace_root(place, prepared, root | {"attributes": kept | {"status": "complete"}})


def open_arrays(place: StoragePath, job: Job, names: list[str]) -> dict[str, StoredArray]:
    """For a task, once it has made sure that it sees the store that its run prepared.

    On a shared cluster a task can outlive its run. Its writes then stop as soon as another run
    changes the store, so it cannot put an old chunk into a replaced or extended one.
    """
    document = (place / ROOT).read()
    root = json.loads(document or "{}")
    if root.get("attributes", {}).get("config") != json.dumps(recorded(job.spec)):
        raise RunError(
            f"a worker does not see the store at {place}. Put it on a file system that every "
            "worker shares, or in an object store"
        )
    nodes = root["consolidated_metadata"]["metadata"]
    return {
        name: StoredArray(place, name, nodes[name], lambda: _require_root(place, document))
        for name in names
    }


def fixed_arrays(spec: Spec) -> dict[str, Array]:
    """The values of the inputs, and of every coordinate but `realization`, by their path."""
    return {name: values for name, (_, values) in hierarchy.fixed(spec).items()}


def _discard(place: StoragePath, found: State) -> bytes:
    """Empty a store, which stays recognizable as one throughout."""
    empty = {"attributes": DISCARDED, "zarr_format": 3, "node_type": "group"}
    root = _replace_root(place, found.document, empty)
    for name in set(place.children()) - {ROOT, lease.NAME, state.RUN_MARK}:
        (place / name).delete()
    return root


def _root_attrs(job: Job, earlier: State | None) -> dict[str, Any]:
    versions = {"fieldmill": fieldmill.__version__} | {name: version(name) for name in _LIBRARIES}
    cut = job.layout
    attrs: dict[str, Any] = {
        "fieldmill_format": FORMAT,
        "status": "incomplete",
        "config": recorded(job.spec),
        "fingerprint": fingerprint(job.spec),
        "noise_version": NOISE_VERSION,
        "certificates": job.records,
        "chunks": job.chunks,
        "versions": versions,
    }
    if cut.shards:
        attrs["shards"] = dict(zip(job.chunks, cut.shards, strict=True))
    if cut.compression != "none":
        attrs["compression"] = cut.compression
    if any(found.waves for found in job.fields.values()) and nufft.available():
        versions["finufft"] = version("finufft")
    if job.spec.method.fft == "fftw":
        versions["pyfftw"] = version("pyfftw")
    if earlier is None:
        return attrs
    # Whatever else the earlier root holds stays, a user's own attributes included.
    attrs = earlier.attrs | {"status": "incomplete", "config": attrs["config"]}
    if versions not in [attrs["versions"], *attrs.get("later_versions", [])]:
        attrs["later_versions"] = [*attrs.get("later_versions", []), versions]
    if earlier.complete:
        attrs["completed_size"] = earlier.layout.size
    row, rest = divmod(earlier.layout.size, cut.object_shape[0])
    if rest and cut.size > earlier.layout.size and layout.stored_fields(job.spec):
        attrs["part_filled"] = [*attrs.get("part_filled", []), row]
    return attrs


def _keep_additions(documents: hierarchy.Documents, earlier: State) -> None:
    """Carry over the arrays that a user has added to the root, and the fields' attributes."""
    nodes = documents[""]["consolidated_metadata"]["metadata"]
    for name, node in earlier.nodes.items():
        if name.partition("/")[0] != "stats":
            nodes.setdefault(name, node)
    for name in earlier.stored_fields:
        try:
            attrs = dict(json.loads((earlier.place / name / ROOT).read() or "")["attributes"])
        except (ValueError, KeyError, TypeError):  # Lost or damaged.
            continue
        documents[name]["attributes"] |= attrs
        nodes[name] = documents[name]


def _sweep(place: StoragePath, documents: Mapping[str, Any]) -> None:
    """Delete unfinished writes, and the objects that lie beyond the end of these arrays."""
    counts = {
        name: StoredArray(place, name, node).counts
        for name, node in documents.items()
        if node["node_type"] == "array"
    }
    for key, _ in place.files():
        name, index = parse_key(key) or ("", ())
        if PARTIAL.fullmatch(key) or (name in counts and index[:1] >= counts[name][:1] > ()):
            (place / key).delete()


def _replace_root(place: StoragePath, expected: bytes | None, root: Mapping[str, Any]) -> bytes:
    document = _encode(root)
    if not (place / ROOT).swap(expected, document):
        raise RunError(f"another run has taken over {place}")
    return document


def _require_root(place: StoragePath, expected: bytes | None) -> None:
    if (place / ROOT).read() != expected:
        raise RunError(f"another run has taken over {place}")


def _encode(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=2).encode()
