"""A writer's lock for object stores: an object that its owner keeps changing.

No clocks are compared. A rival watches the object, and takes it only if it stays the same.
"""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator

from fieldmill.storage.base import StoragePath

NAME = ".lease"
RENEW_SECONDS = 2.0
EXPIRY_SECONDS = 20.0


@contextlib.contextmanager
def held(place: StoragePath) -> Iterator[None]:
    # The owner must be able to stop quickly, even while the store is away.
    lease, owner = (place / NAME).patient(0), uuid.uuid4().hex.encode()
    if not lease.swap(None, owner) and not lease.swap(_abandoned(place), owner):
        raise place.busy()
    released = threading.Event()

    def renew() -> None:
        while not released.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):
                seen = lease.read()
                if seen and seen.startswith(owner):
                    lease.swap(seen, owner + uuid.uuid4().hex.encode())

    renewing = threading.Thread(target=renew, name="fieldmill-lease", daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join(RENEW_SECONDS)
        with contextlib.suppress(OSError):  # Left behind, it expires.
            if not renewing.is_alive() and (lease.read() or b"").startswith(owner):
                lease.delete()


def _abandoned(place: StoragePath) -> bytes | None:
    """What a dead owner left, or None once a live one has let go."""
    first, deadline = (place / NAME).read(), time.monotonic() + EXPIRY_SECONDS
    while first is not None and time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 4)
        now = (place / NAME).read()
        if now is None:
            return None
        if now != first:
            raise place.busy()
    return first
