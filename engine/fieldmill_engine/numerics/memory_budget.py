"""The memory of arrays whose size only shows as they are made, such as a table that is refined.

Whoever makes one calls `reserve` first. A planner keeps a `MemoryBudget` open meanwhile, to learn
what a worker will need, and to stop before this machine runs out.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

MIB = 2**20

TABLE = ("the table of the covariance", "set grid.periodic = true")
"""What memory is for, and a way to need less."""


class OverBudget(MemoryError):
    """Its arguments: what for, the way to need less, the bytes needed and those available."""


@dataclass(frozen=True)
class Footprint:
    """The bytes that it takes to make some fields, their values apart."""

    kept: int = 0
    """For as long as the process has the ensemble: above all, the amplitudes."""
    preparing: int = 0
    """More, while those are computed."""
    working: int = 0
    """More, while a realization is made."""

    def __add__(self, other: "Footprint") -> "Footprint":
        """They are prepared in turn, and work in turn."""
        preparing, working = max(self.preparing, other.preparing), max(self.working, other.working)
        return Footprint(self.kept + other.kept, preparing, working)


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


def so_far() -> MemoryBudget:
    return replace(_current.get() or MemoryBudget())


def reserve(purpose: tuple[str, str], peak: int = 0, kept: int = 0) -> None:
    """A step will take `peak` bytes, of which `kept` stay. Raises `OverBudget`."""
    if budget := _current.get():
        need = budget.kept + max(peak, kept)
        if need > budget.room:
            raise OverBudget(*purpose, need, budget.room)
        budget.kept, budget.peak = budget.kept + kept, max(budget.peak, need)
