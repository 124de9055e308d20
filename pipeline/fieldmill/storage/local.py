"""A place on a file system, local or shared.

A fenced write is drafted in a folder that belongs to its lease, and renamed into place. Whoever
takes the lease removes that folder, so the rename itself fails. That needs no lock of the system's.
"""

import contextlib
import errno
import mmap
import os
import re
import shutil
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from fieldmill.storage import lease as leases
from fieldmill.storage.base import LEASE, Bytes, Lease, StoragePath, Stray

if TYPE_CHECKING:
    from zarr.abc.store import Store

PARTIAL = re.compile(r".+\.[0-9a-f]{32}\.partial")
"""The name of a write that is under way, or that a killed process left."""

_DIRECT_BYTES, _BUFFER_BYTES, _BLOCK_BYTES = 2**20, 2**23, 2**12
_LONGEST_WRITE = 2**30
_local = threading.local()
_ABSENT = (FileNotFoundError, NotADirectoryError)
_NOT_ON_WINDOWS = re.compile(
    r'.*[<>:"|?*].*|.*[. ]|(con|prn|aux|nul|com[1-9¹²³]|lpt[1-9¹²³]) *(\..*)?', re.IGNORECASE
)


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

    def borrow(self, start: int, stop: int) -> Bytes | None:
        return _read_direct(self.local, start, stop) or self.read(start, stop)

    def write(self, *parts: Bytes) -> None:
        self._publish(parts, Path.replace)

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
        try:
            self._publish((data,), _link)
        except FileExistsError:
            return False
        return True

    def _publish(self, parts: tuple[Bytes, ...], move: Callable[[Path, Path], object]) -> None:
        """Zarr's own store never calls fsync, so a power cut could empty a complete store."""
        path, word = self.local, uuid.uuid4().hex
        changed = [path.parent]
        while not changed[-1].exists():
            changed.append(changed[-1].parent)
        draft = path.with_name(f"{path.name}.{word}.partial")
        if self.lease:
            draft = _drafts(self.lease) / word
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if not _write_direct(draft, parts):
                with draft.open("wb") as file:
                    file.writelines(parts)
                    file.flush()
                    _sync(file.fileno())
            if self.lease and len(changed) > 1:
                self.lease.require()
                path.parent.mkdir(parents=True, exist_ok=True)
            move(draft, path)
        except OSError as error:
            if not self._is_beyond_the_fence(error):
                error.filename = error.filename and self.address
                raise
            LocalPath._publish(replace(self, lease=None), parts, move)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
        for folder in changed:
            with contextlib.suppress(OSError), _opened(folder) as descriptor:
                _sync(descriptor)  # Some file systems cannot sync a folder.

    def _is_beyond_the_fence(self, error: OSError) -> bool:
        """Whether a link led to another file system. Raises `LeaseLost` if that is the cause."""
        if self.lease:
            self.lease.require()
        return bool(self.lease) and error.errno == errno.EXDEV

    def children(self) -> list[str]:
        try:
            return sorted(entry.name for entry in self.local.iterdir())
        except _ABSENT:
            return []

    def files(self) -> Iterator[tuple[str, int]]:
        folders = [""]
        while folders:
            folder = folders.pop()
            with contextlib.suppress(*_ABSENT), os.scandir(f"{self.address}/{folder}") as entries:
                for entry in entries:
                    if entry.is_dir(follow_symlinks=False):
                        folders.append(f"{folder}{entry.name}/")
                        continue
                    try:
                        size = entry.stat(follow_symlinks=False).st_size
                    except FileNotFoundError:  # A writer has renamed it.
                        continue
                    yield folder + entry.name, size

    def exists(self) -> bool:
        return self.local.exists()

    def delete(self) -> None:
        doomed = self.local
        if self.lease:
            try:
                doomed = doomed.replace(_drafts(self.lease) / uuid.uuid4().hex)
            except OSError as error:
                if not self._is_beyond_the_fence(error) and not isinstance(error, _ABSENT):
                    raise
                if error.errno != errno.EXDEV:
                    return
        with contextlib.suppress(*_ABSENT):
            if doomed.is_dir() and not doomed.is_symlink():
                shutil.rmtree(doomed)
            else:
                doomed.unlink()

    @contextlib.contextmanager
    def lock(self, stray: Stray | None = None) -> Iterator[Self]:
        """Where there is `flock`, a rival on this machine is refused without a wait."""
        self.local.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            if sys.platform != "win32":
                descriptor = stack.enter_context(_opened(self.local))
                if not _flock(descriptor, wait=False):
                    raise self.busy()
            yield stack.enter_context(leases.held(self, stray))

    def fence(self, lease: Lease) -> None:
        """Each makes its own folder before it removes the others, so no two rivals keep theirs."""
        own = _drafts(lease)
        own.mkdir()
        for name in self.children():
            if name.startswith(f"{LEASE}.") and name != own.name:
                try:
                    _revoke(self.local / name)
                except PermissionError:  # On Windows, its owner has a file open.
                    raise self.busy() from None

    def holds(self, lease: Lease) -> bool:
        return _drafts(lease).is_dir()

    def release(self, lease: Lease) -> None:
        try:
            if ((self / LEASE).read() or b"").startswith(lease.token.encode()):
                (self / LEASE).delete()
        finally:
            _revoke(_drafts(lease))

    def zarr(self) -> "Store":
        from zarr.storage import LocalStore  # With it, a reader's workers need no fieldmill.

        return LocalStore(self.local, read_only=True)


def is_legal_name(name: str) -> bool:
    """Whether this system can give the name to a file."""
    return sys.platform != "win32" or not _NOT_ON_WINDOWS.fullmatch(name)


def _drafts(lease: Lease) -> Path:
    return Path(lease.root.address, f"{LEASE}.{lease.token}")


def _revoke(drafts: Path) -> None:
    """Renamed first, so that its owner cannot add to it while it is emptied."""
    with contextlib.suppress(*_ABSENT):
        gone = drafts.replace(drafts.with_name(f"{LEASE}.{uuid.uuid4().hex}"))
        shutil.rmtree(gone, ignore_errors=True) if gone.is_dir() else gone.unlink()


def _link(draft: Path, path: Path) -> None:
    """Unlike a rename, a link fails where the name is taken."""
    try:
        os.link(draft, path)
    except OSError:  # Or this file system has no links.
        if path.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path)) from None
        draft.replace(path)


def _sync(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's own cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Not every file system has it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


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
                if not held and (count := _whole_blocks(view)):  # These need no copy.
                    if file.write(view[:count]) < count:
                        return False
                    view = view[count:]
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
            _sync(descriptor)
    except OSError:  # If the cause is real, the ordinary write meets it too.
        return False
    return True


def _read_direct(path: Path, start: int, stop: int) -> memoryview | None:
    """Past the page cache, which would read ahead and copy, into this thread's buffer."""
    before = start % _BLOCK_BYTES
    length = stop - start + before + -stop % _BLOCK_BYTES
    if not (_DIRECT_BYTES // 8 <= length <= _BUFFER_BYTES and hasattr(os, "O_DIRECT")):
        return None
    try:
        with os.fdopen(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
            file.seek(start - before)
            count = file.readinto(buffer := _aligned_buffer()[:length])
    except OSError:
        return None
    return buffer[before : before + stop - start] if count >= before + stop - start else None


def _whole_blocks(view: memoryview) -> int:
    """How many of its bytes a direct write can take where they lie."""
    if len(view) < _DIRECT_BYTES or np.frombuffer(view, np.uint8).ctypes.data % _BLOCK_BYTES:
        return 0
    return min(len(view) // _BLOCK_BYTES * _BLOCK_BYTES, _LONGEST_WRITE)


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
