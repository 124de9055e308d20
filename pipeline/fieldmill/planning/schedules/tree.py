"""The order in which an ensemble's statistics are merged. Arithmetic only.

Realizations are summed in leaves, and leaves are merged pairwise, like the digits of a binary
counter. A task takes one subtree. The order depends on neither the tasks nor the workers, so the
statistics do not, even in their rounding.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

from fieldmill.planning.layout import Layout

T = TypeVar("T")

_LEAF_VALUES = 2**27


@dataclass(frozen=True)
class Tree:
    size: int
    leaf: int
    """Realizations in a leaf. The last may have fewer."""
    task: int
    """The most realizations in a task: a power of two times `leaf`."""
    lasting: bool = False
    """Whether its subtrees are also those of every larger ensemble."""

    @classmethod
    def of(cls, layout: Layout) -> Self:
        """A leaf dwarfs the cost of a merge. A small ensemble has shorter ones, to spread."""
        wanted = max(32, min(_LEAF_VALUES // layout.points, max(32 * layout.step, 128)))
        leaf = max(wanted // layout.step, 1) * layout.step
        if layout.per_task < leaf:
            return cls(layout.size, layout.per_task, layout.per_task)
        return cls(layout.size, leaf, leaf << (layout.per_task // leaf).bit_length() - 1, True)

    @property
    def tasks(self) -> int:
        whole, rest = divmod(self.size, self.task)
        return whole + (rest // self.leaf).bit_count() + bool(rest % self.leaf)

    def is_subtree(self, span: range) -> bool:
        """Whether these realizations are whole leaves that are merged before any other joins."""
        leaves, rest = divmod(len(span), self.leaf)
        fits = not rest and leaves.bit_count() == 1 and span.stop <= self.size
        return fits and span.start % len(span) == 0

    def are_siblings(self, first: range, second: range) -> bool:
        return len(first) == len(second) and self.is_subtree(range(first.start, second.stop))

    def cover(self, done: Iterable[range] = ()) -> Iterator[range]:
        """The ensemble in order, as the largest of the subtrees that are `done`, or else tasks."""
        longest = {span.start: span for span in sorted(done, key=len)}
        start = 0
        while start < self.size:
            length = self.task
            while length > self.leaf and not self.is_subtree(range(start, start + length)):
                length //= 2
            span = longest.get(start) or range(start, min(start + length, self.size))
            yield span
            start = span.stop

    def roots(
        self, parts: Iterable[tuple[range, T]], merge: Callable[[T, T], T]
    ) -> list[tuple[range, T]]:
        """Merge the results of neighbouring spans as far as their subtrees are complete."""
        roots: list[tuple[range, T]] = []
        for part in parts:
            roots.append(part)
            del part  # So that it is freed as soon as it is merged.
            while len(roots) > 1 and self.are_siblings(roots[-2][0], roots[-1][0]):
                span = range(roots[-2][0].start, roots[-1][0].stop)
                roots[-2:] = [(span, merge(roots[-2][1], roots[-1][1]))]
        return roots

    def total(self, parts: Iterable[tuple[range, T]], merge: Callable[[T, T], T]) -> T:
        values = [value for _, value in self.roots(parts, merge)]
        while len(values) > 1:
            values[-2:] = [merge(*values[-2:])]
        return values[0]
