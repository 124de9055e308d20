"""The store of `apply`: a Zarr group of arrays along `realization`, all with one chunk length.

Results go to its journal first, and are then gathered into the chunks. The error of a realization
is written after its values, so an empty one vouches for them.
"""

import hashlib
import json
import uuid
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from fieldmill.errors import Caution, RunError, StoreError
from fieldmill.execution.applying import journal, table
from fieldmill.execution.applying.journal import Journal
from fieldmill.execution.applying.parts import ERROR, Part, Result
from fieldmill.execution.tasks import Tasks
from fieldmill.storage import StoragePath
from fieldmill.storage.arrays import StoredArray
from fieldmill.store import state
from fieldmill.store.state import ROOT
from fieldmill_engine.numerics.arrays import Array

_MARK = "fieldmill_results"
_CHUNK_BYTES, _MOST_PER_CHUNK = 2**22, 2**14


@dataclass(frozen=True)
class Results:
    place: StoragePath
    document: bytes | None
    """Its root, as it was last read or written here. None if the place is vacant."""

    @classmethod
    def at(cls, place: StoragePath) -> Self:
        try:
            found = cls(place, (place / ROOT).read())
            if found.attrs.get(_MARK) == 1 if found.document else state.is_vacant(place):
                return found
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        except OSError as error:
            raise StoreError(f"{place} cannot be read: {error.strerror}. Check it.") from None
        raise StoreError(
            f"{place} exists and `apply` did not write it, so it is left untouched. "
            "Choose another path."
        )

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self.root["attributes"])

    @property
    def journal(self) -> Journal:
        identity = f"{self.attrs['fingerprint']} {self.attrs['function']}".encode()
        return Journal(self.place / journal.FOLDER, hashlib.sha256(identity).hexdigest()[:12])

    def require_match(self, wanted: Mapping[str, Any]) -> None:
        held, fix = {**wanted, **self.attrs}, "Choose another store, or delete this one."
        if held["fingerprint"] != wanted["fingerprint"]:
            raise StoreError(f"{self.place} holds results for another ensemble. {fix}")
        if held["function"] != wanted["function"]:
            raise StoreError(
                f"{self.place} holds the results of {held['function']}, not of "
                f"{wanted['function']}. {fix}"
            )
        if held["size"] > wanted["size"]:
            raise StoreError(
                f"{self.place} is for {held['size']:,} realizations, and the source has "
                f"{wanted['size']:,}. A store never shrinks. {fix}"
            )
        if held["code"] != wanted["code"]:
            warnings.warn(
                f"{wanted['function']} has changed since {self.place} was begun. The results that "
                "are there are kept: delete the store to make them again.",
                Caution,
                stacklevel=4,
            )

    def gathered(self, size: int) -> Array:
        """For each realization, whether the arrays hold its result."""
        done, arrays = np.zeros(size, bool), self.arrays()
        if "form" in self.attrs:
            present = {key for key, _ in self.place.files()}
            for _, (rows,) in arrays[ERROR].objects():
                if all(key in present for each in arrays.values() for key, _ in each.objects(rows)):
                    done[rows] = _read(arrays[ERROR], rows) == ""
        return done

    def begin(self, wanted: Mapping[str, Any]) -> Self:
        """Mark it incomplete. The place must hold the lease."""
        changes = {
            _MARK: 1,
            "size": wanted["size"],
            "status": "incomplete",
            "run": uuid.uuid4().hex,
        }
        return self.with_root(self.root | {"attributes": {**wanted, **self.attrs, **changes}})

    def finish(self, parts: list[Part], errors: Mapping[int, str], tasks: Tasks) -> Self:
        """Gather the parts of the journal and the errors into the arrays, and mark it complete."""
        parts, errors = table.sort_out(parts, errors, self.attrs.get("form"))
        laid = self._laid_out(parts)
        length = laid.arrays()[ERROR].object_shape[0]
        changes = defaultdict[int, tuple[list[Part], dict[int, str]]](lambda: ([], {}))
        for part in parts:
            for row in range(part.span.start // length, -(-part.span.stop // length)):
                changes[row][0].append(part)
        for number, text in errors.items():
            changes[number // length][1][number] = text
        list(tasks.map(partial(_gather, laid.arrays(), laid.journal), changes.items()))
        attrs = {key: value for key, value in laid.attrs.items() if key != "run"}
        laid.journal.folder.delete()
        return laid.with_root(laid.root | {"attributes": attrs | {"status": "complete"}})

    def open(self) -> xr.Dataset:
        place = replace(self.place, lease=None)
        dataset: xr.Dataset = xr.open_zarr(place.zarr(), decode_timedelta=False, zarr_format=3)
        return dataset.assign_coords({ERROR: ("realization", dataset[ERROR].values.astype(object))})

    @property
    def root(self) -> dict[str, Any]:
        empty = {"attributes": {}, "zarr_format": 3, "node_type": "group"}
        return dict(json.loads(self.document)) if self.document else empty

    @property
    def _nodes(self) -> dict[str, Any]:
        nodes = dict((self.root.get("consolidated_metadata") or {}).get("metadata", {}))
        if any(name[:1] in "." or set(name) & set("/\\") for name in nodes):
            raise StoreError(f"{self.place} names arrays outside itself. Restore its {ROOT}.")
        return nodes

    def arrays(self) -> dict[str, StoredArray]:
        """Those of the results, and last that of the errors."""
        names = [*json.loads(self.attrs.get("results", "[]")), ERROR]
        nodes = self._nodes
        return {n: StoredArray(self.place, n, nodes[n]) for n in names if n in nodes}

    def _laid_out(self, parts: list[Part]) -> Self:
        """With arrays for the results' form and for every realization."""
        attrs, nodes = self.attrs, self._nodes
        if "form" not in attrs:
            example = self.journal.read(parts[0]) if parts else Result({}, {})
            files = _empty_store(example)
            root = json.loads(files.pop(ROOT))
            nodes, attrs = root["consolidated_metadata"]["metadata"], attrs | root["attributes"]
            attrs |= (
                {"form": parts[0].form, "results": json.dumps([*example.data])} if parts else {}
            )
            (self.place / ERROR).delete()
            for key, data in files.items():
                (self.place / key).write(data)
        for name in ("realization", ERROR, *json.loads(attrs.get("results", "[]"))):
            nodes[name]["shape"][0] = attrs["size"]
            (self.place / name / ROOT).write(json.dumps(nodes[name], indent=2).encode())
        numbers = StoredArray(self.place, "realization", nodes["realization"])
        numbers[...] = np.arange(attrs["size"])
        listed = {
            "kind": "inline",
            "must_understand": False,
            "metadata": dict(sorted(nodes.items())),
        }
        return self.with_root(self.root | {"attributes": attrs, "consolidated_metadata": listed})

    def with_root(self, root: Mapping[str, Any]) -> Self:
        document = json.dumps(root, indent=2).encode()
        if not (self.place / ROOT).swap(self.document, document):
            raise RunError(f"another run has changed {self.place}")
        return replace(self, document=document)


def is_stray(place: StoragePath, key: str) -> bool:
    """A late part is of no use once the journal has been gathered."""
    return key.startswith(journal.FOLDER) and b'"incomplete"' not in ((place / ROOT).read() or b"")


def _empty_store(example: Result) -> dict[str, bytes]:
    """The files of a store with the example's arrays and coordinates, and no realization."""
    written: dict[str, Any] = {}
    each = sum(variable.values[0].nbytes for variable in example.data.values())
    length = min(max(_CHUNK_BYTES // max(each, 1), 1), _MOST_PER_CHUNK)
    coords, store = table.coordinates(example, 0), MemoryStore(written)
    checked: dict[str, Any] = {"compressors": [Crc32cCodec()]}
    encoding = dict.fromkeys(coords.coords, checked) | {
        "realization": checked | {"chunks": (2**20,)}
    }
    # Zarr warns of consolidated metadata, and of text, which its format does not yet specify.
    with warnings.catch_warnings(action="ignore"):
        coords.to_zarr(store, zarr_format=3, consolidated=False, encoding=encoding)
        root = zarr.open_group(store, mode="r+")
        create: Any = partial(root.create_array, **checked)
        for name, (dims, values, attrs) in example.data.items():
            shape, real = values.shape[1:], values.dtype.kind == "f"
            create(
                name,
                shape=(0, *shape),
                chunks=(length, *(max(n, 1) for n in shape)),
                dtype=values.dtype,
                fill_value=np.nan if real else complex(np.nan, np.nan),
                dimension_names=dims,
                attributes=dict(attrs),
            )
        options: Any = {"dtype": str, "fill_value": table.NOT_CALLED}
        create(ERROR, shape=(0,), chunks=(length,), dimension_names=["realization"], **options)
        root.attrs["coordinates"] = f"{root.attrs.get('coordinates', '')} {ERROR}".strip()
        zarr.consolidate_metadata(store)
    return {key: data.to_bytes() for key, data in written.items()}


def _gather(
    arrays: Mapping[str, StoredArray],
    source: Journal,
    change: tuple[int, tuple[list[Part], dict[int, str]]],
) -> None:
    (row, (parts, errors)), (size,), (length,) = (
        change,
        arrays[ERROR].shape,
        arrays[ERROR].object_shape,
    )
    rows = range(size)[where := slice(row * length, (row + 1) * length)]
    columns = {name: _read(array, where) for name, array in arrays.items()}
    table.overlay(columns, rows, ((part.span, source.read(part)) for part in parts), errors)
    for name, array in arrays.items():
        array[where] = columns[name]


def _read(array: StoredArray, rows: slice) -> Array:
    try:
        return array[rows]
    except ValueError:
        key, _ = next(array.objects(rows))
        raise StoreError(
            f"{array.store / key} is damaged. Delete it, and its results are made again."
        ) from None
