"""The right to write below a place: a file that its owner keeps changing.

No clocks are compared. A rival watches the file, and takes it only if it stays the same. The old
owner may be asleep and not dead, so each kind of place also fences its writes: see `Lease`.
"""

import contextlib
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil

from fieldmill.errors import LeaseLost
from fieldmill.storage.base import LEASE, Lease, StoragePath, Stray

P = TypeVar("P", bound=StoragePath)

RENEW_SECONDS = 2.0
EXPIRY_SECONDS = 20.0


def is_part(name: str) -> bool:
    """Whether a name directly below a place belongs to a lease."""
    return name == LEASE or name.startswith(f"{LEASE}.")


@contextlib.contextmanager
def held(place: P, stray: Stray | None) -> Iterator[P]:
    """Yields the place with its writes fenced. A failure after a takeover becomes `LeaseLost`."""
    if place.lease:
        place.lease.require()
    lease = Lease(replace(place, lease=None), uuid.uuid4().hex, stray)
    if not (lease.root / LEASE).swap(_abandoned(lease.root), text(lease)):
        raise place.busy()
    # The owner must be able to stop quickly, even while the store is away.
    hasty = replace(lease, root=lease.root.patient(0))
    released = threading.Event()
    renewing = threading.Thread(target=_renew, args=(hasty, released), daemon=True)
    try:
        lease.root.fence(lease)
        renewing.start()
        try:
            yield replace(place, lease=lease)
        except Exception as error:
            with contextlib.suppress(OSError):
                if not isinstance(error, LeaseLost) and not hasty.is_held():
                    raise lease.lost() from error
            raise
    finally:
        released.set()
        if renewing.is_alive():
            renewing.join(RENEW_SECONDS)
        with contextlib.suppress(OSError, LeaseLost):  # Left behind, it expires.
            hasty.root.release(hasty)


def text(lease: Lease) -> bytes:
    """Who holds the lease, and a word that is new each time."""
    process = psutil.Process()
    return f"{lease.token} {uuid.uuid4().hex} {process.pid} {_machine()}".encode()


def _renew(lease: Lease, released: threading.Event) -> None:
    file = replace(lease.root, lease=lease) / LEASE
    while not released.wait(RENEW_SECONDS):
        with contextlib.suppress(OSError, LeaseLost):
            if seen := file.read():
                file.swap(seen, text(lease))


def _abandoned(place: StoragePath) -> bytes | None:
    """What a dead owner left, or None if there is no owner. Raises `Busy` for a live one."""
    first, deadline = (place / LEASE).read(), time.monotonic() + EXPIRY_SECONDS
    while first is not None and not _has_ended_here(first) and time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 4)
        now = (place / LEASE).read()
        if now is None:
            return None
        if now != first:
            raise place.busy()
    return first


def is_renewed(place: StoragePath) -> bool:
    """Whether a live run holds the place. Takes nothing, and watches for a few seconds at most."""
    first, deadline = (place / LEASE).read(), time.monotonic() + 3 * RENEW_SECONDS
    while first is not None and not _has_ended_here(first) and time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 10)
        if (now := (place / LEASE).read()) != first:
            return now is not None
    return False


def _has_ended_here(seen: bytes) -> bool:
    """Whether the owner was a process of this machine that is gone, and needs no waiting for."""
    try:
        _, _, pid, machine = seen.decode().split(" ", 3)
        return machine == _machine() and psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (ValueError, psutil.Error):
        return False


@cache
def _machine() -> str:
    """The same for two processes only if a process id means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        space, user = Path("/proc/self/ns/pid").readlink(), Path("/proc/self").stat().st_uid
        return f"{socket.gethostname()} {boot} {space} {user}"  # Other users' may be hidden.
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode():x}"
