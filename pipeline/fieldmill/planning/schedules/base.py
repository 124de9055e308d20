"""What a schedule answers, and what it asks of whoever runs its tasks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from fieldmill.planning.job import Job
from fieldmill.planning.schedules.tree import Tree
from fieldmill_engine.numerics.arrays import Array, Box, whole
from fieldmill_engine.numerics.out_of_core import Executor

OpenArrays = Callable[[list[str]], Mapping[str, Any]]
"""From paths to the arrays of a run's store. It can be sent to a worker."""


class Pieces(Protocol):
    """The sums of a field's first realizations, as named arrays. It can be sent to a worker."""

    def save(self, name: str, values: Array) -> None: ...
    def load(self, name: str) -> Array: ...
    def discard(self) -> None: ...


class RunningSums(Protocol):
    def running(self, name: str, count: int) -> Pieces:
        """Where the sums of a field's first `count` realizations are kept."""

    def keep_running(self, count: int | None) -> None:
        """Delete all the saved sums but each field's of this count."""


class Workers(Protocol):
    @property
    def running_sums(self) -> RunningSums: ...

    def summed(self, name: str, pieces: Sequence[str], most: int) -> int:
        """Of how many realizations, up to `most`, an earlier run has left all these pieces."""

    def has_rows(self, numbers: range) -> bool:
        """Whether this run found every chunk of these realizations in the store."""

    def threads_for(self, tasks: int) -> int:
        """How many each of so many tasks may use inside its transforms."""

    def reduce(
        self, tree: Tree, leaf: Callable[[range], Any], finish: Callable[[Any], None]
    ) -> None:
        """Run `leaf` on each of the tree's tasks, and `finish` on their merged statistics."""

    def executor(self, room: int, tasks: int) -> AbstractContextManager[Executor]: ...


@dataclass(frozen=True)
class Schedule(ABC):
    job: Job

    @property
    @abstractmethod
    def tasks(self) -> int: ...

    @property
    @abstractmethod
    def memory_bytes(self) -> int: ...

    @property
    def scratch_bytes(self) -> int:
        return 0

    @abstractmethod
    def fill(self, workers: Workers, arrays: OpenArrays, reuse: int) -> None:
        """Write the fields and their statistics. Keep whole chunks of the first `reuse`."""

    @abstractmethod
    def obstacle_here(self) -> str | None:
        """Why this process cannot `remake` anything, if it cannot."""

    @property
    def tiles(self) -> list[Box]:
        """The parts of a realization that `remake` gives at no more cost than the whole."""
        return [whole(self.job.layout.shape[1:])]

    @abstractmethod
    def remake(self, name: str, numbers: range, tiles: Sequence[Box]) -> Iterator[Array]:
        """Make some realizations in this process, on each of some `tiles` or stored objects."""
