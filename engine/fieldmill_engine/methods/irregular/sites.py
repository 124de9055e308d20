"""A domain as distinct sites, each of which has a value at every step along some even axes."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.irregular import RESOLUTION
from fieldmill_engine.numerics.arrays import Array, Shape

HEMISPHERE = "hemisphere"
"""The reflection in the equator changes no lag. It is like an axis that wraps after two steps, and
comes first if it is one of those `along`."""


@dataclass(frozen=True, eq=False)
class Sites:
    """They are sorted, so neither the order of a file's rows nor repeated rows play a part."""

    domain: Domain
    along: tuple[str, ...]
    places: Array
    """A row for each axis. Those `along` are 0."""
    index: Array | None
    """The site at each position of the other dimensions, unless they are in that order.

    With hemispheres, it is twice that, plus 1 in the south.
    """

    @classmethod
    def of(cls, domain: Domain, along: tuple[str, ...] = ()) -> Self:
        spread = dimensions(domain, along)
        window = tuple(slice(1 if dim in spread else None) for dim in range(len(domain.shape)))
        rows = (row * (axis not in along) for axis, row in domain.coordinates(window).items())
        places = np.array([row.ravel() for row in np.broadcast_arrays(*rows)], float)
        southern = places[-2] < 0 if HEMISPHERE in along else None
        if southern is not None:
            places[-2] = np.abs(places[-2])
        if domain.radius:
            places[-1] = places[-1] % 360 * (np.abs(places[-2]) < 90)
        lowest, extents = places.min(axis=1, keepdims=True), np.ptp(places, axis=1, keepdims=True)
        keys = np.rint((places - lowest) / np.where(extents, extents * RESOLUTION / 4, 1))
        # The axis with the most levels varies slowest, which keeps a factor near its diagonal.
        order = np.lexsort(sorted(keys, key=lambda row: len(np.unique(row))))
        first = np.r_[True, np.diff(keys[:, order], axis=1).any(axis=0)]
        index = np.empty(len(order), np.intp)
        index[order] = first.cumsum() - 1
        index = index if southern is None else 2 * index + southern
        in_order = np.array_equal(index, np.arange(len(index)))
        return cls(domain, along, places[:, order[first]], None if in_order else index)

    def __len__(self) -> int:
        return self.places.shape[1]

    @property
    def counts(self) -> Shape:
        return sizes(self.domain, self.along, self.domain.shape)

    def some(self, chosen: Array) -> Self:
        return replace(self, places=self.places[:, chosen], index=None)

    def lags(self, first: Array, second: Array, steps: list[Array]) -> list[Array]:
        """From the `second` sites to the `first`, so many `steps` further along. All broadcast."""
        ahead, behind = list(self.places[:, first]), list(self.places[:, second])
        for axis, count in zip(self.along, steps, strict=True):
            if axis == HEMISPHERE:
                ahead[-2] = ahead[-2] * (1 - 2 * (count % 2))
                continue
            at = self.domain.axes.index(axis)
            ahead[at], behind[at] = count * self.domain.steps[axis], np.zeros(())
        return self.domain.lags(ahead, behind)

    def spread(self, values: Array) -> Array:
        """From (site, *along) to the domain's shape."""
        if self.index is not None:
            values = values[np.divmod(self.index, 2) if HEMISPHERE in self.along else self.index]
        shape = [self.domain.shape[dim] for dim in self._order]
        return values.reshape(shape).transpose(np.argsort(self._order))

    def gathered(self, values: Array) -> Array:
        """The transpose of `spread`."""
        halves = 1 + (HEMISPHERE in self.along)
        values = values.transpose(self._order).reshape(-1, math.prod(self.counts) // halves)
        if self.index is not None:
            values, each = np.zeros((halves * len(self), values.shape[1])), values
            np.add.at(values, self.index, each)
        return values.reshape(-1, *self.counts)

    @property
    def _order(self) -> list[int]:
        spread = dimensions(self.domain, self.along)
        return [dim for dim in range(len(self.domain.shape)) if dim not in spread] + spread


def dimensions(domain: Domain, along: tuple[str, ...]) -> list[int]:
    return [domain.dimension(axis) for axis in along if axis != HEMISPHERE]


def sizes(domain: Domain, along: tuple[str, ...], shape: Shape) -> Shape:
    """Along these axes, from a size for each of the domain's dimensions."""
    return tuple(2 if axis == HEMISPHERE else shape[domain.dimension(axis)] for axis in along)


def shuffled(count: int) -> Array:
    """A permutation that is the same on every machine."""
    return np.random.RandomState(0).permutation(count)  # Its stream is frozen.


def telling(places: Array, count: int) -> Array:
    """Some sites for a certificate: at the ends, where they lie closest, and others at random."""
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    if places.shape[1] <= count:
        return np.arange(places.shape[1])
    random = shuffled(places.shape[1])
    tree = KDTree(places.T, balanced_tree=False)
    gaps, nearest = tree.query(places.T[random[: 2**14]], [2])
    closest = np.argsort(gaps[:, 0] / gaps.max() // 1e-9, kind="stable")[: max(count // 6, 1)]
    ends = np.c_[places.argmin(axis=1), places.argmax(axis=1)][np.ptp(places, axis=1) > 0]
    chosen = np.r_[random[closest], nearest[closest[0]], ends.ravel(), random[:count]]
    return np.sort(list(dict.fromkeys(chosen.tolist()))[:count])
