"""Where a sample's values lie, and how covariances between parts of it are held.

On a grid, the covariance of two fields is an array over lags from 1 − n to n − 1 on each axis. On
other domains it is a matrix. The tests see the same methods in both cases.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from fieldmill_engine.domains.base import Domain, Window
from fieldmill_engine.domains.points import POINT, Points
from fieldmill_engine.numerics.arrays import Array, Shape

_PROBES = 256
_MOST_SCATTERED = 768
_CLUSTER = 4

Part = tuple[Any, ...]
"""An index that picks some points of one realization."""


@dataclass(frozen=True)
class Pairing:
    """Two parts of the same shape, whose points are compared one to one."""

    label: str
    ahead: Part
    behind: Part


@dataclass(frozen=True)
class Difference:
    """Parts of the same shape, each with its coefficient."""

    label: str
    terms: tuple[tuple[Part, int], ...]


@dataclass(frozen=True)
class Patch:
    """A block of a regular grid, whose first point has the indices `start`."""

    axes: tuple[str, ...]
    shape: Shape
    start: Shape

    @property
    def lags(self) -> list[Array]:
        return [np.arange(1 - n, n) for n in self.shape]

    @property
    def window(self) -> tuple[slice, ...]:
        return tuple(slice(a, a + n) for a, n in zip(self.start, self.shape, strict=True))

    @property
    def whole(self) -> Part:
        return tuple(slice(0, n) for n in self.shape)

    def point(self, flat: int) -> str:
        index = np.add(np.unravel_index(flat, self.shape), self.start)
        return "index " + ", ".join(f"{a} {i}" for a, i in zip(self.axes, index, strict=True))

    def pairings(self, cross: Array | None = None) -> Iterator[Pairing]:
        """Lags of 1, 3, 9… along each axis and diagonal, and from edge to edge.

        A `cross` covariance is not even, so it gets both signs, and the lag of its peak.
        """
        units = np.eye(len(self.shape), dtype=int)
        diagonals = [a + s * b for a, b in itertools.combinations(units, 2) for s in (1, -1)]
        lags = [3**power * way for way in (*units, *diagonals) for power in range(14)]
        lags += [way * (n - 1) for way, n in zip(units, self.shape, strict=True) if n > 1]
        if cross is not None:
            peak = np.add(np.unravel_index(np.abs(cross).argmax(), cross.shape), 1) - self.shape
            lags += [-lag for lag in lags] + [peak, 0 * peak]
        for lag in dict.fromkeys(tuple(lag) for lag in lags if (abs(lag) < self.shape).all()):
            steps = list(zip(lag, self.shape, strict=True))
            label = ", ".join(f"{a} {h}" for a, h in zip(self.axes, lag, strict=True) if h)
            yield Pairing(
                f"at lag {label or 0}",
                tuple(slice(max(h, 0), n + min(h, 0)) for h, n in steps),
                tuple(slice(max(-h, 0), n - max(h, 0)) for h, n in steps),
            )

    def differences(self) -> Iterator[Difference]:
        """Along each axis: over one step, of second order, and from edge to edge."""
        for axis, (name, n) in enumerate(zip(self.axes, self.shape, strict=True)):
            for label, stencil in (
                (f"difference of neighbours along {name}", {0: -1, 1: 1}),
                (f"second difference along {name}", {0: 1, 1: -2, 2: 1}),
                (f"difference from edge to edge along {name}", {0: -1, max(n - 1, 2): 1}),
            ):
                if (length := n - max(stencil)) > 0:
                    before, after = self.whole[:axis], self.whole[axis + 1 :]
                    parts = ((*before, slice(at, at + length), *after) for at in stencil)
                    yield Difference(label, tuple(zip(parts, stencil.values(), strict=True)))

    def between(self, covariance: Array, first: Part, second: Part) -> Array:
        """The covariance of one part with another, in the form that the methods below take."""
        index = []
        for n, a, b in zip(self.shape, first, second, strict=True):
            centre, length = n - 1 + a.start - b.start, a.stop - a.start
            index.append(slice(centre - length + 1, centre + length))
        return covariance[tuple(index)]

    def transposed(self, covariance: Array) -> Array:
        return np.flip(covariance).conj()

    def diagonal(self, covariance: Array) -> complex:
        """The mean over points of each one's covariance with its own counterpart."""
        return complex(covariance[tuple(m // 2 for m in covariance.shape)])

    def average(self, values: Array) -> float:
        """The mean over all pairs of points."""
        for size in reversed(values.shape):
            n = size // 2 + 1
            values = np.einsum("...i,i", values, (n - np.abs(np.arange(1 - n, n))) / n**2)
        return float(values.real)

    def largest(self, covariance: Array) -> float:
        """A bound on the largest eigenvalue, over the number of points."""
        return float(np.abs(covariance).sum()) / math.prod(m // 2 + 1 for m in covariance.shape)

    def probes(self) -> Array:
        """The flat indices of a few points, spread evenly."""
        counts = list(self.shape)
        while math.prod(counts) > _PROBES:
            counts[counts.index(max(counts))] = max(counts) * 15 // 16
        spread = [np.arange(c) * n // c for c, n in zip(counts, self.shape, strict=True)]
        return np.ravel(np.ravel_multi_index(np.ix_(*spread), self.shape))

    def matrix(self, covariance: Array, flat: Array) -> Array:
        indices = zip(np.unravel_index(flat, self.shape), self.shape, strict=True)
        return covariance[tuple(i[:, None] - i + n - 1 for i, n in indices)]


@dataclass(frozen=True, eq=False)
class Scattered:
    """Some indices along each dimension of any domain."""

    domain: Domain
    indices: tuple[Array, ...]

    @classmethod
    def of(cls, domain: Domain, most: int = _MOST_SCATTERED) -> Self:
        """In runs of neighbours, so that short lags are there beside long ones."""
        counts = list(domain.shape)
        while math.prod(counts) > (min(_PROBES, most) if len(counts) == 1 else most):
            counts[counts.index(max(counts))] = min(max(counts) * 15 // 16, most)
        found = [_runs(n, count) for n, count in zip(domain.shape, counts, strict=True)]
        if isinstance(domain, Points) and counts[-1] < domain.shape[-1]:
            found[-1] = _clusters(_spatial(domain), counts[-1])
        return cls(domain, tuple(found))

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.indices))

    @property
    def window(self) -> Window:
        return np.ix_(*self.indices)

    @property
    def whole(self) -> Part:
        return (slice(None),) * len(self.indices)

    @property
    def nodes(self) -> Array:
        """The flat indices of its values in the domain."""
        return np.ravel(np.ravel_multi_index(np.ix_(*self.indices), self.domain.shape))

    @property
    def places(self) -> Array:
        return self.domain.places(self.nodes)

    def point(self, flat: int) -> str:
        index = np.unravel_index(self.nodes[flat], self.domain.shape)
        return ", ".join(f"{dim} {i}" for dim, i in zip(self._dims, index, strict=True))

    def pairings(self, cross: Array | None = None) -> Iterator[Pairing]:
        """Along an axis, each value with the 1st, 3rd, 9th… after it. Points are paired with their
        1st, 3rd, 9th… nearest, and with a neighbour along each axis, so that direction counts too.
        """
        if cross is not None:
            yield Pairing("at lag 0", self.whole, self.whole)
        for dim in range(len(self.indices)):
            for label, ahead, behind in self._pairs(dim):
                yield Pairing(label, self._part(dim, ahead), self._part(dim, behind))
                if cross is not None and self._dims[dim] != POINT:
                    yield Pairing(
                        f"{label}, reversed", self._part(dim, behind), self._part(dim, ahead)
                    )

    def differences(self) -> Iterator[Difference]:
        """Of neighbours, and from edge to edge, which on a sphere is across the date line."""
        for dim, name in enumerate(self._dims):
            pairs = [*itertools.islice(self._pairs(dim), 1)]
            if name != POINT and self.shape[dim] > 2:
                pairs.append((f"from edge to edge along {name}", np.array([-1]), np.array([0])))
            for label, ahead, behind in pairs:
                terms = (self._part(dim, ahead), 1), (self._part(dim, behind), -1)
                yield Difference(f"difference {label}", terms)

    def _pairs(self, dim: int) -> Iterator[tuple[str, Array, Array]]:
        index, name = self.indices[dim], self._dims[dim]
        if name != POINT:
            for lag in (3**power for power in range(6)):
                ahead, behind = np.nonzero(index[:, None] - index == lag)
                yield from [(f"at lag {name} {lag}", ahead, behind)] * bool(ahead.size)
            if (half := len(index) // 2) > 1:
                yield f"far apart along {name}", np.arange(half) + half, np.arange(half)
            return
        positions = _spatial(self.domain)[:, index]
        gaps = positions[:, :, None] - positions[:, None]
        squares = (gaps**2).sum(axis=0)
        order = np.argsort(squares, axis=1, kind="stable")
        for rank in (3**power for power in range(8) if 3**power < len(order)):
            yield f"between neighbours of rank {rank}", order[:, rank], np.arange(len(order))
        for number, along in enumerate(gaps if len(gaps) > 1 else ()):
            ahead = np.where((along > 0) & (along**2 > 0.8 * squares), squares, np.inf)
            if (found := np.flatnonzero(np.isfinite(ahead.min(axis=1)))).size:
                label = f"between neighbours along coordinate {number + 1}"
                yield label, found, ahead.argmin(axis=1)[found]

    @property
    def _dims(self) -> list[str]:
        return list(dict.fromkeys(self.domain.dims.values()))

    def _part(self, dim: int, index: Array) -> Part:
        return (*self.whole[:dim], index, *self.whole[dim + 1 :])

    def between(self, covariance: Array, first: Part, second: Part) -> Array:
        flat = np.arange(len(covariance)).reshape(self.shape)
        return covariance[np.ix_(flat[first].ravel(), flat[second].ravel())]

    def transposed(self, covariance: Array) -> Array:
        return covariance.T.conj()

    def diagonal(self, covariance: Array) -> complex:
        return complex(covariance.diagonal().mean())

    def average(self, values: Array) -> float:
        return float(values.real.mean())

    def largest(self, covariance: Array) -> float:
        return float(np.abs(covariance).mean(axis=1).max())

    def probes(self) -> Array:
        return np.arange(0, total := math.prod(self.shape), -(-total // _PROBES))

    def matrix(self, covariance: Array, flat: Array) -> Array:
        return covariance[np.ix_(flat, flat)]


def _runs(size: int, count: int) -> Array:
    """At both ends of an axis, and in between."""
    runs = 3 if count >= 6 else 2
    length = max(count // runs, 1)
    starts = np.linspace(0, size - length, runs).astype(int)
    return np.arange(size) if count >= size else np.unique(starts[:, None] + np.arange(length))


def _clusters(places: Array, count: int) -> Array:
    centres = places[:, :: -(-places.shape[1] * _CLUSTER // count)]
    return np.unique(KDTree(places.T, balanced_tree=False).query(centres.T, _CLUSTER)[1])


def _spatial(points: Domain) -> Array:
    """The Cartesian coordinates of each point."""
    return points.embedded(points.places(np.arange(points.shape[-1])))[len(points.shape) - 1 :]


Geometry = Patch | Scattered
