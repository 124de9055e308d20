"""The memory of arrays whose size only shows as they are made, such as a table that is refined.

Whoever makes one `claim`s it first. A planner keeps a `Ledger` meanwhile, to learn what a worker
will need, and to stop before this machine runs out.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class Overdrawn(MemoryError):
    def __init__(self, what: str, need: int, room: float) -> None:
        super().__init__(what, need, room)
        self.what, self.need, self.room = what, need, room


@dataclass
class Ledger:
    """In bytes. The `peak` includes what was `kept` at the time."""

    room: float = math.inf
    kept: int = 0
    peak: int = 0


_current: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def opened(room: float | None = None) -> Iterator[Ledger]:
    """Takes the claims of this thread. By default it has the room left in the ledger around it."""
    if room is None:
        room = outer.room - outer.kept if (outer := _current.get()) else math.inf
    token = _current.set(ledger := Ledger(room))
    try:
        yield ledger
    finally:
        _current.reset(token)


def claim(what: str, peak: int = 0, kept: int = 0) -> None:
    """A step will take `peak` bytes, of which `kept` stay. Raises `Overdrawn`."""
    if ledger := _current.get():
        need = ledger.kept + max(peak, kept)
        if need > ledger.room:
            raise Overdrawn(what, need, ledger.room)
        ledger.kept, ledger.peak = ledger.kept + kept, max(ledger.peak, need)
