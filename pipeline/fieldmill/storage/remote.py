"""A place in an object store. Each service supplies a few requests, through its fsspec client.

A fenced write notes the object's version, makes sure of the lease, and then puts on condition that
the version is the same. A writer who sleeps anywhere in that cannot replace what a successor wrote.
"""

import contextlib
import errno
import itertools
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

from fieldmill.errors import StoreError
from fieldmill.storage import lease as leases
from fieldmill.storage import retrying
from fieldmill.storage.base import LEASE, Bytes, Lease, StoragePath, Stray

T = TypeVar("T")

ABSENT, ANY = "", "*"
"""In place of an object's version, as the condition of a put."""

Page = tuple[list[tuple[str, int]], str | None]
"""Keys with their sizes, and the token of the next page."""

_ATTEMPTS = 8


class RemotePath(StoragePath):
    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            return self._ask(self._get, start, stop)[0]
        except FileNotFoundError:
            return None
        except OSError as error:
            if error.errno != errno.ERANGE:
                raise
            return b""

    def write(self, *parts: Bytes) -> None:
        data, version = b"".join(parts), ABSENT
        if not self.lease:
            self._ask(self._put, data, ANY)
            return
        for _ in range(_ATTEMPTS):
            self.lease.require()
            if self._ask(self._put, data, version):
                return self._withdraw_if_late(self.lease) if version == ABSENT else None
            version = self._current()
        raise OSError(None, "it keeps being changed by another writer", str(self))

    def swap(self, expected: bytes | None, data: bytes) -> bool:
        try:
            found, version = (None, ABSENT) if expected is None else self._ask(self._get)
        except FileNotFoundError:
            return False
        if self.lease:
            self.lease.require()
        # A request whose reply was lost is sent again, and then finds its own data.
        return found == expected and (self._ask(self._put, data, version) or self.read() == data)

    def children(self) -> list[str]:
        # Some servers go on listing a folder whose objects have all been deleted.
        names = (key.partition("/") for key, _ in self._list("/"))
        return sorted({name for name, folder, _ in names if not folder or (self / name).exists()})

    def files(self) -> Iterator[tuple[str, int]]:
        # Some tools mark a folder with an empty object.
        return (entry for entry in self._list(None) if not entry[0].endswith("/"))

    def exists(self) -> bool:
        return any(self.files()) or self._current() != ABSENT

    def delete(self) -> None:
        below = (f"{self._key}/{key}".lstrip("/") for key, _ in self.files())
        keys = itertools.chain(below, [self._key] if self._current() != ABSENT else [])
        while batch := list(itertools.islice(keys, 1000)):
            if self.lease:
                self.lease.require()
            self._ask(self._remove, batch)

    def lock(self, stray: Stray | None = None) -> AbstractContextManager[Self]:
        return leases.held(self, stray)

    def fence(self, lease: Lease) -> None:
        """Nothing is to be set up, but the fence is only as good as the server's conditions."""
        RemotePath._probe(self / LEASE, lease)

    def _probe(self, lease: Lease) -> None:
        """Of the lease's own file."""
        version = self._current()

        def put(condition: str) -> bool:
            text = leases.text(lease)
            return self._ask(self._put, text, condition) or self.read() == text

        lease.require()
        if put(ABSENT) or not put(version) or put(version):
            raise StoreError(
                f"{lease.root} does not honour conditional writes, so two runs could mix their "
                "chunks in it. Upgrade the server and its client library (botocore for S3), or "
                "choose another store."
            )

    def holds(self, lease: Lease) -> bool:
        return ((self / LEASE).read() or b"").startswith(lease.token.encode())

    def release(self, lease: Lease) -> None:
        if self.holds(lease):
            self._ask(self._remove, [f"{self._key}/{LEASE}".lstrip("/")])

    @abstractmethod
    async def _get(
        self, fs: Any, start: int | None = None, stop: int | None = None
    ) -> tuple[bytes, str]:
        """The bytes, and the version. A negative `start` counts from the end."""

    @abstractmethod
    async def _version(self, fs: Any) -> str: ...

    @abstractmethod
    async def _put(self, fs: Any, data: bytes, version: str) -> bool:
        """False if the object does not have that version."""

    @abstractmethod
    async def _page(self, fs: Any, prefix: str, delimiter: str | None, token: str | None) -> Page:
        """A folder's key ends with a slash."""

    @abstractmethod
    async def _remove(self, fs: Any, keys: list[str]) -> None:
        """It is no fault if one is gone already."""

    @property
    def _bucket(self) -> str:
        return self.address.partition("://")[2].partition("/")[0]

    @property
    def _key(self) -> str:
        return self.address.partition("://")[2].partition("/")[2]

    def _filesystem(self) -> Any:
        import fsspec

        return fsspec.filesystem(self.address.partition("://")[0], use_listings_cache=False)

    def _ask(self, request: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        return retrying.ask(self, self._filesystem, partial(_wait, request, arguments))

    def _current(self) -> str:
        try:
            return self._ask(self._version) if self._key else ABSENT
        except FileNotFoundError:
            return ABSENT

    def _list(self, delimiter: str | None) -> Iterator[tuple[str, int]]:
        prefix, token = f"{self._key}/".lstrip("/"), None
        while True:
            entries, token = self._ask(self._page, prefix, delimiter, token)
            yield from ((key.removeprefix(prefix), n) for key, n in entries if key != prefix)
            if not token:
                return

    def _withdraw_if_late(self, lease: Lease) -> None:
        """No condition stops a late put to a key that the successor does not use."""
        if not lease.is_held():
            with contextlib.suppress(OSError):
                key = self.address.removeprefix(f"{lease.root}/")
                if lease.stray and lease.stray(lease.root, key):
                    replace(self, lease=None).delete()
            raise lease.lost()


def byte_range(start: int | None, stop: int | None) -> str | None:
    """The value of an HTTP Range header."""
    if start is not None and start < 0:
        return f"bytes={start}"
    if not start and stop is None:
        return None
    return f"bytes={start or 0}-{'' if stop is None else stop - 1}"


def _wait(request: Callable[..., Awaitable[T]], arguments: tuple[Any, ...], fs: Any) -> T:
    from fsspec.asyn import sync

    answer: T = sync(fs.loop, request, fs, *arguments)
    return answer
