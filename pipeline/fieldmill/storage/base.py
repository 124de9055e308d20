"""What every kind of place can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

from fieldmill.errors import Busy, LeaseLost

if TYPE_CHECKING:
    from zarr.abc.store import Store

Bytes = bytes | memoryview
Stray = Callable[["StoragePath", str], bool]
"""Whether what is now at a place has no use for the file with a key below it."""

LEASE = ".lease"


@dataclass(frozen=True)
class Lease:
    """The right to write below `root`. It travels with a path, to any worker.

    Once it is given up or taken over, a write through that path raises `LeaseLost`, even one that
    had begun.
    """

    root: "StoragePath"
    token: str
    stray: Stray | None = None

    def is_held(self) -> bool:
        return self.root.holds(self)

    def require(self) -> None:
        if not self.is_held():
            raise self.lost()

    def lost(self) -> LeaseLost:
        return LeaseLost(
            f"this run lost its lease on {self.root}: another run has taken over, as it may when "
            "this one is suspended or cut off. See `fieldmill status` before you run it again."
        )


@dataclass(frozen=True)
class StoragePath(ABC):
    """A file, or the tree of files below it. Every failure to read or write is an `OSError`."""

    address: str
    """An absolute path or a URL. It never holds credentials."""
    patience: float = field(default=15, compare=False, repr=False)
    """For how many seconds a request to an object store that has gone away is repeated."""
    lease: Lease | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, key: str) -> Self:
        return replace(self, address=f"{self.address.rstrip('/')}/{key}")

    @property
    def name(self) -> str:
        return Path(self.address).name

    @property
    def parent(self) -> Self:
        return replace(self, address=self.address.rpartition("/")[0])

    @property
    def local(self) -> Path | None:
        """The path, if this is on a file system."""
        return None

    def patient(self, seconds: float) -> Self:
        lease = self.lease and replace(self.lease, root=self.lease.root.patient(seconds))
        return replace(self, patience=seconds, lease=lease)

    @abstractmethod
    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """The file's bytes, or that slice of them. None if there is no such file."""

    def borrow(self, start: int, stop: int) -> Bytes | None:
        """As `read`, for bytes that are read once and used before this thread's next call."""
        return self.read(start, stop)

    @abstractmethod
    def write(self, *parts: Bytes) -> None:
        """Replace the file by the parts, joined. It is whole and durable once this returns."""

    @abstractmethod
    def swap(self, expected: bytes | None, data: bytes) -> bool:
        """Write only if the file now holds `expected`, or is absent if that is None."""

    @abstractmethod
    def children(self) -> list[str]:
        """The names directly below, sorted."""

    @abstractmethod
    def files(self) -> Iterator[tuple[str, int]]:
        """The key and size of every file below, in no particular order."""

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def delete(self) -> None:
        """Remove the file or the whole tree, if it is there. No link is followed."""

    @abstractmethod
    def lock(self, stray: Stray | None = None) -> AbstractContextManager[Self]:
        """Take the lease of the tree, or raise `Busy`. Write through the place that this yields."""

    @abstractmethod
    def fence(self, lease: Lease) -> None:
        """Make the writes of every earlier lease on this tree fail from now on."""

    @abstractmethod
    def holds(self, lease: Lease) -> bool: ...

    @abstractmethod
    def release(self, lease: Lease) -> None: ...

    def size(self) -> int:
        """The bytes in all the files below."""
        return sum(size for _, size in self.files())

    def zarr(self) -> "Store":
        """For reading."""
        from fieldmill.storage.zarr_store import PathStore

        return PathStore(self)

    def busy(self) -> Busy:
        return Busy(f"{self} is being written by another run. Wait for it to end, or stop it.")
