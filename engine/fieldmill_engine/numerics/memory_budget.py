"""The memory of arrays whose size only shows as they are made, such as a table that is refined.

Whoever makes one calls `reserve` first. A planner keeps a `MemoryBudget` open meanwhile, to learn
what a worker will need, and to stop before this machine runs out.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

TABLE = "the table of the covariance"


class OverBudget(MemoryError):
    def __init__(self, what: str, need: int, room: float) -> None:
        super().__init__(what, need, room)
        self.what, self.need, self.room = what, need, room


@dataclass
class MemoryBudget:
    """In bytes. The `peak` includes what was `kept` at the time."""

    room: float = math.inf
    kept: int = 0
    peak: int = 0


_current: ContextVar[MemoryBudget | None] = ContextVar("budget", default=None)


@contextmanager
def opened(room: float | None = None) -> Iterator[MemoryBudget]:
    """Counts this thread's reservations. By default it has the room left in the one around it."""
    if room is None:
        room = outer.room - outer.kept if (outer := _current.get()) else math.inf
    token = _current.set(budget := MemoryBudget(room))
    try:
        yield budget
    finally:
        _current.reset(token)


def reserve(what: str, peak: int = 0, kept: int = 0) -> None:
    """A step will take `peak` bytes, of which `kept` stay. Raises `OverBudget`."""
    if budget := _current.get():
        need = budget.kept + max(peak, kept)
        if need > budget.room:
            raise OverBudget(what, need, budget.room)
        budget.kept, budget.peak = budget.kept + kept, max(budget.peak, need)
