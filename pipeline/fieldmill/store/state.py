"""Reading a store: what it is meant to hold, and how much of that is there."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np

from fieldmill import storage
from fieldmill.config.grid_spec import NAMES
from fieldmill.config.record import definition, fingerprint, from_recorded, recorded
from fieldmill.config.spec import Spec
from fieldmill.errors import StoreError
from fieldmill.planning import layout
from fieldmill.planning.layout import Layout
from fieldmill.storage import StoragePath, lease
from fieldmill.storage.arrays import StoredArray, parse_key
from fieldmill.storage.local import PARTIAL
from fieldmill.store import pointer
from fieldmill.wording import listed
from fieldmill_engine.domains.points import POINT
from fieldmill_engine.numerics.arrays import Array, Box

if TYPE_CHECKING:
    import zarr

ROOT = "zarr.json"
RUN_MARK = ".run"
"""What a killed run of the first release may have left."""

FORMAT = 1
NOISE_VERSION = 1
DISCARDED = {"fieldmill_format": FORMAT, "status": "incomplete"}
"""The root attributes of a store while it is emptied to be overwritten."""

AS_JSON = {"config", "certificates", "chunks", "shards", "versions", "later_versions"}
"""Nested attributes, which are stored as JSON text so that a Dataset can be saved as NetCDF."""

_ATTRIBUTES = {
    "status",
    "config",
    "fingerprint",
    "noise_version",
    "certificates",
    "chunks",
    "versions",
}


@dataclass(frozen=True)
class Census:
    """What one listing of a store found."""

    size: int
    documents: set[str]
    rows: dict[str, Counter[int]]
    """For each array, how many objects there are at each index of its first axis."""
    strays: list[str]
    """Unfinished writes, and objects beyond the end of their array."""


@dataclass(frozen=True)
class State:
    """A store's root attributes, decoded. Nothing in them is trusted to name code."""

    place: StoragePath
    attrs: dict[str, Any] = field(compare=False)
    nodes: dict[str, Any] = field(compare=False)
    """The consolidated metadata of its arrays and groups."""
    document: bytes = field(repr=False)

    @property
    def complete(self) -> bool:
        return bool(self.attrs["status"] == "complete")

    @property
    def discarded(self) -> bool:
        """Whether a run was killed while it emptied this store to overwrite it."""
        return self.attrs == DISCARDED

    @property
    def reusable(self) -> int:
        """How many of the first realizations have chunks that a later run may take as they are.

        In an object store, a sleeping writer of what this store replaced can put one late chunk
        where there is none yet. The run that it belongs to would write over it.
        """
        return 0 if self.attrs.get("contested") else self.layout.size

    @property
    def layout(self) -> Layout:
        config, chunks = self.attrs["config"], self.attrs["chunks"]
        shards = self.attrs.get("shards")
        sizes = {"realization": config["ensemble"]["size"]}
        sizes |= {axis: config["grid"]["shape"][axis] for axis in self._axes}
        return Layout(
            tuple(sizes.values()),
            tuple(chunks[dim] for dim in sizes),
            np.dtype(config["output"]["dtype"]).itemsize,
            tuple(shards[dim] for dim in sizes) if shards else None,
            self.attrs.get("compression", "none"),
        )

    @property
    def stored_fields(self) -> list[str]:
        kept = self.attrs["config"].get("statistics", {}).get("store_fields", True)
        return list(self.attrs["certificates"]) if kept else []

    @property
    def arrays(self) -> list[str]:
        """The paths of fieldmill's own arrays, which unlike a user's have checksums."""
        return [name for name, node in self.nodes.items() if "crc32c" in str(node.get("codecs"))]

    def stored(self, name: str) -> StoredArray:
        return StoredArray(self.place, name, self.nodes[name])

    def array(self, name: str) -> "zarr.Array[Any]":
        return self.stored(name).reader

    def objects(self, name: str) -> Iterator[tuple[str, Box]]:
        return self.stored(name).objects()

    def spec(self) -> Spec | None:
        """From the store alone. None if that needs a user's code, or inputs that are damaged."""
        made = self.parsed(self.attrs["config"])
        return made if made and fingerprint(made) == self.attrs["fingerprint"] else None

    def parsed(self, config: dict[str, Any]) -> Spec | None:
        """Any recorded config, with this store's inputs."""
        if "points" in config["grid"]:
            given = config["grid"]["points"]
            # The first stores kept the points only as their coordinates.
            points = self.inputs(given["digest"]) or self._read(given["axes"].split())
            if points is None:
                return None
            points |= {key: given[key] for key in ("at", "mesh") if key in given}
            config = config | {"grid": config["grid"] | {"points": points}}
        return from_recorded(config, self.inputs)

    def fulfils(self, spec: Spec) -> bool:
        """Whether a run has nothing to do, given that the definitions match."""
        held, wanted = self.attrs["config"], recorded(spec)
        return (
            spec.ensemble.size == self.layout.size
            and (held.get("statistics") or {}) == (wanted.get("statistics") or {})
            and self.is_whole()
        )

    def require_match(self, spec: Spec, fix: str) -> None:
        """Refuse a spec that this store cannot be continued to."""
        stored, wanted = definition(self.attrs["config"]), definition(recorded(spec))
        stored["noise_version"] = self.attrs["noise_version"]
        wanted["noise_version"] = NOISE_VERSION
        cut, dims = layout.of(spec), ["realization", *spec.grid.shape]
        for key, lengths in (("chunks", cut.chunks), ("shards", cut.shards or ())):
            for dim in getattr(spec.output, key) or ():
                stored[f"output.{key}.{dim}"] = self.attrs.get(key, {}).get(dim, "not set")
                wanted[f"output.{key}.{dim}"] = lengths[dims.index(dim)]
        if spec.output.compression:
            stored["output.compression"] = self.layout.compression
            wanted["output.compression"] = spec.output.compression
        if self.stored_fields and not layout.stored_fields(spec):  # A run never deletes fields.
            stored["statistics.store_fields"], wanted["statistics.store_fields"] = "true", "false"
        changes = [
            f"{key} is {stored.get(key, 'not set')} in the store and "
            f"{wanted.get(key, 'not set')} in the config"
            for key in stored | wanted
            if stored.get(key) != wanted.get(key)
        ]
        if changes:
            raise StoreError(
                f"{self.place} holds a different definition: {listed(changes, 3)}. {fix}"
            )
        # An unfinished extension can be taken back, as far as the size that was once complete.
        held = self.attrs.get("completed_size", self.layout.size)
        if spec.ensemble.size < held:
            raise StoreError(
                f"{self.place} holds {held} realizations, more than ensemble.size = "
                f"{spec.ensemble.size}. A store never shrinks. {fix}"
            )

    def realizations_done(self) -> int:
        """How many realizations have all their chunks, from one listing of the store."""
        cut, names = self.layout, self.stored_fields
        if not names:
            return cut.size if self.complete else 0
        length, rows = cut.object_shape[0], Counter[int]()
        for name in names:
            rows.update(self.census.rows.get(name))
        whole = math.prod(cut.object_counts[1:]) * len(names)
        done = {row: min(length, cut.size - row * length) for row, n in rows.items() if n == whole}
        # The last chunk of a smaller ensemble is present, but may not have been filled up yet.
        for row in done.keys() & self.attrs.get("part_filled", ()):
            done[row] = min(self._filled(name, row * length, done[row]) for name in names)
        return sum(done.values())

    def has_rows(self, numbers: range) -> bool:
        """Whether every object that holds any of these realizations is there."""
        length, whole = self.layout.object_shape[0], math.prod(self.layout.object_counts[1:])
        rows = range(numbers.start // length, -(-numbers.stop // length))
        found = [self.census.rows.get(name, Counter()) for name in self.stored_fields]
        return all(each[row] == whole for each in found for row in rows)

    def is_whole(self) -> bool:
        """Whether the store is complete, and still has every one of its files."""
        return (
            self.complete
            and bool(self.nodes)
            and self.nodes.keys() <= self.census.documents
            and all(rows.total() == self.stored(n).count for n, rows in self.census.rows.items())
        )

    def report(self) -> dict[str, Any]:
        """What `fieldmill status --json` prints."""
        records = self.attrs["certificates"].values()
        increments = [each["increment_error"] for each in records if "increment_error" in each]
        return {
            "store": str(self.place),
            "status": "complete" if self.is_whole() else "incomplete",
            "size": self.layout.size,
            "done": self.realizations_done(),
            "store_bytes": self.census.size,
            "covariance_error": max(each["covariance_error"] for each in records),
            "increment_error": max(increments, default=None),
            "fields": self.attrs["certificates"],
            "fingerprint": self.attrs["fingerprint"],
        }

    @property
    def _axes(self) -> list[str]:
        return [axis for axis in (*NAMES, POINT) if axis in self.attrs["config"]["grid"]["shape"]]

    @cached_property
    def census(self) -> Census:
        counts = {name: self.stored(name).counts for name in self.arrays}
        size, documents, rows = 0, set(), {name: Counter[int]() for name in counts}
        strays = []
        for key, length in self.place.files():
            size += length
            name, index = parse_key(key) or (None, ())
            if name in counts and len(index) == len(counts[name]):
                if all(i < count for i, count in zip(index, counts[name], strict=True)):
                    rows[name][index[0] if index else 0] += 1
                else:
                    strays.append(key)
            elif PARTIAL.fullmatch(key) or key == RUN_MARK:
                strays.append(key)
            elif length and key.endswith(f"/{ROOT}"):
                documents.add(key.removesuffix(f"/{ROOT}"))
        return Census(size, documents, rows, strays)

    def _filled(self, name: str, start: int, count: int) -> int:
        corners = (slice(None, None, length) for length in self.layout.object_shape[1:])
        try:
            values = self.stored(name)[slice(start, start + count), *corners]
        except ValueError:  # Damaged.
            return 0
        return int(np.isfinite(values).all(axis=tuple(range(1, values.ndim))).sum())

    def inputs(self, digest: str) -> dict[str, Array] | None:
        return self._read([name for name in self.arrays if name.startswith(f"inputs/{digest}/")])

    def _read(self, names: list[str]) -> dict[str, Array] | None:
        """Small arrays by the last part of their path. None unless all are there, and intact."""
        arrays = [self.stored(name) for name in names]
        if not all((self.place / key).exists() for each in arrays for key, _ in each.objects()):
            return None
        try:
            return {unquote(each.name.rpartition("/")[2]): each[...] for each in arrays} or None
        except ValueError:
            return None


def inspect(place: StoragePath) -> State | None:
    """The state of the store at `place`, or None if that place is free for one."""
    try:
        document = (place / ROOT).read() or b""
        if not document and is_vacant(place):
            return None
        root = json.loads(document)
        attrs, version = root["attributes"], root["attributes"]["fieldmill_format"]
        if version == FORMAT:
            attrs |= {key: json.loads(attrs[key]) for key in AS_JSON & attrs.keys()}
    except (ValueError, KeyError, TypeError):
        raise StoreError(
            f"{place} exists and is not a fieldmill store, so it is left untouched. "
            "Choose another path."
        ) from None
    except OSError as error:
        fix = "the path" if place.local else "the URL, the endpoint and the credentials"
        raise StoreError(f"{place} cannot be read: {error.strerror}. Check {fix}.") from None
    if version != FORMAT:
        raise StoreError(
            f"{place} has store format {version!r}, and this fieldmill reads format {FORMAT}. "
            "Upgrade fieldmill."
        )
    lost = _ATTRIBUTES - attrs.keys()
    if lost and attrs != DISCARDED:
        raise StoreError(
            f"{place} has lost the attributes {', '.join(sorted(lost))}, so it is left untouched. "
            "Restore its zarr.json, or choose another path."
        )
    nodes = (root.get("consolidated_metadata") or {}).get("metadata", {})
    names = [*nodes, *attrs.get("certificates", ())]
    if any({"", ".", ".."} & {*name.replace("\\", "/").split("/")} for name in names):
        raise StoreError(f"{place} names arrays outside itself. Restore its zarr.json.")
    return State(place, attrs, nodes, document)


def existing(store: storage.Location) -> State:
    place = pointer.follow(storage.resolve(store))
    state = inspect(place)
    if state is None or state.discarded:
        raise StoreError(f"there is no store at {place}. Check the path, or build it with `run`.")
    return state


def is_vacant(place: StoragePath) -> bool:
    """Whether nothing is there, or only what a run leaves when killed before its first write."""
    names = place.children()
    if not names:
        return not place.exists() or bool(place.local and place.local.is_dir())
    return all(
        lease.is_part(name)
        or name == RUN_MARK
        or (PARTIAL.fullmatch(name) and name.startswith((ROOT, RUN_MARK)))
        for name in names
    )
