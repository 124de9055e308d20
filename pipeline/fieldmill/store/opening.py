"""What tasks and leases ask of a store. Unlike setting one up, it needs no Zarr."""

import json

from fieldmill.config.record import recorded
from fieldmill.errors import RunError
from fieldmill.planning.job import Job
from fieldmill.storage import StoragePath
from fieldmill.storage.arrays import StoredArray, parse_key
from fieldmill.store import sums
from fieldmill.store.state import ROOT


def open_arrays(place: StoragePath, job: Job, names: list[str]) -> dict[str, StoredArray]:
    """For a task, once it has made sure that it sees the store that its run prepared."""
    root = json.loads((place / ROOT).read() or "{}")
    if root.get("attributes", {}).get("config") != json.dumps(recorded(job.spec)):
        raise RunError(
            f"a worker does not see the store at {place}. Put it on a file system that every "
            "worker shares, or in an object store"
        )
    nodes = root["consolidated_metadata"]["metadata"]
    return {name: StoredArray(place, name, nodes[name]) for name in names}


def is_stray(place: StoragePath, key: str) -> bool:
    """Whether the store that is at `place` now has no use for a file."""
    root = json.loads((place / ROOT).read() or "{}")
    nodes = (root.get("consolidated_metadata") or {}).get("metadata", {})
    if key.startswith(sums.FOLDER):
        return root.get("attributes", {}).get("fingerprint", "none")[:16] not in key
    name, index = parse_key(key) or (key.removesuffix(f"/{ROOT}"), None)
    if name not in nodes or index is None:
        return name not in nodes
    counts = StoredArray(place, name, nodes[name]).counts
    return len(index) != len(counts) or any(i >= n for i, n in zip(index, counts, strict=True))
