"""Writing a store: set it up, let tasks fill its chunks, and mark it complete.

The root document changes first when work begins and last when it ends, each time by compare and
swap. Every step between can be repeated, so a run that is killed anywhere is finished by the next.
All of it goes through a place that holds the store's lease.
"""

import json
import uuid
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

import fieldmill
from fieldmill.config.record import fingerprint, recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import RunError, StoreError
from fieldmill.planning import layout
from fieldmill.planning.job import Job
from fieldmill.storage import StoragePath, lease
from fieldmill.storage.arrays import StoredArray
from fieldmill.storage.local import PARTIAL, is_legal_name
from fieldmill.store import hierarchy
from fieldmill.store.state import AS_JSON, DISCARDED, FORMAT, NOISE_VERSION, ROOT, RUN_MARK, State
from fieldmill_engine.numerics import nufft
from fieldmill_engine.numerics.arrays import Array

SCRATCH = ".scratch"
"""Where tasks may keep what they pass to one another. It lasts for one run."""

_WHILE_INCOMPLETE = ("run", "contested", "part_filled", "completed_size")
_LIBRARIES = ("numpy", "scipy", "numba", "zarr", "xarray", "dask")


def require_legal_names(place: StoragePath, job: Job) -> None:
    for name in job.fields if place.local else ():
        if not is_legal_name(name):
            raise StoreError(
                f"fields.{name}: Windows cannot give this name to a folder. Rename the field, "
                "without <>:\"|?*, a final dot, or a device's name such as con or aux."
            )


def prepare(place: StoragePath, job: Job, found: State | None, overwrite: bool = False) -> bytes:
    """Create the store, or bring the one `found` there to the plan, and mark it incomplete.

    Returns its root document, for `finish`.
    """
    root, marks = found.document if found else None, {"run": uuid.uuid4().hex}
    if found and overwrite and not (found.complete or place.local):
        marks["contested"] = "true"
    if found and overwrite:
        root, found = _discard(place, found), None
    documents = hierarchy.documents(job)
    documents[""]["attributes"] = {
        key: json.dumps(value) if key in AS_JSON else value
        # The word makes this root unlike any that an earlier run could expect to find.
        for key, value in (_root_attrs(job, found) | marks).items()
    }
    if found:
        _keep_additions(documents, found)
    root = _replace_root(place, root, documents.pop(""))

    for stale in ("stats", SCRATCH):
        (place / stale).delete()
    for key in _strays(place, documents, job, found):
        (place / key).delete()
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
    (place / SCRATCH).delete()
    kept = {key: value for key, value in root["attributes"].items() if key not in _WHILE_INCOMPLETE}
    _replace_root(place, prepared, root | {"attributes": kept | {"status": "complete"}})


def fixed_arrays(spec: Spec) -> dict[str, Array]:
    """The values of the inputs, and of every coordinate but `realization`, by their path."""
    return {name: values for name, (_, values) in hierarchy.fixed(spec).items()}


def _discard(place: StoragePath, found: State) -> bytes:
    """Empty a store, which stays recognizable as one throughout."""
    empty = {"attributes": DISCARDED, "zarr_format": 3, "node_type": "group"}
    root = _replace_root(place, found.document, empty)
    for name in place.children():
        if name != ROOT and not lease.is_part(name):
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


def _strays(
    place: StoragePath, documents: Mapping[str, Any], job: Job, found: State | None
) -> list[str]:
    """What earlier runs left that is no part of the store, as it was or as it will be."""
    if found is None:
        return [name for name in place.children() if PARTIAL.fullmatch(name) or name == RUN_MARK]
    keys = list(found.census.strays)
    if job.layout.size < found.layout.size:  # An extension is taken back.
        for name in (*found.stored_fields, "realization"):
            rows = StoredArray(place, name, documents[name]).counts[0]
            beyond = [row for row in found.census.rows.get(name, ()) if row >= rows]
            keys += [f"{name}/c/{row}" for row in beyond]
    return keys


def _replace_root(place: StoragePath, expected: bytes | None, root: Mapping[str, Any]) -> bytes:
    document = _encode(root)
    if not (place / ROOT).swap(expected, document):
        raise RunError(f"another run has taken over {place}")
    return document


def _encode(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=2).encode()
