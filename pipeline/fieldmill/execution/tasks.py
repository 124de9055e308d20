"""Independent tasks, for code that runs the same in this process and on a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from fieldmill import machine


def _unchanged(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Fold:
    """How a group of items becomes one result. Only that comes to the driver."""

    leaf: Callable[[Any], Any]
    merge: Callable[[Any, Any], Any] = lambda first, _: first
    """Of neighbours, in their order."""
    finish: Callable[[Any], Any] = _unchanged

    def __call__(self, step: str, *inputs: Any) -> Any:
        return getattr(self, step)(*inputs)


class Tasks(ABC):
    @abstractmethod
    def threads(self) -> int: ...

    @abstractmethod
    def memory(self) -> int:
        """The bytes of the process that runs a task."""

    @abstractmethod
    def fold(
        self, how: Fold, groups: Iterable[Sequence[Any]], done: Callable[[Any], Any] = _unchanged
    ) -> Iterator[Any]:
        """The result of each group, in order. `done` is called with each item that has been run."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return self.fold(Fold(function), ([item] for item in items))


class InProcess(Tasks):
    def threads(self) -> int:
        return 1

    def memory(self) -> int:
        return machine.available_memory()

    def fold(
        self, how: Fold, groups: Iterable[Sequence[Any]], done: Callable[[Any], Any] = _unchanged
    ) -> Iterator[Any]:
        def leaf(item: Any) -> Any:
            result = how.leaf(item)
            done(item)
            return result

        return (how.finish(reduce(how.merge, map(leaf, group))) for group in groups)
