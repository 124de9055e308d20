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

    def total(self, parts: Iterable[tuple[range, T]], merge: Callable[[T, T], T]) -> T:
        """Merge the results of neighbouring spans, of which few are held at a time."""
        spans, values = list[range](), list[T]()
        for span, value in parts:
            spans.append(span)
            values.append(value)
            del value
            while len(spans) > 1 and self.are_siblings(*spans[-2:]):
                spans[-2:] = [range(spans[-2].start, spans[-1].stop)]
                values[-2:] = [merge(*values[-2:])]
        while len(values) > 1:
            values[-2:] = [merge(*values[-2:])]
        return values[0]
