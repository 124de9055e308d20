"""A sparse factor of a covariance matrix: each value is regressed on its nearest earlier ones.

Vecchia, J. R. Stat. Soc. B 50 (1988). The order runs from coarse to fine, which makes it far more
accurate: Guinness, Technometrics 60 (2018).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.jit import kernel

_LEVELS = 32
_SMALL = 16
_ENTRIES = 2**17  # Of the matrices that are worked on together.


@dataclass(frozen=True)
class Factor:
    """Value j is Σ slopes[j]·values[earlier[j]] + sizes[j]·z. They are drawn in this `order`."""

    order: Array
    earlier: Array
    slopes: Array
    sizes: Array

    @classmethod
    def of(
        cls,
        where: Array,
        count: int,
        covariance: Callable[[Array, Array], Array],
        definite: bool = True,
    ) -> Self:
        """`covariance` takes two arrays of indices. It need not be quite `definite`."""
        order = _coarse_to_fine(where)
        earlier = _earlier(where, order, count)
        slopes, sizes = np.empty(earlier.shape), np.empty(len(where))
        (a, b), step = np.tril_indices(count + 1), max(_ENTRIES // count**2, 1)
        # Small matrices share most of their pairs, so those are asked for all at once.
        members = np.c_[earlier, np.arange(len(where))]
        shared = None if count > _SMALL else covariance(members[:, a], members[:, b])
        for start in range(0, len(where), step):
            rows = np.arange(start, min(start + step, len(where)))
            own = members[rows]
            absent = own == rows[:, None]  # The first few have too few before them.
            absent[:, -1] = False
            matrices = np.zeros((len(rows), count + 1, count + 1))
            entries = covariance(own[:, a], own[:, b]) if shared is None else shared[rows]
            if absent.any():
                entries[(absent[:, a] | absent[:, b]) & (a != b)] = 0
            matrices[:, a, b] = entries
            if not definite:
                matrices = _made_definite(matrices)
            _regress(matrices, slopes[start : start + step], sizes[start : start + step])
        return cls(order, earlier, slopes, sizes)

    def inverse(self, right: Array) -> Array:
        """The inverse of the covariance matrix, times a vector."""
        return np.asarray(_inverse(right, self.earlier, self.slopes, self.sizes))

    def root(self) -> Any:
        """The operator from standard normal numbers to the values."""
        parts, count = (self.order, self.earlier, self.slopes), len(self.sizes)

        def forward(normals: Array) -> Array:
            scaled = self.sizes[:, None] * normals.reshape(count, -1)
            return np.asarray(_forward(np.ascontiguousarray(scaled), *parts))

        def backward(values: Array) -> Array:
            columns = np.array(values.reshape(count, -1), float, order="C")
            return np.asarray(self.sizes[:, None] * _backward(columns, *parts))

        return LinearOperator((count, count), forward, backward, forward, float, backward)


def _coarse_to_fine(where: Array) -> Array:
    """In ever smaller cells, the point nearest the middle of each that has none yet."""
    random = np.random.RandomState(0)  # Its stream is frozen.
    order, mixing = (
        random.permutation(len(where)),
        random.randint(1, 2**62, where.shape[1], np.int64),
    )
    where, levels = where[order] - where.min(axis=0), np.full(len(where), _LEVELS)
    for level in range(_LEVELS):
        cells, within = np.divmod(where * (2 ** (level / 2) / (where.max() or 1)), 1)
        keys = (cells.astype(np.int64) * mixing).sum(axis=1)
        ranked = np.lexsort((((within - 0.5) ** 2).sum(axis=1), levels, keys))
        firsts = ranked[np.r_[True, np.diff(keys[ranked]) != 0]]
        levels[firsts] = np.minimum(levels[firsts], level)
        if len(firsts) == len(where):
            break
    return np.asarray(order[np.argsort(levels, kind="stable")])


def _earlier(where: Array, order: Array, count: int) -> Array:
    """For each point, the nearest before it in the order. It stands in itself for any lacking."""
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    out, start = np.empty((len(where), count), np.int32), 0
    while start < len(where):
        stop = min(max(start + start // 4, 2 * count), start + 2**14, len(where))
        ranks = np.arange(start, stop)[:, None]
        asked = range(1, min(2 * count if not start else count * 3 // 2, stop) + 1)
        found = KDTree(where[order[:stop]]).query(where[order[start:stop]], asked)[1]
        found = np.c_[found, np.repeat(ranks, count, axis=1)]
        found = np.take_along_axis(found, np.argsort(found >= ranks, 1, "stable")[:, :count], 1)
        out[order[start:stop]], start = order[np.minimum(found, ranks)], stop
    return out


def _made_definite(lower: Array) -> Array:
    values, vectors = np.linalg.eigh(lower)
    floor = np.maximum(1e-6 * values[:, -1:], -values[:, :1])
    return np.asarray(vectors * np.maximum(values, floor)[:, None] @ vectors.swapaxes(1, 2))


@kernel
def _regress(matrices: Any, slopes: Any, sizes: Any) -> None:
    """The last variable on the others, by a Cholesky factor in the place of each lower triangle."""
    last = slopes.shape[1]
    for row, lower in enumerate(matrices):
        upper = lower.T.copy()
        for j in range(last + 1):
            own, least = upper[j, j:], 1e-12 * abs(upper[j, j]) + 1e-300
            for k in range(j):
                share, other = upper[k, j], upper[k, j:]
                for m in range(len(own)):
                    own[m] -= share * other[m]
            if own[0] < least:  # It adds nothing to those before it.
                own[:] = 0
                own[0] = least
            own /= np.sqrt(own[0])
        sizes[row] = upper[last, last]
        for j in range(last - 1, -1, -1):
            total = upper[j, last]
            for k in range(j + 1, last):
                total -= upper[j, k] * slopes[row, k]
            slopes[row, j] = total / upper[j, j]


@kernel
def _inverse(right: Any, earlier: Any, slopes: Any, sizes: Any) -> Any:
    out = np.zeros(len(right))
    for j in range(len(right)):
        rest = right[j]
        for k in range(earlier.shape[1]):
            rest -= slopes[j, k] * right[earlier[j, k]]
        rest /= sizes[j] ** 2
        out[j] += rest
        for k in range(earlier.shape[1]):
            out[earlier[j, k]] -= slopes[j, k] * rest
    return out


@kernel
def _forward(values: Any, order: Any, earlier: Any, slopes: Any) -> Any:
    for j in order:
        for k in range(earlier.shape[1]):
            slope, other = slopes[j, k], earlier[j, k]
            for m in range(values.shape[1]):
                values[j, m] += slope * values[other, m]
    return values


@kernel
def _backward(values: Any, order: Any, earlier: Any, slopes: Any) -> Any:
    for j in order[::-1]:
        for k in range(earlier.shape[1]):
            slope, other = slopes[j, k], earlier[j, k]
            for m in range(values.shape[1]):
                values[other, m] += slope * values[j, m]
    return values
