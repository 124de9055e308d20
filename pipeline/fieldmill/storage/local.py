"""A place on a file system, local or shared."""

import contextlib
import mmap
import os
import re
import shutil
import sys
import threading
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

from fieldmill.storage.base import Bytes, StoragePath

if TYPE_CHECKING:
    from zarr.abc.store import Store

PARTIAL = re.compile(r".+\.[0-9a-f]{32}\.partial")
"""The name of a write that is under way, or that a killed process left."""

_DIRECT_BYTES, _BUFFER_BYTES, _BLOCK_BYTES = 2**20, 2**23, 2**12
_local = threading.local()
_ABSENT = (FileNotFoundError, NotADirectoryError)


class LocalPath(StoragePath):
    @property
    def local(self) -> Path:
        return Path(self.address)

    @property
    def parent(self) -> Self:
        return replace(self, address=str(self.local.parent))

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            with self.local.open("rb") as file:
                first, last, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
                file.seek(first)
                return file.read(max(last - first, 0))
        except (*_ABSENT, IsADirectoryError):
            return None

    def write(self, *parts: Bytes) -> None:
        """Zarr's own store never calls fsync, so a power cut could empty a complete store."""
        path = self.local
        changed = [path.parent]
        while not changed[-1].exists():
            changed.append(changed[-1].parent)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            if not _write_direct(partial, parts):
                with partial.open("wb") as file:
                    file.writelines(parts)
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        for folder in changed:
            with contextlib.suppress(OSError), _opened(folder) as descriptor:
                os.fsync(descriptor)  # Some file systems cannot sync a folder.

    def swap(self, expected: bytes | None, data: bytes) -> bool:
        if expected is None:
            return self._create(data)
        # Whoever replaces a file holds the lock of the file that it replaces.
        while self.read() == expected:
            with contextlib.suppress(FileNotFoundError), self.local.open("r+b") as file:
                _flock(file.fileno(), wait=True)
                if os.path.samestat(os.fstat(file.fileno()), self.local.stat()):
                    if file.read() != expected:
                        break
                    if sys.platform == "win32":  # An open file cannot be replaced there.
                        file.close()
                    self.write(data)
                    return True
        return False

    def _create(self, data: bytes) -> bool:
        """Unlike a rename, a link fails where the name is taken."""
        draft = self.parent / f"{self.name}.{uuid.uuid4().hex}.partial"
        draft.write(data)
        try:
            os.link(draft.local, self.local)
        except FileExistsError:
            return False
        except OSError:  # This file system has no links.
            if self.exists():
                return False
            draft.local.replace(self.local)
        finally:
            draft.delete()
        with contextlib.suppress(OSError), _opened(self.local.parent) as descriptor:
            os.fsync(descriptor)
        return True

    def children(self) -> list[str]:
        try:
            return sorted(entry.name for entry in self.local.iterdir())
        except _ABSENT:
            return []

    def files(self) -> Iterator[tuple[str, int]]:
        with contextlib.suppress(*_ABSENT), os.scandir(self.address) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    below = (self / entry.name).files()
                    yield from ((f"{entry.name}/{key}", size) for key, size in below)
                else:
                    with contextlib.suppress(FileNotFoundError):  # A writer has renamed it.
                        yield entry.name, entry.stat(follow_symlinks=False).st_size

    def exists(self) -> bool:
        return self.local.exists()

    def delete(self) -> None:
        with contextlib.suppress(*_ABSENT):
            if self.local.is_dir() and not self.local.is_symlink():
                shutil.rmtree(self.local)
            else:
                self.local.unlink()

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """The kernel drops the lock when its owner dies."""
        self.local.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            yield
            return
        with _opened(self.local) as descriptor:
            if not _flock(descriptor, wait=False):
                raise self.busy()
            yield

    def zarr(self) -> "Store":
        from zarr.storage import LocalStore  # With it, a reader's workers need no fieldmill.

        return LocalStore(self.local, read_only=True)


def _write_direct(path: Path, parts: tuple[Bytes, ...]) -> bool:
    """Write a large file past the page cache, if the file system allows it.

    Streamed data should not crowd the cache, and filling it takes most of a write's processor time.
    """
    views = [memoryview(part).cast("B") for part in parts]
    size = sum(map(len, views))
    if size < _DIRECT_BYTES or not hasattr(os, "O_DIRECT"):
        return False
    buffer, held = _aligned_buffer(), 0
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT, 0o666)
        with os.fdopen(descriptor, "wb", buffering=0) as file:
            for view in views:
                while view:
                    if held == len(buffer):
                        if file.write(buffer) < held:
                            return False
                        held = 0
                    count = min(len(view), len(buffer) - held)
                    buffer[held : held + count], view = view[:count], view[count:]
                    held += count
            if file.write(buffer[: held + -held % _BLOCK_BYTES]) < held:
                return False
            file.truncate(size)
            os.fsync(descriptor)
    except OSError:  # If the cause is real, the ordinary write meets it too.
        return False
    return True


def _aligned_buffer() -> memoryview:
    """This thread's own. On huge pages, a direct write has few pieces to pin and hand over."""
    if not hasattr(_local, "buffer"):
        pages = mmap.mmap(-1, _BUFFER_BYTES, mmap.MAP_PRIVATE)
        with contextlib.suppress(AttributeError, OSError):  # Not every kernel has them.
            pages.madvise(mmap.MADV_HUGEPAGE)
        _local.buffer = memoryview(pages)
    buffer: memoryview = _local.buffer
    return buffer


def _flock(descriptor: int, wait: bool) -> bool:
    """False only if another holds the lock: some file systems have no locks at all."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
