"""A place as a Zarr store, for reading. Writes go through `StoragePath.write`."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store


class PathStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, place: Any) -> None:
        """`place` is the `StoragePath` that made this store."""
        super().__init__(read_only=True)
        self.place = place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PathStore) and self.place == other.place

    def __str__(self) -> str:
        return str(self.place)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await asyncio.to_thread((self.place / key).read, *_bounds(byte_range))
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.place / key).exists)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._below(prefix).children):
            if not name.startswith("."):  # Leases and scratch space are no part of the hierarchy.
                yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key, _ in await asyncio.to_thread(tuple, self._below(prefix).files()):
            yield f"{prefix.rstrip('/')}/{key}".lstrip("/")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def _below(self, prefix: str) -> Any:
        return self.place / prefix.rstrip("/") if prefix.strip("/") else self.place


def _bounds(request: ByteRequest | None) -> tuple[int | None, int | None]:
    if request is None:
        return None, None
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    return request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None
