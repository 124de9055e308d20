"""The stored objects of a Zarr array, which are its chunks or else its shards. Each is written
whole and never merged with what was there, so a write can be repeated and can mend damage.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import google_crc32c
import numpy as np

from fieldmill.storage import StoragePath
from fieldmill.storage.base import Bytes
from fieldmill_engine.numerics.arrays import Array, Box, Shape, block_counts

if TYPE_CHECKING:
    import zarr

Selection = Box | slice | EllipsisType

_PLAIN = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


@dataclass(frozen=True)
class StoredArray:
    store: StoragePath
    name: str
    metadata: Mapping[str, Any]

    @property
    def shape(self) -> Shape:
        return tuple(self.metadata["shape"])

    @property
    def object_shape(self) -> Shape:
        return tuple(self.metadata["chunk_grid"]["configuration"]["chunk_shape"])

    @cached_property
    def counts(self) -> Shape:
        return block_counts(self.shape, self.object_shape)

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @cached_property
    def reader(self) -> "zarr.Array[Any]":
        return self._on(self.store.zarr(), self.name)

    def _on(self, store: Any, path: str = "") -> "zarr.Array[Any]":
        import zarr.storage  # Slow to import, and a worker may never need it.

        return zarr.Array.from_dict(zarr.storage.StorePath(store, path), dict(self.metadata))

    def objects(self, selection: Selection = ...) -> Iterator[tuple[str, Box]]:
        """The key and region of each object that the selection touches."""
        spans = zip(self._spans(selection), self.object_shape, self.shape, strict=True)
        axes = [
            [
                (i, slice(i * c, min(i * c + c, n)))
                for i in range(span.start // c, -(-span.stop // c))
            ]
            for span, c, n in spans
        ]
        for cell in itertools.product(*axes):
            key = "/".join([self.name, "c", *(str(index) for index, _ in cell)])
            yield key, tuple(part for _, part in cell)

    def __getitem__(self, selection: Selection) -> Array:
        """Missing objects read as the fill value, and damaged ones raise `ValueError`."""
        try:
            return np.asarray(self.reader[selection])
        except (OSError, MemoryError, ValueError):
            raise
        except Exception as error:  # A codec's own complaint.
            raise ValueError(f"{self.store / self.name} is damaged: {error}") from error

    def __setitem__(self, selection: Selection, values: Any) -> None:
        """The selection must consist of whole objects."""
        spans = self._spans(selection)
        values = np.asarray(
            values, self.metadata["data_type"] if self._plain else self.reader.dtype
        )
        if values.shape != tuple(map(len, spans)):
            raise ValueError(f"values of shape {values.shape} do not fill {selection}")
        for key, region in self.objects(selection):
            pairs = list(zip(region, spans, strict=True))
            if any(part.start < span.start or part.stop > span.stop for part, span in pairs):
                raise ValueError(f"{selection} covers only a part of {key}")
            within = (
                slice(part.start - span.start, part.stop - span.start) for part, span in pairs
            )
            (self.store / key).write(*self._encode(region, values[*within, ...]))

    @property
    def _plain(self) -> bool:
        return list(self.metadata["codecs"]) == _PLAIN

    def _spans(self, selection: Selection) -> list[range]:
        given = (
            () if selection is ... else selection if isinstance(selection, tuple) else [selection]
        )
        parts = itertools.chain(given, itertools.repeat(slice(None)))
        return [range(n)[part] for n, part in zip(self.shape, parts, strict=False)]

    def _encode(self, region: Box, values: Array) -> list[Bytes]:
        if values.shape == self.object_shape and self._plain:
            # The usual chunk is its values and their checksum. Zarr would copy it three times.
            little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            data: Any = little.reshape(-1).view(np.uint8)
            return [data.data, google_crc32c.value(data).to_bytes(4, "little")]
        from zarr.storage import MemoryStore

        written: dict[str, Any] = {}
        blank = self._on(MemoryStore(written))
        # This skips a scan of each chunk, and keeps a chunk's presence meaningful.
        config: Any = {"write_empty_chunks": True}
        blank.with_config(config)[region] = values
        return [buffer.as_numpy_array().data for buffer in written.values()]


def parse_key(key: str) -> tuple[str, Shape] | None:
    """The array and the index of the object with this key, if it is one."""
    parts = key.split("/")
    last = next((i for i in reversed(range(len(parts))) if not parts[i].isdecimal()), 0)
    if not last or parts[last] != "c":
        return None
    return "/".join(parts[:last]), tuple(map(int, parts[last + 1 :]))
